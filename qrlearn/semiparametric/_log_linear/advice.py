"""What a log-linear regression tells its user when the data fall short."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qrlearn._estimators.inputs import Estimand
from qrlearn._survival.censoring import Censoring, CoxCensoring
from qrlearn._utils import Array, counted
from qrlearn.semiparametric._log_linear.equations import Cohort, IPCWEquation

_MOST_GROUPS = 3


def other_censoring_model(censoring: Censoring) -> str:
    """Name the models of censoring that are worth trying after this one."""
    strata = "a list of columns to stratify by"
    if isinstance(censoring, CoxCensoring):
        return f"censoring=[...], {strata}, which needs no proportional hazards"
    return f"censoring='cox', or {strata}"


def short_groups(cohort: Cohort, X: Array, names: Sequence[str]) -> list[str]:
    """Describe the levels of binary columns that stop short of the quantile, the worst first.

    There are none to blame if the whole cohort does.
    """
    jump = IPCWEquation(cohort).jump
    if np.average(jump, weights=cohort.weight) < cohort.quantile:
        return []
    found = []
    for name, column in zip(names, X.T, strict=True):
        levels = column.min(), column.max()
        for level in set(levels) if np.isin(column, levels).all() else ():
            rows = column == level
            if (reach := np.average(jump[rows], weights=cohort.weight[rows])) < cohort.quantile:
                found.append((reach, f"{name} = {level:g} ({counted(rows.sum())})"))
    return [words for _, words in sorted(found)[:_MOST_GROUPS]]


def not_identified(
    estimand: Estimand, horizon: Any, largest: float | None, groups: Sequence[str]
) -> str:
    """Say why there is no fit, given the `largest` quantile that has one and `short_groups`."""
    events = f"events of cause {estimand.cause}" if estimand.cause else "events"
    within = f"horizon={horizon:g}" if isinstance(horizon, float) else "follow-up"
    start = f"The {estimand.quantile:g} quantile at t0={estimand.t0:g} is not identified"
    where = f" It is not reached where {', or where '.join(groups)}." if groups else ""
    if largest is None:
        return (
            f"{start}, and no quantile can be estimated: some group or combination of "
            f"covariates has no {events} within {within}.{where} Merge rare levels, drop "
            "covariates or choose an earlier t0."
        )
    return (
        f"{start}: too few {events} occur within {within}, overall or in some group.{where} The "
        f"largest quantile that can be estimated is {largest:g}. Choose one well below that, since "
        "intervals near it are open; or merge rare levels, or extrapolate with a parametric model."
    )
