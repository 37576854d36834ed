"""An earlier horizon for the complete-case equation, where that makes it more precise.

That equation sees the covariates of the complete rows alone. Where censoring comes in a late
rush, the few rows left at the horizon stand for all who were censored in it, and their noise
swamps the rest. Cutting before the rush makes those rows complete, and loses only the rows whose
quantile lies in between.
"""

import numpy as np

from qrlearn._numerics.equations import Cohort, CompleteCaseEquation, has_full_rank
from qrlearn._numerics.horizon import MARGIN
from qrlearn._numerics.risk import gram
from qrlearn._utils import Array

_LEVELS = (0.75, 0.5, 0.25)  # of the censoring curve, at the horizons that are tried
_LEAST_GAIN = 1.2  # in effective sample size: a smaller one is not worth the shorter reach


def earlier_horizon(cohort: Cohort, beta: Array) -> Array | None:
    """Return the most informative horizon given a first fit, or None to keep the cohort's own."""
    fit, survival = cohort.Z @ beta, cohort.censoring.survival(cohort.censoring.own_position)
    best, most = None, _LEAST_GAIN * _effective_size(cohort)
    for level in _LEVELS:
        limit = cohort.log_time[survival >= level * (1 - 1e-9)].max()
        if limit < min(cohort.horizon.min(), cohort.log_time.max()):
            trial = cohort.replace(horizon=np.full(len(fit), limit), kept=fit < limit - MARGIN)
            if (size := _effective_size(trial)) > most:
                best, most = trial.horizon, size
    return best


def _effective_size(cohort: Cohort) -> float:
    """Return Kish's effective sample size, as a geometric mean over the design's directions."""
    inverse = CompleteCaseEquation(cohort).complete
    weight = cohort.weight * inverse
    if not has_full_rank(cohort.Z, weight):
        return 0.0
    slope, spread = (np.linalg.slogdet(gram(cohort.Z, w))[1] for w in (weight, weight * inverse))
    return float(np.exp((2 * slope - spread) / cohort.Z.shape[1]))
