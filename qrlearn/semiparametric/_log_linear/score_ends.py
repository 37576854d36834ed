"""The ends of many score intervals at once.

The null fit of ``c @ beta`` solves S(beta) = tilt * c, and its score is nearly proportional to the
tilt. So the tilt that gives the critical value is found in a round or two, where a search along
the tested value takes five. No end depends on the others that it is stacked with.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from qrlearn._optimize.newton import positive_inverse
from qrlearn._optimize.stacked import inner, minimize_each, solve, times
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.null_score import NEAR, NullScores, TestedEquation
from qrlearn.semiparametric._log_linear.smoothing import SmoothedEquation

_MOST_ROUNDS = 8
_ACCURACY = 1e-3  # of an interval's half width
_LAST_STEP = 0.03  # of the same: what Newton's method leaves after so short a step is negligible


class EndFinder:
    """Finds where the signed root of a score statistic reaches a target.

    `root` and `spring` are those of the null fits. All else is measured from that root.
    """

    def __init__(self, equation: TestedEquation, root: Array, spring: Array) -> None:
        self.equation, self.root, self.spring = equation, root, spring
        self.variance = equation.variance(root)
        _, (self.offset,), (self.slope,) = equation.smoothed.continuous(root[None])
        spread = NEAR**2 * equation.sandwich.covariance
        self.steps, self.metric = equation.smoothed.around(root, spread), positive_inverse(spread)

    def ends(
        self, signed_root: Callable[[NullScores], Array], contrasts: Array, targets: Array
    ) -> Array:
        """Return the value of each contrast at its target; nan where it is not found so."""
        sandwich = self.equation.sandwich
        spread, lines = contrasts @ sandwich.covariance, contrasts @ sandwich.inverse_slope
        follow = spread / inner(spread, contrasts)[:, None]
        free = np.eye(len(self.root)) - follow[:, :, None] * contrasts[:, None, :]
        # Newton's method sees the equation's continuous part as a line, shifted in each round.
        quadratic = free.swapaxes(1, 2) @ self.spring @ free + self.slope
        offsets = np.tile(self.offset, (len(targets), 1))
        gaps = targets * np.sqrt(inner(lines @ self.variance, lines))
        reach = inner(lines, contrasts)
        tilts, shifts = gaps / reach, lines * (gaps / reach)[:, None]
        whole = gaps * tilts  # twice the loss that the move to the end costs

        ends, active = np.full(len(targets), np.nan), np.arange(len(targets))
        last_tilts = last_roots = np.zeros(len(targets))
        last_length = np.ones(len(targets))
        for _ in range(_MOST_ROUNDS):
            chosen, target = contrasts[active], targets[active]
            linear = offsets - tilts[:, None] * chosen
            loss = partial(_loss, self.steps, self.root, linear, quadratic[active])
            shifts, minima, hessians = minimize_each(loss, shifts, _LAST_STEP**2 * whole[active])
            is_solved = np.isfinite(minima) & (inner(shifts @ self.metric, shifts) <= 1)
            shifts[~is_solved], hessians[~is_solved] = 0.0, sandwich.slope

            nulls = self.equation.scores(chosen[:, None], self.root + shifts)
            roots, missed = signed_root(nulls), nulls.continuous - shifts @ self.slope - offsets
            reached = tilts + inner(lines[active], missed) / reach[active]
            with np.errstate(all="ignore"):
                rate = (reached - last_tilts) / (roots - last_roots)
                aimed = reached + (target - roots) * rate
                is_rising = is_solved & (rate > 0) & np.isfinite(aimed) & (aimed * target > 0)
            force = np.where(is_rising, aimed - tilts, 0.0)[:, None] * chosen - missed
            step = solve(hessians, force)
            shifts += step

            # This step errs by its length, times the relative change in the slopes along it.
            length = np.sqrt(np.abs(inner(step, force)) / whole[active])
            change = np.maximum(length / last_length, 1 / np.sqrt(1 + nulls.n_events))
            is_close = is_rising & (length * change < _ACCURACY)
            ends[active[is_close]] = inner(chosen, self.root + shifts)[is_close]
            if not (go_on := is_rising & ~is_close).any():
                break
            active, shifts, tilts = active[go_on], shifts[go_on], aimed[go_on]
            last_tilts, last_roots, last_length = reached[go_on], roots[go_on], length[go_on]
            offsets = (offsets + missed)[go_on]
        return ends


def _loss(
    smoothed: SmoothedEquation,
    root: Array,
    linear: Array,
    quadratic: Array,
    shifts: Array,
    which: Array,
) -> tuple[Array, Array, Array]:
    """Return the loss of the steps plus a quadratic in the shifts, with its derivatives."""
    loss, gradient, curvature = smoothed.steps(root + shifts)
    linear, force = linear[which], times(quadratic[which], shifts)
    loss += inner(linear + force / 2, shifts)
    return loss, gradient + linear + force, curvature + quadratic[which]
