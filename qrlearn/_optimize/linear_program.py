"""The linear program behind every quantile regression here.

It minimises ``sum(weight * max(y - Z @ beta, 0)) + linear @ beta``, whose dual is to maximise
``y @ a`` subject to ``Z.T @ a = linear`` and ``0 <= a <= weight``. `Z` is a standardised design
with the ones first. Rows of weight 0 are ignored.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from qrlearn._survival.risk import take_rows
from qrlearn._utils import Array

_SMALL = 400  # below this many rows, a step costs the same whatever their number
_MOST_STEPS = 100  # the method needs a few dozen, almost whatever the size
_TO_BOUNDARY = 0.9995  # the share of the way that a step may go, which keeps the point interior
# Shares; a start nearer the boundary makes the first steps short.
_LOW_START, _HIGH_START = 0.05, 0.95
_SAMPLED = 200  # rows that locate the edge of the band of nearest rows; it need not be exact
_INFEASIBLE = 1e-6  # a dual still this far from its constraints has no solution


def solve_program(
    Z: Array, y: Array, weight: Array, linear: Array, guess: Array | None = None
) -> Array | None:
    """Return the minimiser, or None when the program is unbounded.

    Where a whole face is optimal, the result is its point nearest to a constant fit far below
    the data. That depends on neither row order nor units, and gives each group of a saturated
    model its smallest quantile. `guess` changes the time taken and nothing else.
    """
    used = np.flatnonzero(weight > 0)
    if len(used) < Z.shape[1]:
        return None
    if len(used) < len(y):
        y, weight = y[used], weight[used]
    anchor = np.zeros(Z.shape[1])
    anchor[0] = 2 * y.min() - y.max() - 1.0
    size = int((len(y) * Z.shape[1]) ** (2 / 3))
    if len(y) > (2 * _SMALL if guess is not None else max(8 * _SMALL, 3 * size)):
        if guess is None:
            guess = _pilot(Z, used, y, weight, linear, size)
        else:
            size = max(_SMALL, size // 4)
        if guess is not None:
            found = _solve_near(Z, used, y, weight, linear, guess, size, anchor)
            if found is not None:
                return found
    return _interior_point(take_rows(Z, used), y, weight, linear, anchor)


def _spread_over(Z: Array, used: Array, values: Array) -> Array:
    """Return ``values @ Z[used]`` without copying the rows."""
    full = np.zeros(len(Z))
    full[used] = values
    return full @ Z


def _pilot(
    Z: Array, used: Array, y: Array, weight: Array, linear: Array, size: int
) -> Array | None:
    """Solve a subsample, for a first guess."""
    pick = np.sort(np.random.default_rng(0).choice(len(y), size, replace=False))
    rows, part = take_rows(Z, used[pick]), weight[pick] * (weight.sum() / weight[pick].sum())
    # Shift the linear term by the subsample's own imbalance, which would otherwise tilt the fit.
    imbalance = part @ rows - _spread_over(Z, used, weight)
    return solve_program(rows, y[pick], part, linear + imbalance * linear[0] / weight.sum())


def _solve_near(
    Z: Array,
    used: Array,
    y: Array,
    weight: Array,
    linear: Array,
    guess: Array,
    size: int,
    anchor: Array,
) -> Array | None:
    """Solve on the rows nearest to a guess and check the others (Portnoy and Koenker, 1997).

    A row that stays above the fit is linear in beta, and one that stays below it is 0.
    """
    residual = y - (Z @ guess)[used]
    crossed = np.zeros(len(y), dtype=bool)
    while size < len(y) / 2:
        distance = np.abs(residual)
        stride = max(1, size // _SAMPLED)
        near = distance <= np.partition(distance[::stride], size // stride)[size // stride] + 1e-9
        side = np.sign(residual)
        for _ in range(3):
            near |= crossed
            side[near] = 0.0
            rows = np.flatnonzero(near)
            rest = linear - _spread_over(Z, used, weight * (side > 0))
            found = _interior_point(take_rows(Z, used[rows]), y[rows], weight[rows], rest, anchor)
            if found is None:
                break
            moved = y - (Z @ found)[used]
            wrong = side * moved < 0
            if not wrong.any():
                return found
            if np.count_nonzero(wrong) > size:
                break
            crossed |= wrong
        size *= 3
    return None


def _interior_point(
    Z: Array, y: Array, weight: Array, linear: Array, anchor: Array
) -> Array | None:
    """Run Mehrotra's predictor-corrector method on the dual, with ``a = weight * share``."""
    total = weight.sum()
    weight, linear = weight / total, linear / total
    if not -1e-10 <= linear[0] <= 1 + 1e-10:
        return None
    weighted = Z.T * weight
    beta = _solver(weighted @ Z)(weighted @ y)
    residual = y - Z @ beta
    scale = weight @ np.abs(residual) + 1e-4
    above, below = np.maximum(residual, 0) + scale / 2, np.maximum(-residual, 0) + scale / 2
    share = np.full(len(y), np.clip(linear[0], _LOW_START, _HIGH_START))
    spare = 1 - share
    for _ in range(_MOST_STEPS):
        gap = weight @ (share * below + spare * above)
        shortfall = linear - weighted @ share
        if gap < 1e-12 * scale:
            break
        to_below, to_above = below / share, above / spare
        leverage = 1 / (to_below + to_above)
        pulled = weighted * leverage
        solve = _solver(pulled @ Z)

        lift_below = lift_above = np.zeros(1)  # the predictor aims at zero complementarity
        for corrector in (False, True):
            aim = above - below + lift_below - lift_above
            step = solve(pulled @ aim - shortfall)
            fit_step = Z @ step
            d_share = leverage * (aim - fit_step)
            d_below = lift_below - below - to_below * d_share
            d_above = lift_above - above + to_above * d_share
            primal = 1 / max(
                1.0, -(d_share / share).min() / _TO_BOUNDARY, (d_share / spare).max() / _TO_BOUNDARY
            )
            dual = 1 / max(
                1.0,
                -(d_below / below).min() / _TO_BOUNDARY,
                -(d_above / above).min() / _TO_BOUNDARY,
            )
            moved = primal * d_share
            if not corrector:
                reached = weight @ (
                    (share + moved) * (below + dual * d_below)
                    + (spare - moved) * (above + dual * d_above)
                )
                centre = gap / 2 * (reached / gap) ** 3
                lift_below = (centre - d_share * d_below) / share
                lift_above = (centre + d_share * d_above) / spare
        if primal < 0.5:  # a direction that descends for ever proves the program unbounded
            slope = weight @ np.maximum(-fit_step, 0) + linear @ step
            if slope < -1e-10 * np.abs(step).sum():
                return None
        share, spare = share + moved, spare - moved
        beta, below, above = beta + dual * step, below + dual * d_below, above + dual * d_above
    if np.abs(shortfall).max() > _INFEASIBLE:
        return None

    exact = _canonical_point(Z, y, beta, share, spare, scale, anchor)
    loss = [weight @ np.maximum(y - Z @ point, 0) + linear @ point for point in (exact, beta)]
    return exact if loss[0] <= loss[1] + 1e-9 * scale else beta


