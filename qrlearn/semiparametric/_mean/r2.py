"""The share of the variance of the remaining life that predictions of its mean explain."""

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._survival.scoring import score_for_search, undefined
from qrlearn._utils import Array
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.semiparametric._mean.horizon import end_of_curve
from qrlearn.semiparametric._mean.pseudo_outcomes import PseudoOutcomes, cut_at

_NEGLIGIBLE = 0.05  # the share of lives whose unknown ends hardly move the score
_NO_VARIANCE = 1e-12  # of the horizon's square: rounding


def censored_r2(survivors: Sample, prediction: Array, horizon: float) -> float:
    """Return R² for min(T, horizon), or a finite stand-in where the rows show no variance.

    The squared error needs the first two moments of the outcome, and each has its own stand-in.
    The square of the first alone would count the noise of censoring as variance.
    """
    end = survivors.time.max(initial=0.0) or 1.0
    if np.isfinite(horizon) and len(survivors):
        end = horizon if np.isfinite(end_of_curve(survivors)) else min(end, horizon)
    rows = cut_at(survivors.replace(rows=np.arange(len(survivors))), end)
    first, second = np.full(len(rows), end), np.full(len(rows), end**2)
    if rows.event.any():
        _check_follow_up(survivors, horizon)
        outcomes = PseudoOutcomes(rows, end)
        first, second = outcomes.moment(1), outcomes.moment(2)
    share, prediction = rows.weight / rows.weight.sum(), prediction[rows.rows]
    error = float(share @ (second - 2 * prediction * first + prediction**2))
    variance = float(share @ second - (share @ first) ** 2)

    def r2() -> float:
        if variance <= _NO_VARIANCE * end**2:
            return undefined("these data have too few events to tell predictions apart")
        return 1 - error / variance

    return score_for_search(r2, lambda: 0.0 - min(max(error, 0.0) / end**2, 1.0))


def _check_follow_up(survivors: Sample, horizon: float) -> None:
    last, left = survivors.time.max(), IncidenceCurve(survivors).survival[-1]
    if last < horizon * (1 - 1e-9) and left > _NEGLIGIBLE:
        warn(
            f"The scored rows are followed for only {last:g}, short of the model's horizon, with "
            f"{left:.0%} still event-free. The score takes it that these have no event before "
            "the horizon. Fit with a shorter one.",
            ExtrapolationWarning,
        )
