"""The estimating equation of the mean: the pseudo-outcomes' residuals, summed over the ages.

At each age the sum of ``weight * (1, z) * (Y - mean)`` is 0, with the age's own intercept and
common slopes. That is least squares for the identity link, and quasi-Poisson for the log.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._inference.variance import cluster_totals, influence_covariance
from qrlearn._optimize.newton import maximize
from qrlearn._survival.risk import gram, scale_rows
from qrlearn._utils import Array
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.semiparametric._mean.pseudo_outcomes import PseudoOutcomes

_MOST_LEVERAGE = 0.75  # a subject who alone sets a coefficient has no residual to inflate
_NO_RESIDUAL = 1e-14  # of the horizon's square: a fit this exact shows nothing of the variance
_SINGULAR = 1e-10  # the least eigenvalue of the information, over the largest


@dataclass(frozen=True)
class Age:
    """The survivors at one age, cut at its horizon. Their `rows` index the equation's."""

    survivors: Sample
    horizon: float
    sets_slopes: bool
    """False for an age that only borrows the slopes of the others."""


class MeanEquation:
    """A solved equation. `estimate` has the intercepts and then the slopes.

    `sample` has one row for each that is used at some age, and its X is standardised.
    """

    def __init__(self, sample: Sample, ages: list[Age], log_link: bool) -> None:
        self.sample, self.ages, self.log_link = sample, ages, log_link
        self.outcomes = [PseudoOutcomes(age.survivors, age.horizon) for age in ages]
        self._response = [outcomes.moment() for outcomes in self.outcomes]
        self.estimate = self._solve()

    def reweighted(self, weight: Array) -> Array:
        """Return the estimate under other weights."""
        ages = [
            replace(age, survivors=age.survivors.replace(weight=weight[age.survivors.rows]))
            for age in self.ages
        ]
        return MeanEquation(self.sample, ages, self.log_link).estimate

    @property
    def _is_intercept(self) -> Array:
        return np.arange(len(self.ages) + self.sample.X.shape[1]) < len(self.ages)

    def _design(self, *numbers: int) -> Array:
        """Stack the survivors at some ages, each with the column of its own intercept."""
        parts = [self.ages[number].survivors.X for number in numbers]
        bounds = np.cumsum([len(X) for X in parts])
        design = np.zeros((bounds[-1], len(self._is_intercept)), order="F")
        for number, X, own in zip(numbers, parts, np.split(design, bounds[:-1]), strict=True):
            own[:, number], own[:, len(self.ages) :] = 1.0, X
        return design

    def _mean_and_slope(self, linear: Array) -> tuple[Array, Array]:
        return (np.exp(linear),) * 2 if self.log_link else (linear, np.ones(len(linear)))

    def _solve(self) -> Array:
        unit = max(np.average(a.survivors.time, weights=a.survivors.weight) for a in self.ages)
        estimate, numbers = np.zeros(len(self._is_intercept)), np.arange(len(self.ages))
        shared = np.array([age.sets_slopes for age in self.ages])
        free = np.r_[shared, np.ones(self.sample.X.shape[1], bool)]
        estimate[free] = self._maximize(numbers[shared], free, estimate, unit)
        if not shared.all():
            estimate[~free] = self._maximize(numbers[~shared], ~free, estimate, unit)
        return estimate + np.log(unit) * self._is_intercept if self.log_link else estimate * unit

    def _maximize(self, numbers: Array, free: Array, fixed: Array, unit: float) -> Array:
        """Maximise the quasi-likelihood of some ages over some parameters, with times in `unit`."""
        design = self._design(*numbers)
        design, offset = design if free.all() else design[:, free], design @ fixed
        response = np.concatenate([self._response[number] for number in numbers]) / unit
        weight = np.concatenate([self.ages[number].survivors.weight for number in numbers])
        weight = weight / weight.sum()

        def objective(point: Array) -> tuple[float, Array, Array]:
            linear = offset + design @ point
            mean, slope = self._mean_and_slope(linear)
            value = weight @ (response * linear - (mean if self.log_link else linear**2 / 2))
            return value, (weight * (response - mean)) @ design, gram(design, weight * slope)

        optimum = maximize(objective, np.zeros(design.shape[1]), tolerance=1e-13)
        if optimum.divergence is not None and self.log_link:
            raise NotIdentifiedError(
                "The log link has no finite fit: in some group the weighted events leave no time "
                "to live. Use fewer covariates, a shorter horizon or link='identity'."
            )
        spread = np.linalg.eigvalsh(gram(design, weight))
        if spread[0] < _SINGULAR * spread[-1]:
            raise NotIdentifiedError(
                "Some columns of X vary only with the age, which has its own intercepts. Drop them."
            )
        return optimum.point

    def _parts(self) -> Iterator[tuple[PseudoOutcomes, Array, Array, Array]]:
        """Yield each age's outcomes, residuals, their multipliers, and its means' gradients."""
        for number, (age, outcomes) in enumerate(zip(self.ages, self.outcomes, strict=True)):
            design = self._design(number)
            mean, slope = self._mean_and_slope(design @ self.estimate)
            columns = design if age.sets_slopes else design * self._is_intercept
            yield outcomes, self._response[number] - mean, columns, scale_rows(slope, design)

    def _inverse_jacobian(self) -> Array:
        terms = (
            scale_rows(outcomes.rows.weight, columns).T @ gradient
            for outcomes, _, columns, gradient in self._parts()
        )
        return np.linalg.inv(sum(terms))

    def influence(self, inflation: Array | None = None) -> Array:
        """Return the derivatives of `estimate` by the weight of each row of `sample`.

        `inflation` has a factor for each row's residuals.
        """
        total = np.zeros((len(self.sample), len(self.estimate)))
        for outcomes, residual, columns, _ in self._parts():
            rows = outcomes.rows.rows
            residual = residual if inflation is None else residual * inflation[rows]
            total[rows] += scale_rows(residual, columns) + outcomes.influence(columns)
        return total @ self._inverse_jacobian().T

    def covariance(self) -> Array:
        """Return the sandwich covariance, with two allowances for a subject's leverage.

        Its squared residuals get back what the fit took from them. It also borrows that share of
        the pooled variance, so that a group of one, or one without events, does not seem certain.
        """
        inverse, size = self._inverse_jacobian(), len(self.estimate)
        leverage, borrowed = np.zeros(len(self.sample)), np.zeros((size, size))
        for age, part in zip(self.ages, self._parts(), strict=True):
            (outcomes, residual, columns, gradient), rows = part, age.survivors
            own = np.maximum(np.einsum("ij,ij->i", gradient @ inverse, columns), 0.0)
            if rows.cluster is not None:  # a cluster pulls on the fit as a whole
                own = cluster_totals(own, rows.sampling)[rows.cluster]
            leverage[rows.rows] += own * age.sets_slopes
            pooled = np.average(residual**2, weights=rows.weight)
            if pooled < _NO_RESIDUAL * outcomes.horizon**2:
                return np.full((size, size), np.inf)
            borrowed += pooled * gram(columns, rows.weight * own)
        influence = self.influence((1 - np.minimum(leverage, _MOST_LEVERAGE)) ** -0.5)
        sandwich = influence_covariance(influence, self.sample.sampling)
        return sandwich + inverse @ borrowed @ inverse.T