def _solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor a normal matrix, which becomes singular along an optimal face."""
    ridge = 1e-15 * matrix.trace()
    for _ in range(8):
        factor, failed = lapack.dpotrf(matrix + ridge * np.eye(len(matrix)))
        if not failed:
            break
        ridge *= 100
    return lambda right: lapack.dpotrs(factor, right)[0]


def _canonical_point(
    Z: Array, y: Array, beta: Array, share: Array, spare: Array, scale: float, anchor: Array
) -> Array:
    """Move from a nearly optimal interior point to the optimal point nearest to `anchor`."""
    residual = y - Z @ beta
    on_fit = np.minimum(share, spare) * scale > np.abs(residual)
    values, vectors = np.linalg.eigh(Z[on_fit].T @ Z[on_fit])
    free = vectors[:, values <= 1e-13 * values.max()]
    if on_fit.any():
        beta = beta + np.linalg.lstsq(Z[on_fit], residual[on_fit], rcond=3e-7)[0]
    if not free.size or on_fit.all():
        return beta + free @ (free.T @ (anchor - beta))

    # On the face every other row keeps its side. Finding its nearest point is a least-distance
    # problem, which is the dual of non-negative least squares (Lawson and Hanson, 1974).
    beta = beta + free @ (free.T @ (anchor - beta))
    side = np.where(share < spare, 1.0, -1.0)[~on_fit]
    normals, bounds = (Z[~on_fit] @ free).T * side, (y - Z @ beta)[~on_fit] * side
    binding = np.abs(normals).max(axis=0) > 1e-9
    normals, bounds = normals[:, binding], bounds[binding]
    if bounds.max(initial=0.0) <= 0:
        return beta
    system = np.vstack([normals, bounds / bounds.max()])
    active = nnls(system, np.eye(len(system))[-1], maxiter=50 * system.shape[1])[0] > 0
    return beta + free @ np.linalg.lstsq(normals.T[active], bounds[active], rcond=1e-9)[0]
