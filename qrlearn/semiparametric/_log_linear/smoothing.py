"""An estimating equation with its steps smoothed, and its root."""

import copy
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from qrlearn._optimize.newton import Objective, Optimum, maximize
from qrlearn._optimize.stacked import inner, minimize_each, times
from qrlearn._survival.risk import Grams, take_rows
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.equations import IPCWEquation
from qrlearn.semiparametric._log_linear.pilot import normal_density
from qrlearn.semiparametric._log_linear.sandwich import Sandwich

# The pilot counts as this many subjects in each group. That steadies a small study, keeps every
# coefficient finite, and fades as 1/n.
PULL_ROWS = 5.0
_FLAT = 1e-4  # of the mean slope: the curvature that Newton's method assumes where there is none
_ACCURACY = 1e-8  # of the equation's integral, in residual scales
_MOST_ROUNDS = 20  # of the iterative bandwidth, which settles in about five
_TAIL = 5.0  # bandwidths: farther from a step its normal curve is within 3e-7 of it


def normal_steps(distance: Array) -> tuple[Array, Array, Array]:
    """Return the normal distribution function, with the flat positions and values near 0.

    It is computed only there, which spares most of the rows of a large study.
    """
    is_past = distance >= _TAIL
    near = np.flatnonzero((distance > -_TAIL) ^ is_past)
    below, close = is_past.astype(float, order="C"), distance.take(near)
    below.put(near, ndtr(close))
    return below, near, close


class SmoothedEquation:
    """An estimating equation whose steps are normal curves. It is the gradient of a loss.

    Parameters
    ----------
    equation : IPCWEquation
        Its steps are smoothed.
    bandwidth : numpy.ndarray
        One for each row.
    slope, scale
        About the equation's slope, and the scale of its residuals.
    added : numpy.ndarray or float
        A constant that is added to each row's residual.
    """

    def __init__(
        self,
        equation: IPCWEquation,
        bandwidth: Array,
        slope: Array,
        scale: float,
        added: Array | float = 0.0,
    ) -> None:
        self.cohort = c = equation.cohort
        rows = np.flatnonzero(equation.jump * c.kept)
        self.Z, self.log_time = take_rows(c.Z, rows), c.log_time[rows]
        self.weight = (c.kept_weight * equation.jump)[rows]
        self.bandwidth, self.curves = bandwidth[rows], equation.curves
        self.constant = (c.kept_weight * (added - equation.level)) @ c.Z
        self.slope, self.tolerance = slope, _ACCURACY * scale
        self._grams, self._all_grams = Grams(self.Z), Grams(c.Z)

    def around(self, beta: Array, spread: Array) -> "SmoothedEquation":
        """Return an equation with fewer rows and, but for a constant, the same loss near `beta`.

        That is for shifts of at most 1 in the metric of the covariance `spread`.
        """
        other, excess = copy.copy(self), self.Z @ beta - self.log_time
        reach = np.sqrt(np.abs(inner(self.Z @ spread, self.Z))) + _TAIL * self.bandwidth
        rows = np.flatnonzero(np.abs(excess) < reach)
        other.constant = self.constant + (self.weight * (excess >= reach)) @ self.Z
        other.Z, other.log_time = take_rows(self.Z, rows), self.log_time[rows]
        other.weight, other.bandwidth = self.weight[rows], self.bandwidth[rows]
        other._grams = Grams(other.Z)
        return other

    def steps(self, betas: Array, widen: Array | float = 1.0) -> tuple[Array, Array, Array]:
        """Return the loss at each row of `betas`, with its gradient and its curvature.

        The `continuous` part is left out. `widen` scales the bandwidths, and may be a column.
        """
        bandwidth, excess = widen * self.bandwidth, betas @ self.Z.T - self.log_time
        below, near, close = normal_steps(excess / bandwidth)
        density = np.zeros(below.shape)
        density.put(near, normal_density(close))
        below *= self.weight
        loss = inner(below, excess) + (density * bandwidth) @ self.weight + betas @ self.constant
        density *= self.weight / bandwidth
        curvature = self._grams(density) + _FLAT * self.slope
        return loss, below @ self.Z + self.constant, curvature

    def continuous(self, betas: Array) -> tuple[Array, Array, Array]:
        """Return the same for the part without steps."""
        if self.curves is None:
            return np.zeros(len(betas)), 0 * betas, np.zeros((len(betas), *self.slope.shape))
        Z, weight = self.cohort.Z, self.cohort.kept_weight
        integral, value, slope = (part.T for part in self.curves.at((betas @ Z.T).T))
        return integral @ weight, (weight * value) @ Z, self._all_grams(weight * slope)

    def solve(
        self,
        start: Array,
        free: Array | None = None,
        widen: float = 1.0,
        spring: Array | float = 0.0,
        *,
        near: bool = False,
    ) -> Array:
        """Solve the equation's components along the columns of `free`, moving only along them.

        A `spring` with that slope holds the solution to `start`. Without one the events may run
        out before there is a root. The result is then far away, or with `near` a compromise.
        """
        free = np.eye(len(start)) if free is None else free
        if not free.size:
            return start
        found = self.descend(start, free, widen, spring + 0 * self.slope)
        if near and found.divergence is not None:
            found = self.descend(start, free, widen, self.slope)
        return start + free @ found.point

    def solve_each(self, starts: Array, free: Array, widen: Array, springs: Array) -> Array:
        """Return `solve` from each of several starts. Those that settle soon are solved at once."""
        betas, left = starts.copy(), np.arange(len(starts))
        if len(starts) > 1 and free.size:
            loss = partial(self._loss, starts, free, widen[:, None], free.T @ springs @ free)
            origins = np.zeros((len(starts), free.shape[1]))
            shifts, minima, _ = minimize_each(loss, origins, self.tolerance)
            betas, left = starts + shifts @ free.T, np.flatnonzero(np.isnan(minima))
        for k in left:
            betas[k] = self.solve(starts[k], free, widen[k], springs[k])
        return betas

    def descend(self, start: Array, free: Array, widen: float, spring: Array) -> Optimum:
        """Minimise the loss along `free`, held to `start` by the `spring`."""
        objective = self._objective(start, free, widen, spring)
        return maximize(objective, np.zeros(free.shape[1]), tolerance=self.tolerance)

    def _objective(self, start: Array, free: Array, widen: float, spring: Array) -> Objective:
        problem = start[None], free, np.array([[widen]]), (free.T @ spring @ free)[None]

        def objective(shift: Array) -> tuple[float, Array, Array]:
            loss, gradient, curvature = self._loss(*problem, shift[None], slice(None))
            return -loss[0], -gradient[0], curvature[0]

        return objective

    def _loss(
        self,
        starts: Array,
        free: Array,
        widen: Array,
        springs: Array,
        shifts: Array,
        which: Array | slice,
    ) -> tuple[Array, Array, Array]:
        """Return some problems' loss, springs included, and its derivatives along `free`."""
        betas, force = starts[which] + shifts @ free.T, times(springs[which], shifts)
        parts = zip(self.steps(betas, widen[which]), self.continuous(betas), strict=True)
        loss, gradient, curvature = (steps + rest for steps, rest in parts)
        loss += inner(force, shifts) / 2
        return loss, gradient @ free + force, free.T @ curvature @ free + springs[which]


