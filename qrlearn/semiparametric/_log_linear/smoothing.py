"""An estimating equation with its steps smoothed, and its root."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from qrlearn._optimize.newton import Objective, Optimum, maximize
from qrlearn._survival.risk import gram, take_rows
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
        self.rows = np.flatnonzero(equation.jump * c.kept)
        self.Z, self.log_time = take_rows(c.Z, self.rows), c.log_time[self.rows]
        self.weight = (c.kept_weight * equation.jump)[self.rows]
        self.bandwidth, self.curves = bandwidth[self.rows], equation.curves
        self.constant = (c.kept_weight * (added - equation.level)) @ c.Z
        self.slope, self.tolerance = slope, _ACCURACY * scale

    def solve(
        self, start: Array, free: Array | None = None, widen: float = 1.0, *, near: bool = False
    ) -> Array:
        """Solve the equation's components along the columns of `free`, moving only along them.

        Where the events run out before there is a root, the result is far away, or with `near`
        a compromise between that and `start`.
        """
        free = np.eye(len(start)) if free is None else free
        if not free.size:
            return start
        found = self.descend(start, free, widen, 0 * self.slope)
        if near and found.divergence is not None:
            found = self.descend(start, free, widen, self.slope)
        return start + free @ found.point

    def descend(self, start: Array, free: Array, widen: float, pull: Array) -> Optimum:
        """Minimise the loss along `free`, held to `start` by a spring whose slope is `pull`."""
        objective = self._objective(start, free, widen, pull)
        return maximize(objective, np.zeros(free.shape[1]), tolerance=self.tolerance)

    def _objective(self, start: Array, free: Array, widen: float, pull: Array) -> Objective:
        c, bandwidth = self.cohort, widen * self.bandwidth
        origin, weight = self.Z @ start - self.log_time, self.weight * bandwidth
        constant = self.constant @ free
        spring, ridge = free.T @ pull @ free, free.T @ (pull + _FLAT * self.slope) @ free

        def objective(shift: Array) -> tuple[float, Array, Array]:
            distance = (origin + self.Z @ (free @ shift)) / bandwidth
            below, density = weight * ndtr(distance), weight * normal_density(distance)
            force = spring @ shift
            loss = below @ distance + density.sum() + (constant + force / 2) @ shift
            gradient = (below / bandwidth) @ self.Z @ free + constant + force
            curvature = free.T @ gram(self.Z, density / bandwidth**2) @ free + ridge
            if self.curves is not None:
                integral, value, slope = self.curves.at(c.Z @ (start + free @ shift))
                loss += c.kept_weight @ integral
                gradient += (c.kept_weight * value) @ c.Z @ free
                curvature += free.T @ gram(c.Z, c.kept_weight * slope) @ free
            return -loss, -gradient, curvature

        return objective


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
        return -self._objective(self.anchor, np.eye(len(beta)), 1.0, self.pull)(beta - self.anchor)[
            1
        ]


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
