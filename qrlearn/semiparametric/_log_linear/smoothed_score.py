"""The smoothed score test: the default inference of the estimating-equation regressions."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import null_space

from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic, critical_value
from qrlearn._inference.variance import design_effect, stacked_covariance
from qrlearn._optimize.stacked import inner, stacks, times
from qrlearn._parallel import Workers
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.null_score import NEAR, NullScores, TestedEquation
from qrlearn.semiparametric._log_linear.sandwich import Sandwich
from qrlearn.semiparametric._log_linear.score_ends import EndFinder

_LEAST_VARIANCE = 0.5  # of the variance without censoring, which the truth cannot be far below
# The bound on a statistic rises this many times as fast as Wald's, and so accepts half a standard
# error at 95%. Between the estimate and the root it is at most that of half a standard error.
_STEEPNESS, _BETWEEN = 16.0, 0.25
# The free parameters are held near the estimate as if by this many rows in each group, so that a
# null fit exists even where the events run out. The score does not depend on them at first order.
_SPRING_ROWS = 1.0
_BLOCK_CELLS = 2**19  # tested values times rows at once: with fewer, threads wait for each other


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
    def _equation(self) -> TestedEquation:
        return TestedEquation(self.sandwich)

    @cached_property
    def _spring(self) -> Array:
        pilot = self.sandwich.equation.cohort.pilot
        if pilot is None:
            return np.zeros_like(self.covariance)
        return _SPRING_ROWS * self.sandwich.density * pilot.one_row

    @cached_property
    def root(self) -> Array:
        """The root of the smoothed equation, without the pull towards the pilot."""
        return self._equation.smoothed.solve(self.estimate, spring=self._spring, near=True)

    @cached_property
    def _last(self) -> "_Contrast | None":
        """An interval or a grid tests one contrast many times, so `_prepared` keeps it here."""
        return None

    def _prepared(self, contrast: Array) -> "_Contrast":
        last = self._last
        if last is None or not np.array_equal(last.contrast, contrast):
            last = self._last = _Contrast(self.sandwich, contrast.copy())
        return last

    def profile(self, quantities: Quantities, values: Array) -> float:
        return float(self._profile_block(quantities, values[None])[0])

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        size = self.stack_size(len(quantities)) or 1
        blocks = [points[rows] for rows in stacks(len(points), size)]
        return np.concatenate([self._profile_block(quantities, block) for block in blocks])

    def stack_size(self, n_tested: int) -> int | None:
        if self.sandwich.equation.cohort.pilot is None:  # its null fits need not exist
            return None
        return max(_BLOCK_CELLS // (n_tested * len(self.sandwich.fit)), 1)

    def _profile_block(self, quantities: Quantities, points: Array) -> Array:
        contrast, points = unit_rows(quantities.jacobian(self.estimate), points)
        prepared, (starts, widen) = self._prepared(contrast), self._starts(contrast, points)
        springs = self._spring / widen[:, None, None]
        betas = self._equation.smoothed.solve_each(starts, prepared.free, widen, springs)
        nulls = self._equation.scores(contrast[None].repeat(len(points), 0), betas, widen[:, None])
        statistics = (self._quadratic if prepared.rests_on_pilot else self._calibrate)(nulls)
        if len(contrast) > 1 or self.sandwich.equation.cohort.pilot is None:
            return np.minimum(statistics, self.ceiling(contrast, points))
        # The estimate is pulled off the root. Whatever lies between the two is accepted, which
        # opens the interval if the root lies beyond follow-up.
        return np.where(inner(nulls.score, points - contrast @ self.estimate) > 0, statistics, 0.0)

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        """Find the ordinary intervals in blocks, and search for the others one at a time."""
        if (size := self.stack_size(2)) is None:
            return super().intervals(quantities, level, workers)
        contrasts = quantities.jacobian(self.estimate)
        blocks = [contrasts[rows] for rows in stacks(len(contrasts), size)]
        task = partial(self._ordinary_intervals, level)
        found = workers.map(task, blocks, "Intervals", prefer="threads")
        ends = np.concatenate([np.empty((0, 2)), *found])
        if len(left := np.flatnonzero(np.isnan(ends).any(axis=1))):
            ends[left] = super().intervals(quantities.take(left), level, workers)
        return ends

    def _ordinary_intervals(self, level: float, contrasts: Array) -> Array:
        """Return the ends at which `profile` is the score statistic itself; nan for the others."""
        ends, critical = np.full((len(contrasts), 2), np.nan), critical_value(level)
        errors = np.sqrt(np.maximum(inner(contrasts @ self.covariance, contrasts), 0.0))
        rows = np.flatnonzero((errors > 0) & ~self.sandwich.rests_on_pilot(contrasts))
        if not len(rows) or critical >= NEAR**2:
            return ends
        contrasts, sides = contrasts[rows] / errors[rows, None], np.array([-1.0, 1.0])
        targets = np.tile(sides, len(rows)) * np.sqrt(critical)
        found = self._finder.ends(self._signed_root, contrasts.repeat(2, axis=0), targets)
        found = found.reshape(-1, 2)
        from_root, from_estimate = (
            sides * (found - (contrasts @ beta)[:, None]) for beta in (self.root, self.estimate)
        )
        is_ordinary = (from_estimate > 0) & (from_root <= NEAR)
        ends[rows] = np.where(is_ordinary, found * errors[rows, None], np.nan)
        return ends

    @cached_property
    def _finder(self) -> EndFinder:
        return EndFinder(self._equation, self.root, self._spring)

    def _signed_root(self, nulls: NullScores) -> Array:
        return np.copysign(np.sqrt(self._calibrate(nulls)), nulls.score[:, 0])

    def _calibrate(self, nulls: NullScores) -> Array:
        """Turn the scores into chi-squared statistics."""
        return self._quadratic(nulls)

    def _quadratic(self, nulls: NullScores) -> Array:
        sampling = self.sandwich.equation.cohort.sampling
        influence = nulls.inflation * nulls.influence
        # The trend and the floor are those of independent rows, and so take the design effect.
        effect = np.array([[design_effect(terms.T, sampling)] for terms in influence])
        variance = stacked_covariance(influence, sampling) - effect[..., None] * nulls.trend
        ratios, axes = np.linalg.eigh(variance)
        along = times(axes.swapaxes(1, 2), nulls.score)
        return inner(along, along / np.maximum(ratios, effect * _LEAST_VARIANCE))

    def ceiling(self, contrast: Array, values: Array) -> Any:
        """Bound a statistic, at one point or several, so that the estimate is always accepted.

        With rounded times the estimate sits on a tie, to one side of the smoothed root. All
        values between the two, and within about half a standard error of them, stay inside.
        """
        precision = self._prepared(contrast).precision
        gap, apart = values - contrast @ self.root, contrast @ (self.estimate - self.root)
        along = gap @ precision @ apart / (apart @ precision @ apart + 1e-300)
        off = gap - np.multiply.outer(np.clip(along, 0.0, 1.0), apart)
        beside, wald = (_STEEPNESS * inner(part @ precision, part) for part in (off, gap - apart))
        return beside + np.minimum(wald, _BETWEEN)

    def hold_estimate(self, statistics: Array, quantities: Quantities, points: Array) -> Array:
        """Bound an unsmoothed test, so that it accepts an estimate that the pilot has moved."""
        if self.sandwich.equation.cohort.pilot is None:
            return statistics
        contrast, values = unit_rows(quantities.jacobian(self.estimate), points)
        if self.sandwich.rests_on_pilot(contrast).any():
            return self.profile_many(quantities, points)
        return np.minimum(statistics, self.ceiling(contrast, values))

    def null_fit(self, contrast: Array, values: Array, *, near: bool = False) -> Array:
        """Solve the smoothed equation under ``contrast @ beta == values``."""
        (start,), (widen,) = self._starts(contrast, values[None])
        free, spring = self._prepared(contrast).free, self._spring / widen
        return self._equation.smoothed.solve(start, free, widen, spring, near=near)

    def _starts(self, contrast: Array, points: Array) -> tuple[Array, Array]:
        """Return a start for the null fit at each point, and the factor on its bandwidth.

        Far from the estimate the bandwidth grows, and the spring slackens by as much.
        """
        prepared, gaps = self._prepared(contrast), points - contrast @ self.root
        widen = np.sqrt(np.maximum(inner(gaps @ prepared.precision, gaps) / NEAR**2, 1.0))
        return self.root + gaps @ prepared.follow.T, widen


class _Contrast:
    """What testing ``contrast @ beta`` needs, whatever the hypothesised values are."""

    def __init__(self, sandwich: Sandwich, contrast: Array) -> None:
        self.contrast, self.free = contrast, null_space(contrast)
        self.rests_on_pilot = bool(sandwich.rests_on_pilot(contrast).all())
        spread = sandwich.covariance @ contrast.T
        self.precision = np.linalg.pinv(contrast @ spread, hermitian=True)
        # How beta follows the tested values. The correction undoes rounding in the precision.
        follow = spread @ self.precision
        self.follow = follow + np.linalg.pinv(contrast) @ (
            np.eye(len(contrast)) - contrast @ follow
        )


def unit_rows(contrast: Array, values: Array) -> tuple[Array, Array]:
    """Rescale a linear hypothesis so that the covariates' units drop out of it."""
    length = np.linalg.norm(contrast, axis=1)
    return contrast / length[:, None], values / length
