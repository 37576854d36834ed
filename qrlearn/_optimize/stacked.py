"""Many small problems at once, stacked along the first axis, so that numpy does the looping."""

from collections.abc import Callable

import numpy as np

from qrlearn._optimize.newton import ARMIJO
from qrlearn._shared_state import keep_heap
from qrlearn._utils import Array, blocks

StackedObjective = Callable[[Array, Array], tuple[Array, Array, Array]]
"""Maps the points of some problems, and their numbers, to the values, gradients and Hessians."""

_MOST_EVALUATIONS = 15  # from a fair start Newton needs about four


def stacks(n_problems: int, size: int) -> list[slice]:
    """Split the problems into stacks of at most `size`."""
    if n_problems > size:
        keep_heap()
    return blocks(n_problems, size)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve each linear system. If one is singular, all get their least-squares solutions."""
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return times(np.linalg.pinv(np.nan_to_num(matrices)), vectors)


def inner(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of rows."""
    return np.einsum("...i,...i->...", left, right)


def minimize_each(
    objective: StackedObjective, starts: Array, tolerance: Array | float
) -> tuple[Array, Array, Array]:
    """Minimise convex functions by damped Newton steps. Return the points, values and Hessians.

    A problem ends with the step that gains less than its `tolerance`. One that does not get there
    soon has the value nan, and is left to a more patient method.
    """
    n_problems, size = starts.shape
    points, steps, hessians = starts.copy(), 0 * starts, np.empty((n_problems, size, size))
    values, gains, lengths = np.full(n_problems, np.inf), np.zeros(n_problems), np.ones(n_problems)
    active, tolerance = np.arange(n_problems), np.broadcast_to(tolerance, n_problems)
    minima = np.full(n_problems, np.nan)
    for _ in range(_MOST_EVALUATIONS):
        trials = points[active] + lengths[active, None] * steps[active]
        with np.errstate(all="ignore"):
            value, gradient, hessian = objective(trials, active)
            is_lower = value < values[active] - ARMIJO * (lengths * gains)[active]
        moved = active[is_lower]
        lengths[active] = np.where(is_lower, 1.0, lengths[active] / 3)
        points[moved], values[moved] = trials[is_lower], value[is_lower]
        hessians[moved] = hessian[is_lower]
        steps[moved] = -solve(hessians[moved], gradient[is_lower])
        gains[moved] = -inner(steps[moved], gradient[is_lower])
        done = moved[(gains[moved] >= 0) & (gains[moved] <= tolerance[moved])]
        points[done] += steps[done]
        minima[done] = values[done] - gains[done] / 2
        if not len(active := active[gains[active] > tolerance[active]]):
            break
    return points, minima, hessians
