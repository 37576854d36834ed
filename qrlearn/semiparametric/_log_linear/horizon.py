"""Which rows a log-linear regression can learn from when follow-up is short.

A subject whose quantile lies beyond follow-up says nothing about the coefficients, and biases
every estimating equation that it stays in.
"""

from collections.abc import Callable

import numpy as np

from qrlearn._optimize.linear_program import solve_program
from qrlearn._survival.risk import take_rows
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.equations import ON_FIT, Cohort, IPCWEquation

MARGIN = 0.15  # in log time: a fit this close to the horizon could well lie beyond it


def keep_identified_rows(cohort: Cohort, guess: Array | None = None) -> tuple[Cohort, Array] | None:
    """Leave out the rows whose quantile lies beyond their horizon.

    Return the cohort and the IPCW equation's root on it, or None if the rest identify no fit.
    """
    equation = IPCWEquation(cohort)
    beta = equation.solve(guess)
    if beta is not None and (found := _trim(cohort, beta)):
        return found
    if np.isinf(cohort.horizon).all() or (beta := _descend(equation, beta)) is None:
        return None
    # Without the other rows to hold it, a root can stray. Take it only if it explains all the
    # rows about as well as the descent's end, within the noise of one chi-squared a parameter.
    fit, tau = cohort.Z @ beta, cohort.quantile
    variance = np.average(equation.residuals(fit) ** 2, weights=cohort.weight)
    highest = _loss(equation, beta) + len(beta) * variance * equation.scale(fit) / tau
    safe, within, touching = (fit < cohort.horizon - gap for gap in (MARGIN, ON_FIT, -ON_FIT))
    affordable = cohort.weight @ safe > 0.8 * cohort.weight @ within
    for kept in [safe] * bool(affordable) + [within, touching]:
        trial = cohort.replace(kept=kept)
        root = IPCWEquation(trial).solve(beta)
        if root is not None and _loss(equation, root) <= highest and _supported(trial, root):
            return trial, root
    return None


def _trim(cohort: Cohort, beta: Array) -> tuple[Cohort, Array] | None:
    """Settle the usual case, where few fits come near the horizon and they change little."""
    kept = cohort.Z @ beta < cohort.horizon - MARGIN
    if kept.all():
        return cohort, beta
    if np.average(kept, weights=cohort.weight) < 0.9:
        return None
    trial = cohort.replace(kept=kept)
    if (root := IPCWEquation(trial).solve(beta)) is None:
        return None
    room = cohort.horizon - cohort.Z @ root
    return (trial, root) if np.where(kept, room > 0, room < 2 * MARGIN).all() else None


def _loss(equation: IPCWEquation, beta: Array) -> float:
    """Integrate the IPCW equation, with each fit stopped at its horizon."""
    c = equation.cohort
    fit = np.minimum(c.Z @ beta, c.horizon)
    return float(c.weight @ (equation.jump * np.maximum(fit - c.log_time, 0) - c.quantile * fit))


def _descend(equation: IPCWEquation, guess: Array | None) -> Array | None:
    """Find a local minimum of `_loss`, starting from fits that are too low.

    Simply dropping rows and refitting can cycle among wild fits. The loss is a convex function
    less ``jump * max(fit - horizon, 0)``. Replacing that by its tangent leaves a linear program
    whose solution lowers the loss, so these steps end.
    """
    c = equation.cohort
    events, limited = np.flatnonzero(equation.jump), np.flatnonzero(np.isfinite(c.horizon))
    if not equation.spans:
        return None
    Z = take_rows(c.Z, np.r_[events, limited])
    y = np.r_[c.log_time[events], c.horizon[limited]]
    weight = np.r_[(c.weight * equation.jump)[events], c.quantile * c.weight[limited]]
    beyond, beta = np.zeros(len(c.Z), dtype=bool), guess
    for _ in range(50):
        pull = equation.jump * ~beyond - c.quantile * np.isinf(c.horizon)
        if (beta := solve_program(Z, y, weight, (c.weight * pull) @ c.Z, beta)) is None:
            return None
        before, beyond = beyond, (c.Z @ beta > c.horizon + ON_FIT) & (equation.jump > 0)
        # A few rows more or less make no difference to the set that is finally kept.
        if c.weight @ (before != beyond) <= 1e-3 * c.weight.sum():
            break
    return beta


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
