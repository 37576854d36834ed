"""Induced smoothing of an estimating equation, and the sandwich covariance of its root."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from qrlearn._inference.variance import influence_covariance
from qrlearn._optimize.newton import Optimum, maximize, positive_inverse
from qrlearn._survival.risk import gram, take_rows
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.equations import ON_FIT, IPCWEquation

_PRIOR_ROWS = 10.0  # the density in a small group is shrunk as if by this many average rows


def _normal_density(x: Array) -> Array:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Sandwich:
    """The slope and the variance of an estimating equation at its root `beta`."""

    equation: IPCWEquation
    beta: Array

    @cached_property
    def fit(self) -> Array:
        """The fitted log quantiles."""
        return self.equation.cohort.Z @ self.beta

    @cached_property
    def scale(self) -> float:
        """The residual scale."""
        return self.equation.scale(self.fit)

    @cached_property
    def least_bandwidth(self) -> Array:
        """What it takes to smooth over the rounding of the times, near each fit."""
        log_time = np.unique(self.equation.cohort.log_time)
        if len(log_time) < 2:
            return np.full(len(self.fit), 1e-3)
        resolution = np.diff(np.exp(log_time - log_time[-1])).min()
        near = np.maximum(self.fit, log_time[0]) - log_time[-1]
        return 0.4 * np.log1p(resolution * np.exp(-near)) + 1e-6

    @cached_property
    def _density(self) -> tuple[Array, float]:
        """Each row's term in a kernel density of log time at the fit, and their mean."""
        c = self.equation.cohort
        size, normal = c.kept_weight.sum(), ndtri(c.quantile)
        # Hall and Sheather's width in probability, turned into a Gaussian bandwidth in log time.
        shape = 1.5 * 1.96**2 * _normal_density(normal) ** 2 / (2 * normal**2 + 1)
        width = min((shape / size) ** (1 / 3), 1.0)
        density = c.quantile / self.scale
        for _ in range(2):
            bandwidth = np.maximum(width / density / np.sqrt(3), 2 * self.least_bandwidth)
            kernel = self._kernel(bandwidth)
            density = max(c.weight @ kernel / size, 1e-2 * density)
        return kernel, density

    @cached_property
    def row_slopes(self) -> Array:
        """Each row's weighted term in `slope`."""
        c, (kernel, density) = self.equation.cohort, self._density
        prior = _PRIOR_ROWS * c.leverage
        return c.kept_weight * (kernel + prior * density) / (1 + prior)

    @cached_property
    def slope(self) -> Array:
        """The derivative of the equation's mean."""
        return gram(self.equation.cohort.Z, self.row_slopes)

    @cached_property
    def even_errors(self) -> Array:
        """Each fit's standard error if no row were censored and all had the mean density.

        Unlike the sandwich's, these do not move with the errors in the slopes. A bandwidth that
        did would magnify those errors.
        """
        c = self.equation.cohort
        return np.sqrt(c.quantile * (1 - c.quantile) * c.leverage) / self._density[1]

    def _kernel(self, bandwidth: Array) -> Array:
        c = self.equation.cohort
        distance = self.fit - c.log_time
        kernel = self.equation.jump * _normal_density(distance / bandwidth) / bandwidth
        # The fit passes through one row for each parameter, whatever the density is.
        on_fit = (np.abs(distance) <= ON_FIT) & (kernel > 0)
        kernel[on_fit] *= 1 - len(self.beta) / max(c.weight @ on_fit, len(self.beta))
        return kernel / ndtr(np.maximum(c.horizon - self.fit, 0.0) / bandwidth)

    @cached_property
    def inverse_slope(self) -> Array:
        """The inverse of `slope`."""
        return positive_inverse(self.slope)

    @cached_property
    def variance(self) -> Array:
        """The variance of the estimating function, from its influence."""
        c = self.equation.cohort
        observed = influence_covariance(self.equation.influence(self.beta, c.Z), c.sampling)
        return observed + 1e-9 * gram(c.Z, c.kept_weight)  # an exact fit leaves it singular

    @cached_property
    def covariance(self) -> Array:
        """The covariance of `beta`."""
        return self.inverse_slope @ self.variance @ self.inverse_slope

    def bandwidth(self, covariance: Array) -> Array:
        """Return each fit's standard error under a covariance of beta."""
        Z = self.equation.cohort.Z
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", Z @ covariance, Z), 1e-12))


class SmoothedEquation:
    """An IPCW equation plus a constant offset, with each step replaced by a normal curve."""

    def __init__(self, sandwich: Sandwich, bandwidth: Array, offset: Array | float = 0.0) -> None:
        equation, c = sandwich.equation, sandwich.equation.cohort
        self.rows = np.flatnonzero(equation.jump)
        self.Z, self.log_time = take_rows(c.Z, self.rows), c.log_time[self.rows]
        self.weight, self.bandwidth = (c.weight * equation.jump)[self.rows], bandwidth[self.rows]
        self.constant = offset - (c.weight * equation.level) @ c.Z
        self.slope, self.tolerance = sandwich.slope, 1e-8 * sandwich.scale

    def below(self, beta: Array, widen: float = 1.0) -> Array:
        """Return the smoothed indicators of `rows`."""
        return ndtr((self.Z @ beta - self.log_time) / (widen * self.bandwidth))

    def value(self, below: Array) -> Array:
        """Return the estimating function, given the indicators."""
        return (self.weight * below) @ self.Z + self.constant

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
        found = self._descend(start, free, widen)
        if near and found.divergence is not None:
            found = self._descend(start, free, widen, pull=1.0)
        return start + free @ found.point

    def _descend(self, start: Array, free: Array, widen: float, pull: float = 0.0) -> Optimum:
        """Minimise the equation's integral, held to `start` by `pull` times its mean slope."""
        bandwidth = widen * self.bandwidth
        origin, design = (self.Z @ start - self.log_time) / bandwidth, free.T @ self.Z.T / bandwidth
        weight, constant = self.weight * bandwidth, self.constant @ free
        slope = free.T @ self.slope @ free
        spring, ridge = pull * slope, (pull + 1e-4) * slope

        def objective(shift: Array) -> tuple[float, Array, Array]:
            distance = origin + shift @ design
            below, density = weight * ndtr(distance), weight * _normal_density(distance)
            force = spring @ shift
            loss = below @ distance + density.sum() + (constant + force / 2) @ shift
            gradient = design @ below + constant + force
            return -loss, -gradient, (design * density) @ design.T + ridge

        return maximize(objective, np.zeros(free.shape[1]), tolerance=self.tolerance)


def smoothed_root(equation: IPCWEquation, start: Array, bandwidth: Array) -> Array:
    """Return the root of the IPCW equation under the given smoothing."""
    return SmoothedEquation(Sandwich(equation, start), bandwidth).solve(start)


def induced_bandwidth(equation: IPCWEquation, root: Array, *, iterate: bool) -> Array:
    """Return each fit's standard error: roughly, or as a fixed point of the sandwich."""
    c, sandwich = equation.cohort, Sandwich(equation, root)
    bandwidth = sandwich.scale * np.sqrt(c.leverage)
    for _ in range(20 if iterate else 0):
        root = smoothed_root(equation, root, bandwidth)
        sandwich = Sandwich(equation, root)
        before, bandwidth = bandwidth, sandwich.bandwidth(sandwich.covariance)
        if np.abs(bandwidth / before - 1).max() < 1e-6:
            break
    return bandwidth
