"""The empirical likelihood ratio of the log-linear model, exact or smoothed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from qrlearn._optimize.newton import maximize, positive_inverse
from qrlearn._survival.empirical_likelihood import EmpiricalLikelihood, Solution
from qrlearn._survival.risk import scale_rows, take_rows
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.equations import ON_FIT, IPCWEquation
from qrlearn.semiparametric._log_linear.sandwich import Sandwich

_ACCURACY = 1e-7  # of a smoothed minimum
_RIDGE = 1e-3  # beside a curvature near 1: keeps a step finite where the ratio is flat
_MOST_STEPS = 50  # a minimum takes a few; more are spent only along an open end


@dataclass(frozen=True)
class RegressionLikelihood:
    """The constraints ``base + below * rise``, where `below` says that an atom precedes its fit.

    Arrays have one entry for each atom. One that never counts as below has an infinite `log_time`.
    """

    likelihood: EmpiricalLikelihood
    rows: Array
    Z: Array
    log_time: Array
    quantile: float
    base: Array
    rise: Array

    @classmethod
    def of_complete_rows(cls, equation: IPCWEquation) -> "RegressionLikelihood":
        """Build the censored likelihood, under ``z * (below - quantile)``: Jeong (2014), (5.27)."""
        c = equation.cohort
        time = np.minimum(c.log_time, c.horizon)
        likelihood, rows = EmpiricalLikelihood.of(time, c.event, c.weight)
        log_time = np.where(equation.jump[rows] > 0, time[rows], np.inf)
        Z = scale_rows(c.kept[rows], take_rows(c.Z, rows))
        return cls(likelihood, rows, Z, log_time, c.quantile, -c.quantile * Z, Z)

    @classmethod
    def of_influences(cls, sandwich: Sandwich) -> "RegressionLikelihood":
        """Build Owen's likelihood of the rows' terms, which allow for any model of censoring.

        What the model of censoring adds to them is held at the estimate. Directions that rest on
        the pilot get no constraint, since no masses could meet it.
        """
        equation, c = sandwich.equation, sandwich.equation.cohort
        basis = np.linalg.qr(sandwich.supported)[0]
        design, rows = c.Z @ basis @ basis.T, np.argsort(c.log_time, kind="stable")
        rise = scale_rows(c.kept * equation.jump, design)
        base = equation.influence(sandwich.beta, design)
        base -= scale_rows(equation.below(sandwich.fit), rise)
        log_time = np.where(c.kept * equation.jump > 0, c.log_time, np.inf)[rows]
        likelihood = EmpiricalLikelihood.uncensored(c.weight[rows])
        return cls(likelihood, rows, c.Z[rows], log_time, c.quantile, base[rows], rise[rows])

    @cached_property
    def rounded(self) -> bool:
        """Whether events with different covariates share a time."""
        tied = np.flatnonzero(
            (self.log_time[1:] == self.log_time[:-1]) & (self.log_time[1:] < np.inf)
        )
        return bool(np.abs(self.Z[tied] - self.Z[tied + 1]).max(initial=0.0) > ON_FIT)

    def below(self, beta: Array) -> Array:
        """Mark the atoms that end at or before the fit."""
        return self.log_time <= self.Z @ beta + ON_FIT

    def constraints(self, below: Array) -> Array:
        """Return the constraints, given the indicators or their smoothed values."""
        return self.base + scale_rows(below, self.rise)

    def solve(self, below: Array, start: Array | None = None) -> Solution:
        """Return the exact likelihood ratio."""
        return self.likelihood.solve(self.constraints(below), start)

    def approximate(self, below: Array) -> Solution:
        """Return a quadratic form that is near the ratio where that is small, and always finite."""
        mass = self.likelihood.mass
        value = mass @ self.constraints(below)
        multiplier = self._null_precision @ value
        return Solution(float(multiplier @ value), mass, multiplier, self._null_precision)

    @cached_property
    def _null_precision(self) -> Array:
        """The inverse variance of the constrained sums, were the atoms independent."""
        mass, weight = self.likelihood.mass, self.likelihood.weight
        spread = self.quantile * (1 - self.quantile) * mass**2 / weight
        return positive_inverse((self.rise.T * spread) @ self.rise)

    def smoothed_minimum(self, bandwidth: Array, start: Array, free: Array) -> tuple[float, Array]:
        """Minimise the smoothed ratio along the columns of `free`; return it and its place.

        Each step becomes a normal curve, with one `bandwidth` an atom. The columns of `free`
        should be about one standard error long.
        """
        origin = np.clip((self.Z @ start - self.log_time) / bandwidth, -1e100, 1e100)
        if not free.size:
            return self.solve(ndtr(origin)).statistic, start
        design = free.T @ self.Z.T / bandwidth
        masses: list[Array | None] = [None]

        def objective(shift: Array) -> tuple[float, Array, Array]:
            distance = origin + shift @ design
            found = self.solve(ndtr(distance), masses[0])
            masses[0] = found.mass
            density = found.mass * np.exp(-0.5 * distance**2) / np.sqrt(2 * np.pi)
            slope = (design * density) @ self.rise
            bend = (design * (density * distance * (self.rise @ found.multiplier))) @ design.T
            information = slope @ found.precision @ slope.T - bend + _RIDGE * np.eye(len(shift))
            return -found.statistic, -2 * slope @ found.multiplier, 2 * information

        best = maximize(
            objective, np.zeros(free.shape[1]), tolerance=_ACCURACY, max_iterations=_MOST_STEPS
        )
        return -best.value, start + free @ best.point