class PulledEquation(SmoothedEquation):
    """A smoothed equation that is pulled to `anchor` by so many `rows`, and so has a root."""

    def __init__(
        self,
        equation: IPCWEquation,
        anchor: Array,
        bandwidth: Array | None = None,
        rows: float = PULL_ROWS,
    ) -> None:
        c, pilot = equation.cohort, equation.cohort.pilot
        assert pilot is not None
        if bandwidth is None:
            bandwidth = np.maximum(pilot.errors, c.least_bandwidth(pilot.fit))
        self.anchor, self.pull = anchor, rows * pilot.density * pilot.one_row
        added = equation.held + equation.level * (1 - pilot.smoothed_level(bandwidth))
        super().__init__(equation, bandwidth, self.pull, pilot.scale, added)

    @cached_property
    def _optimum(self) -> Optimum:
        return self.descend(self.anchor, np.eye(len(self.anchor)), 1.0, self.pull)

    @property
    def root(self) -> Array:
        """Where the search ended."""
        return self.anchor + self._optimum.point

    @property
    def is_solved(self) -> bool:
        """Whether that is a root."""
        return self._optimum.divergence is None

    def value(self, beta: Array) -> Array:
        """Return the estimating function."""
        objective = self._objective(self.anchor, np.eye(len(beta)), 1.0, self.pull)
        return -objective(beta - self.anchor)[1]


def smoothed_root(equation: IPCWEquation, start: Array, bandwidth: Array) -> Array:
    """Return the estimate under the given smoothing."""
    if (pilot := equation.cohort.pilot) is not None:
        return PulledEquation(equation, pilot.beta, bandwidth).root
    sandwich = Sandwich(equation, start)
    return SmoothedEquation(equation, bandwidth, sandwich.slope, sandwich.scale).solve(start)


def induced_bandwidth(equation: IPCWEquation, root: Array, *, iterate: bool) -> Array:
    """Return each fit's standard error: roughly, or as a fixed point of the sandwich."""
    c, sandwich = equation.cohort, Sandwich(equation, root)
    bandwidth = sandwich.scale * np.sqrt(c.leverage)
    widest = np.inf if c.pilot is None else c.pilot.scale  # a group out of reach has no bound
    for _ in range(_MOST_ROUNDS if iterate else 0):
        root = smoothed_root(equation, root, bandwidth)
        sandwich = Sandwich(equation, root)
        before, bandwidth = bandwidth, np.minimum(sandwich.bandwidth(sandwich.covariance), widest)
        if np.abs(bandwidth / before - 1).max() < 1e-6:
            break
    return bandwidth
