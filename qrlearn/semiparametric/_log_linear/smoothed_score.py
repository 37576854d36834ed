"""The smoothed score test: the default inference of the estimating-equation regressions."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr

from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.variance import cluster_totals, design_effect, influence_covariance
from qrlearn._optimize.newton import positive_inverse
from qrlearn._survival.risk import gram, scale_rows
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.sandwich import Sandwich
from qrlearn.semiparametric._log_linear.smoothing import SmoothedEquation

_BANDWIDTH = 0.4  # in standard errors: wider gains little power, and biases extreme quantiles
_NEAR = (
    4.0  # standard errors: beyond them the bandwidth grows, which keeps Newton's method on track
)
_LEAST_VARIANCE = 0.5  # of the variance without censoring, which the truth cannot be far below
_MOST_LEVERAGE = 0.5  # so that no row's variance is more than doubled
# The bound on a statistic rises this many times as fast as Wald's, and so accepts half a standard
# error at 95%. Between the estimate and the root it is at most that of half a standard error.
_STEEPNESS, _BETWEEN = 16.0, 0.25


class NullScore(NamedTuple):
    """The tested part of the estimating function under a null, on the scale of uncensored data."""

    directions: Array
    score: Array
    influence: Array
    """Each row's term in it."""
    inflation: Array
    """The factor that undoes the shrinking of a row's term by the free parameters."""
    trend: Array
    """What Wilson's correction takes off its variance."""


class SmoothedScore(Statistic):
    """Fit the null model, and test the part of the estimating function that it leaves over.

    The variance is taken under the null, so no density enters the statistic at first order. The
    pull towards the pilot does not enter it at all. A row counts if the estimate or the null puts
    its quantile within reach, so a group that outlasts follow-up rules out the short quantiles.
    """

    tolerance = 1e-5
    allows_for_leverage = True

    def __init__(self, sandwich: Sandwich) -> None:
        self.sandwich = sandwich
        self.estimate, self.covariance = sandwich.beta, sandwich.covariance

    @cached_property
    def _bandwidth(self) -> Array:
        return np.maximum(_BANDWIDTH * self.sandwich.even_errors, self.sandwich.least_bandwidth)

    @cached_property
    def _steady_part(self) -> Any:
        return self.sandwich.equation.steady_part(self.sandwich.fit)

    @cached_property
    def steady_influence(self) -> Array:
        """The part of the rows' influence that is taken at the estimate."""
        equation = self.sandwich.equation
        return equation.steady_influence(self.sandwich.fit, equation.cohort.Z)

    @cached_property
    def smoothed(self) -> SmoothedEquation:
        """The equation that the null models solve."""
        s = self.sandwich
        return SmoothedEquation(s.equation, self._bandwidth, s.slope, s.scale, self._steady_part)

    @cached_property
    def root(self) -> Array:
        """Its root, which the data alone would give."""
        return self.smoothed.solve(self.estimate, near=True)

    @cached_property
    def _last(self) -> "_Contrast | None":
        """An interval or a grid tests one contrast many times, so `_prepared` keeps it here."""
        return None

    def _prepared(self, contrast: Array) -> "_Contrast":
        last = self._last
        if last is None or not np.array_equal(last.contrast, contrast):
            last = self._last = _Contrast(self, contrast.copy())
        return last

    def profile(self, quantities: Quantities, values: Array) -> float:
        contrast, values = unit_rows(quantities.jacobian(self.estimate), values)
        null = self._null_score(contrast, values)
        rests_on_pilot = self._prepared(contrast).rests_on_pilot
        statistic = self._quadratic(null) if rests_on_pilot else self._calibrate(null)
        if len(values) > 1 or self.sandwich.equation.cohort.pilot is None:
            return min(statistic, self.ceiling(contrast, values))
        # The estimate is pulled off the root. Whatever lies between the two is accepted, which
        # opens the interval if the root lies beyond follow-up.
        excess = (contrast @ null.directions) * null.score
        return statistic if (excess * (values - contrast @ self.estimate)).item() > 0 else 0.0

    def _calibrate(self, null: NullScore) -> float:
        """Turn the score into a chi-squared statistic."""
        return self._quadratic(null)

    def _quadratic(self, null: NullScore) -> float:
        sampling = self.sandwich.equation.cohort.sampling
        influence = scale_rows(null.inflation, null.influence)
        # The trend and the floor are those of independent rows, and so take the design effect.
        effect = design_effect(influence, sampling)
        variance = influence_covariance(influence, sampling)
        ratios, axes = np.linalg.eigh(variance - effect * null.trend)
        return float((null.score @ axes) ** 2 @ (1 / np.maximum(ratios, effect * _LEAST_VARIANCE)))

    def ceiling(self, contrast: Array, values: Array) -> float:
        """Bound a statistic, so that the estimate is always accepted.

        With rounded times the estimate sits on a tie, to one side of the smoothed root. All
        values between the two, and within about half a standard error of them, stay inside.
        """
        precision = self._prepared(contrast).precision
        gap, apart = values - contrast @ self.root, contrast @ (self.estimate - self.root)
        along = gap @ precision @ apart / (apart @ precision @ apart + 1e-300)
        off = gap - min(max(along, 0.0), 1.0) * apart
        wald = (gap - apart) @ precision @ (gap - apart)
        return float(_STEEPNESS * off @ precision @ off + min(_STEEPNESS * wald, _BETWEEN))

    def hold_estimate(self, statistics: Array, quantities: Quantities, points: Array) -> Array:
        """Bound an unsmoothed test, so that it accepts an estimate that the pilot has moved."""
        if self.sandwich.equation.cohort.pilot is None:
            return statistics
        contrast, values = unit_rows(quantities.jacobian(self.estimate), points)
        if self.sandwich.rests_on_pilot(contrast).any():
            return self.profile_many(quantities, points)
        return np.minimum(statistics, [self.ceiling(contrast, point) for point in values])

    def null_fit(
        self, contrast: Array, values: Array, *, near: bool = False
    ) -> tuple[Array, float]:
        """Solve the smoothed equation under ``contrast @ beta == values``.

        Far from the estimate the bandwidth grows, by the factor that is returned as well.
        """
        prepared, gap = self._prepared(contrast), values - contrast @ self.root
        widen = max(1.0, np.sqrt(max(gap @ prepared.precision @ gap, 0.0)) / _NEAR)
        start = self.root + prepared.follow @ gap
        return self.smoothed.solve(start, prepared.free, widen, near=near), widen

    def _null_score(self, contrast: Array, values: Array) -> NullScore:
        equation, c = self.sandwich.equation, self.sandwich.equation.cohort
        prepared, (beta, widen) = self._prepared(contrast), self.null_fit(contrast, values)
        fit, projection = c.Z @ beta, prepared.projection
        if c.pilot is not None and ((kept := c.kept_at(fit)) > c.kept).any():
            projection = prepared.project(np.maximum(kept, c.kept))
        directions, columns, inflation, steady_score, steady_influence = projection
        below = ndtr((fit - c.log_time) / (widen * self._bandwidth))
        counted, continuous = equation.jump * below, equation.continuous_part(fit)
        residuals = counted - equation.level + continuous
        influence = equation.event_influence(below, columns, continuous) + steady_influence

        # A squared residual moves with the residual, whose mean is 0 under the null. Taking
        # that part out turns a Wald-like variance into one like Wilson's.
        # The slope is set by the typical jump, among the rows that the hypothesis is about.
        weight = c.weight * inflation**2
        early = weight * np.einsum("ij,ij->i", columns, columns) * counted
        jump = (early @ equation.jump + 1e-12) / (early.sum() + 1e-12)
        trend = (jump - 2 * c.quantile) * gram(columns, weight * residuals)
        score = (c.weight * residuals) @ columns + steady_score
        return NullScore(directions, score, influence, inflation, trend)


