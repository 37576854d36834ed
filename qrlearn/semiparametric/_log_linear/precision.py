"""Leaving out the noisiest part of an equation, where that makes it more precise.

Two equations give a few rows large censoring weights, whose noise can swamp all the rest.

The complete-case equation sees the covariates of the complete rows alone. Where censoring comes in
a late rush, the few rows left at the horizon stand for all who were censored in it. Cutting before
the rush makes those rows complete, and loses only the rows whose quantile lies in between.

The Jung-Jeong equation weights each row by 1/G at its own fit, so rows with long fits add much
noise and no more information than the others.
"""

import numpy as np

from qrlearn._survival.risk import gram
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._log_linear.equations import Cohort, CompleteCaseEquation, has_full_rank
from qrlearn.semiparametric._log_linear.horizon import MARGIN

_LEVELS = (0.75, 0.5, 0.25)  # of the censoring curve, at the cuts that are tried
_LEAST_GAIN = 1.2  # in effective sample size: a smaller one is not worth the shorter reach


def earlier_horizon(cohort: Cohort, beta: Array) -> Array | None:
    """Return the most informative horizon given a first fit, or None to keep the cohort's own."""
    fit, survival = cohort.Z @ beta, cohort.censoring.survival(cohort.censoring.own_position)
    best, most = None, _LEAST_GAIN * _complete_size(cohort)
    for level in _LEVELS:
        limit = cohort.log_time[survival >= level * (1 - 1e-9)].max()
        if limit < min(cohort.horizon.min(), cohort.log_time.max()):
            trial = cohort.replace(horizon=np.full(len(fit), limit), kept=fit < limit - MARGIN)
            if (size := _complete_size(trial)) > most:
                best, most = trial.horizon, size
    return best


def low_variance_subsets(cohort: Cohort, beta: Array) -> list[Array]:
    """List sets of rows that beat the kept ones in the Jung-Jeong equation, the best first.

    There are none unless the best is clearly better. Each holds at least half of the survivors.
    """
    curve, weight = cohort.censoring, cohort.kept_weight
    fit = np.minimum(cohort.Z @ beta, cohort.horizon)
    survival = curve.survival(curve.position(fit, before=True))
    sets = [cohort.kept & (survival >= level * (1 - 1e-9)) for level in _LEVELS]
    sets = [rows for rows in sets if weight @ ~rows and 2 * weight @ rows >= cohort.weight.sum()]
    if not sets:
        return []
    variance = divide(1.0, survival) - (1 - cohort.quantile)  # of a residual, up to a factor
    now = effective_size(cohort.Z, weight, variance)
    sizes = np.array([effective_size(cohort.Z, weight * rows, variance) for rows in sets])
    if sizes.max() <= _LEAST_GAIN * now:
        return []
    return [sets[k] for k in np.argsort(-sizes, kind="stable") if sizes[k] > now]


def _complete_size(cohort: Cohort) -> float:
    inverse = CompleteCaseEquation(cohort).complete
    return effective_size(cohort.Z, cohort.weight * inverse, inverse)


def effective_size(Z: Array, weight: Array, variance: Array) -> float:
    """Return Kish's effective sample size, as a geometric mean over the design's directions."""
    if not has_full_rank(Z, weight):
        return 0.0
    slope, spread = (np.linalg.slogdet(gram(Z, w))[1] for w in (weight, weight * variance))
    return float(np.exp((2 * slope - spread) / Z.shape[1]))
