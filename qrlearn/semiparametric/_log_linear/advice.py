"""What a log-linear regression tells its user when the data fall short."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from qrlearn._data.columns import ColumnCoder
from qrlearn._estimators.inputs import Estimand
from qrlearn._survival.censoring import Censoring, CoxCensoring
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._utils import Array, counted, listing, round_down
from qrlearn.semiparametric._log_linear.equations import Cohort

_MOST_GROUPS = 6  # in one message
_ROUND_QUANTILES = np.r_[np.arange(1, 10) / 1000, np.arange(1, 100) / 100]


def other_censoring_model(censoring: Censoring) -> str:
    """Name the models of censoring that are worth trying after this one."""
    strata = "a list of columns to stratify by"
    if isinstance(censoring, CoxCensoring):
        return f"censoring=[...], {strata}, which needs no proportional hazards"
    return f"censoring='cox', or {strata}"


def largest_quantile(fits: Callable[[float], bool], failed: float) -> float | None:
    """Find a round quantile below `failed` that fits while the next one up does not."""
    low, high = -1, int(np.searchsorted(_ROUND_QUANTILES, failed))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(float(_ROUND_QUANTILES[middle])) else (low, middle)
    return float(_ROUND_QUANTILES[low]) if low >= 0 else None


def _groups(X: Array, coder: ColumnCoder) -> Iterator[tuple[str, Array]]:
    """Yield the rows of each level of a factor, and of each value of a binary column."""
    for name, levels in zip(coder.columns, coder.levels, strict=True):
        block = X[:, coder.positions(name)]
        if levels is not None:
            masks = np.vstack([~block.any(axis=1), block.T > 0])
            yield from ((f"{name} = {v}", rows) for v, rows in zip(levels, masks, strict=False))
        elif np.isin(block, values := (block.min(), block.max())).all():
            yield from ((f"{name} = {value:g}", block[:, 0] == value) for value in set(values))


def reach_by_group(cohort: Cohort, X: Array, coder: ColumnCoder) -> str:
    """Say how far follow-up takes the groups that stop short of the quantile, the worst first."""
    everyone, found = cohort.log_sample, []
    for words, rows in _groups(X, coder):
        if rows.any() and not rows.all():
            curve = IncidenceCurve(everyone.take(rows), cohort.cause)
            reach = float(curve.cdf_at(np.median(cohort.horizon[rows])))
            if reach < cohort.quantile:
                found.append((round_down(reach), f"{words} ({counted(rows.sum())})"))
    parts = [f"{reach:.3g} where {words}" for reach, words in sorted(found)[:_MOST_GROUPS]]
    return f" Follow-up reaches only the quantile {', '.join(parts)}." if parts else ""


def not_identified(estimand: Estimand, horizon: Any, largest: float | None, groups: str) -> str:
    """Say why there is no fit, given the `largest` quantile that has one and `reach_by_group`."""
    events = f"events of cause {estimand.cause}" if estimand.cause else "events"
    within = f"horizon={horizon:g}" if isinstance(horizon, float) else "follow-up"
    start = f"The {estimand.quantile:g} quantile at t0={estimand.t0:g} is not identified"
    if largest is None:
        return (
            f"{start}, and no quantile can be estimated: too few {events} occur within {within}, "
            f"overall or in some group.{groups} Merge rare levels, drop covariates or choose an "
            "earlier t0."
        )
    return (
        f"{start}: too few {events} occur within {within}.{groups} The largest quantile that can "
        f"be estimated is {largest:g}. Choose that or a lower one, or extrapolate with a "
        "parametric model."
    )


def resting_on_pilot(names: Sequence[str], groups: str) -> str:
    """Say that some estimates come from the pilot, given `reach_by_group`."""
    return (
        f"Too few events bear on {listing(names)} within follow-up. Such an estimate rests on a "
        f"lognormal pilot fit, and its interval is open.{groups} Choose a lower quantile, or merge "
        "rare levels."
    )