class _Projection(NamedTuple):
    """The part of the estimating function that the free parameters cannot move."""

    directions: Array
    """Scaled to a variance of 1 in uncensored data."""
    columns: Array
    """The design along them, times each row's factor."""
    inflation: Array
    steady_score: Array
    steady_influence: Array


class _Contrast:
    """What testing ``contrast @ beta`` needs, whatever the hypothesised values are."""

    def __init__(self, test: SmoothedScore, contrast: Array) -> None:
        self.contrast, self.sandwich = contrast, test.sandwich
        self.steady_part, self.steady_influence = test._steady_part, test.steady_influence
        self.rests_on_pilot = bool(test.sandwich.rests_on_pilot(contrast).all())
        self.free = null_space(contrast)
        spread = test.covariance @ contrast.T
        self.precision = np.linalg.pinv(contrast @ spread, hermitian=True)
        # How beta follows the tested values. The correction undoes rounding in the precision.
        follow = spread @ self.precision
        self.follow = follow + np.linalg.pinv(contrast) @ (
            np.eye(len(contrast)) - contrast @ follow
        )

    @cached_property
    def projection(self) -> _Projection:
        """That of the estimate's own rows."""
        return self.project(self.sandwich.equation.cohort.kept)

    def project(self, kept: Array) -> _Projection:
        """Return the projection under other factors, of which none is below the estimate's."""
        sandwich, c = self.sandwich, self.sandwich.equation.cohort
        slope = sandwich.slope + sandwich.density * gram(c.Z, c.weight * (kept - c.kept))
        directions = positive_inverse(slope) @ self.contrast.T
        uncensored = gram(c.Z @ directions, c.weight * kept**2)
        scale, axes = np.linalg.eigh(uncensored + directions.T @ c.trace @ directions)
        directions = directions @ axes / np.sqrt(np.maximum(scale, 1e-14 * scale[-1]))
        directions /= np.sqrt(c.quantile * (1 - c.quantile))
        design = c.Z @ directions
        steady = self.steady_influence @ directions
        score = (c.kept_weight * self.steady_part) @ design
        return _Projection(directions, scale_rows(kept, design), self._inflation, score, steady)

    @cached_property
    def _inflation(self) -> Array:
        """Fitting the free parameters shrinks each residual, by its leverage among them."""
        c = self.sandwich.equation.cohort
        directions = self.sandwich.inverse_slope @ self.contrast.T
        spread = directions.T @ (gram(c.Z, c.kept_weight) + c.trace) @ directions
        free = c.inverse_gram - directions @ positive_inverse(spread) @ directions.T
        leverage = np.einsum("ij,ij->i", c.Z @ free, c.Z) * c.kept
        if c.sampling.cluster is not None:  # a cluster pulls on the fit as a whole
            leverage = cluster_totals(leverage, c.sampling)[c.sampling.cluster]
        return 1 / np.sqrt(1 - np.clip(leverage, 0.0, _MOST_LEVERAGE))


def unit_rows(contrast: Array, values: Array) -> tuple[Array, Array]:
    """Rescale a linear hypothesis so that the covariates' units drop out of it."""
    length = np.linalg.norm(contrast, axis=1)
    return contrast / length[:, None], values / length
