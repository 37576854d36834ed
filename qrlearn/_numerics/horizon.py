"""Which rows a log-linear regression can learn from when follow-up is short.

A subject whose quantile lies beyond follow-up says nothing about the coefficients, and biases
every estimating equation that it stays in.
"""

from collections.abc import Callable

import numpy as np

from qrlearn._numerics.equations import ON_FIT, Cohort, CompleteCaseEquation, EventEquation
from qrlearn._utils import Array

MARGIN = 0.15  # in log time: a fit this close to the horizon could well lie beyond it


def keep_identified_rows(cohort: Cohort, guess: Array | None = None) -> tuple[Cohort, Array] | None:
    """Leave out the rows whose quantile lies beyond their horizon.

    Return the cohort and the event equation's root on it, or None if the rest identify no fit.
    """
    beta = EventEquation(cohort).solve(guess)
    if beta is not None and (cohort.Z @ beta < cohort.horizon - MARGIN).all():
        return cohort, beta
    if np.isinf(cohort.horizon).all():
        return None
    if (found := _alternate(cohort, beta)) is None:
        return None
    cohort, beta = found
    safe = cohort.replace(kept=cohort.Z @ beta < cohort.horizon - MARGIN)
    if 2 * safe.kept_weight.sum() > cohort.kept_weight.sum():
        on_safe = EventEquation(safe).solve(beta)
        if on_safe is not None and _supported(safe, on_safe):
            return safe, on_safe
    return found if _supported(cohort, beta) else None


def _alternate(cohort: Cohort, guess: Array | None) -> tuple[Cohort, Array] | None:
    """Keep the rows fitted within their horizon and refit, until the set repeats."""
    beta = CompleteCaseEquation(cohort).solve_cut(guess)
    seen: set[bytes] = set()
    cut, best = True, None
    while beta is not None and len(seen) < 25:
        # A fit to cut times that touches the horizon may belong anywhere beyond it.
        kept = cohort.Z @ beta < cohort.horizon + (-ON_FIT if cut else ON_FIT)
        if (key := np.packbits(kept).tobytes()) in seen:
            break
        seen.add(key)
        trial = cohort.replace(kept=kept)
        root = EventEquation(trial).solve(beta)
        if cut := root is None:
            beta = CompleteCaseEquation(trial).solve_cut(beta)
        else:
            beta, best = root, (trial, root)
    if best is None and guess is not None and (cohort.Z @ guess <= cohort.horizon + ON_FIT).all():
        return cohort, guess
    return best


def _supported(cohort: Cohort, beta: Array) -> bool:
    """Refuse a fit that survives on a handful of rows which it passes straight through."""
    early = (cohort.event == cohort.cause) & (cohort.log_time <= cohort.Z @ beta + ON_FIT)
    unit = min(1.0, cohort.weight.mean())
    return bool(cohort.kept.all() or cohort.kept_weight @ early >= 2 * len(beta) * unit)


def largest_quantile(identified: Callable[[float], bool], failed: float) -> float | None:
    """Find a round quantile below `failed` that is identified while the next one up is not."""
    candidates = np.r_[np.arange(1, 10) / 1000, np.arange(1, 100) / 100]
    low, high = -1, int(np.searchsorted(candidates, failed))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if identified(float(candidates[middle])) else (low, middle)
    return float(candidates[low]) if low >= 0 else None
