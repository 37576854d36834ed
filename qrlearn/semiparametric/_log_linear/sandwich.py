"""The sandwich covariance of an estimating equation's root."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtr, ndtri

from qrlearn._inference.variance import influence_covariance
from qrlearn._optimize.newton import positive_inverse
from qrlearn._survival.risk import gram
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.equations import ON_FIT, IPCWEquation
from qrlearn.semiparametric._log_linear.pilot import normal_density

_PRIOR_ROWS = 10.0  # the density in a small group is shrunk as if by this many average rows
_LEAST_DENSITY = 0.01  # of the first guess, where no event lies near any fit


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
        return self.equation.cohort.least_bandwidth(self.fit)

    @cached_property
    def _density(self) -> tuple[Array, float]:
        """Each row's term in a kernel density of log time at the fit, and their mean."""
        c = self.equation.cohort
        size, normal = c.kept_weight.sum(), ndtri(c.quantile)
        # Hall and Sheather's width in probability, turned into a Gaussian bandwidth in log time.
        shape = 1.5 * 1.96**2 * normal_density(normal) ** 2 / (2 * normal**2 + 1)
        width = min((shape / size) ** (1 / 3), 1.0)
        density = c.quantile / self.scale
        for _ in range(2):
            bandwidth = np.maximum(width / density / np.sqrt(3), 2 * self.least_bandwidth)
            kernel = self._kernel(bandwidth)
            density = max(c.kept_weight @ kernel / size, _LEAST_DENSITY * density)
        return kernel, density

    @property
    def density(self) -> float:
        """The mean density of log time at the fits."""
        return self._density[1]

    @cached_property
    def row_slopes(self) -> Array:
        """Each row's weighted term in `slope`."""
        c, (kernel, density) = self.equation.cohort, self._density
        prior = _PRIOR_ROWS * c.leverage
        return c.kept_weight * (kernel + prior * density) / (1 + prior)

    @cached_property
    def slope(self) -> Array:
        """The derivative of the equation's mean."""
        c = self.equation.cohort
        return gram(c.Z, self.row_slopes) + self.density * c.trace

    @cached_property
    def even_errors(self) -> Array:
        """Each fit's standard error if no row were censored and all had the mean density.

        Unlike the sandwich's, these do not move with the errors in the slopes. A bandwidth that
        did would magnify those errors.
        """
        c = self.equation.cohort
        return np.sqrt(c.quantile * (1 - c.quantile) * c.leverage) / self.density

    def _kernel(self, bandwidth: Array) -> Array:
        c = self.equation.cohort
        distance = self.fit - c.log_time
        kernel = self.equation.jump * normal_density(distance / bandwidth) / bandwidth
        # The fit passes through one row for each parameter, whatever the density is.
        on_fit = (np.abs(distance) <= ON_FIT) & (kernel > 0)
        kernel[on_fit] *= 1 - len(self.beta) / max(c.weight @ on_fit, len(self.beta))
        kernel /= ndtr(np.maximum(c.horizon - self.fit, 0.0) / bandwidth)
        width, part = np.sqrt(3) * bandwidth, self.equation.continuous_part
        return kernel + (part(self.fit + width) - part(self.fit - width)) / (2 * width)

    @cached_property
    def inverse_slope(self) -> Array:
        """The inverse of `slope`."""
        return positive_inverse(self.slope)

    @cached_property
    def variance(self) -> Array:
        """The variance of the estimating function, from its influence."""
        c = self.equation.cohort
        observed = influence_covariance(self.equation.influence(self.beta, c.Z), c.sampling)
        observed += 1e-9 * gram(c.Z, c.kept_weight)  # an exact fit leaves it singular
        return observed + c.quantile * (1 - c.quantile) * c.trace

    @cached_property
    def covariance(self) -> Array:
        """The covariance of `beta`."""
        return self.inverse_slope @ self.variance @ self.inverse_slope

    @cached_property
    def support(self) -> Array:
        """The information in the events that the equation counts, as Z'Z of so many rows."""
        c = self.equation.cohort
        return gram(c.Z, c.kept_weight * self.equation.jump) / c.quantile

    @cached_property
    def supported(self) -> Array:
        """The directions, as columns, in which those events are worth at least one subject."""
        pilot = self.equation.cohort.pilot
        if pilot is None:
            return np.eye(len(self.beta))
        subjects, directions = eigh(self.support, pilot.one_row)
        return directions[:, subjects >= 1]

    def rests_on_pilot(self, contrast: Array) -> Array:
        """Tell for which rows of `contrast` the events are worth less than one subject."""
        pilot = self.equation.cohort.pilot
        if pilot is None:
            return np.zeros(len(contrast), dtype=bool)
        solved = np.linalg.solve(self.support + pilot.one_row, contrast.T)
        return (solved * ((pilot.one_row - self.support) @ solved)).sum(axis=0) > 0

    def bandwidth(self, covariance: Array) -> Array:
        """Return each fit's standard error under a covariance of beta."""
        Z = self.equation.cohort.Z
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", Z @ covariance, Z), 1e-12))
