"""The smoothed score test: the default inference of the estimating-equation regressions."""

from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.variance import influence_covariance
from qrlearn._survival.risk import gram, scale_rows
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.jung_jeong_equation import JungJeongEquation
from qrlearn.semiparametric._log_linear.smoothing import Sandwich, SmoothedEquation

_BANDWIDTH = 0.4  # in standard errors: wider gains little power, and biases extreme quantiles


class SmoothedScore(Statistic):
    """Fit the null model, and test the part of the estimating function that it leaves over.

    The variance is taken under the null, so no density enters the statistic at first order.
    The Jung-Jeong equation is smoothed as the IPCW equation plus its offset at the estimate.
    """

    tolerance = 1e-5

    def __init__(self, sandwich: Sandwich) -> None:
        self.sandwich = sandwich
        self.estimate, self.covariance = sandwich.beta, sandwich.covariance
        equation, c = sandwich.equation, sandwich.equation.cohort
        below = equation.below(sandwich.fit)
        offset, self.offset_influence = np.zeros(len(self.estimate)), None
        if isinstance(equation, JungJeongEquation):
            offset = equation.offset(self.estimate)
            by_events = equation.event_influence(below, c.Z)
            self.offset_influence = equation.influence(self.estimate, c.Z) - by_events
        bandwidth = _BANDWIDTH * sandwich.even_errors
        self.smoothed = SmoothedEquation(
            sandwich, np.maximum(bandwidth, sandwich.least_bandwidth), offset
        )
        self.root = self.smoothed.solve(self.estimate, near=True)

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
        beta, widen = self.null_fit(contrast, values)
        return min(self._score(contrast, beta, widen), self.ceiling(contrast, values))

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
        return float(16 * off @ precision @ off + min(16 * wald, 0.25))

    def null_fit(
        self, contrast: Array, values: Array, *, near: bool = False
    ) -> tuple[Array, float]:
        """Solve the smoothed equation under ``contrast @ beta == values``.

        Far from the estimate the bandwidth grows, by the factor that is returned as well.
        """
        prepared, gap = self._prepared(contrast), values - contrast @ self.root
        widen = max(1.0, np.sqrt(max(gap @ prepared.precision @ gap, 0.0)) / 4)
        start = self.root + prepared.follow @ gap
        return self.smoothed.solve(start, prepared.free, widen, near=near), widen

    def _score(self, contrast: Array, beta: Array, widen: float) -> float:
        equation = self.sandwich.equation
        directions, columns, weight, inflation, offset_influence = self._prepared(
            contrast
        ).projection
        below = np.zeros(len(columns))
        below[self.smoothed.rows] = smooth = self.smoothed.below(beta, widen)
        score = self.smoothed.value(smooth) @ directions
        influence = equation.event_influence(below, columns) + offset_influence
        # A squared residual moves with the residual, whose mean is 0 under the null. Taking
        # that part out turns a Wald-like variance into one like Wilson's.
        # The slope is set by the typical jump, among the rows that the hypothesis is about.
        counted = equation.jump * below
        early = weight * np.einsum("ij,ij->i", columns, columns) * counted
        jump = (early @ equation.jump + 1e-12) / (early.sum() + 1e-12)
        trend = (jump - 2 * equation.cohort.quantile) * (counted - equation.level)
        variance = influence_covariance(scale_rows(inflation, influence), equation.cohort.sampling)
        variance -= (columns.T * (weight * trend)) @ columns
        # It is relative to that of uncensored data, and cannot truly be far below it.
        ratios, axes = np.linalg.eigh(variance)
        return float((score @ axes) ** 2 @ (1 / np.maximum(ratios, 0.5)))


class _Contrast:
    """What testing ``contrast @ beta`` needs, whatever the hypothesised values are."""

    def __init__(self, test: SmoothedScore, contrast: Array) -> None:
        self.contrast, self.sandwich = contrast, test.sandwich
        self.offset_influence = test.offset_influence
        self.free = null_space(contrast)
        spread = test.covariance @ contrast.T
        self.precision = np.linalg.pinv(contrast @ spread, hermitian=True)
        # How beta follows the tested values. The correction undoes rounding in the precision.
        follow = spread @ self.precision
        self.follow = follow + np.linalg.pinv(contrast) @ (
            np.eye(len(contrast)) - contrast @ follow
        )

    @cached_property
    def projection(self) -> tuple[Array, Array, Array, Array, Array | float]:
        """The part of the estimating function that the free parameters cannot move.

        This gives its directions, scaled to a variance of 1 in uncensored data; the design
        along them; each row's weight and the factor on its influence, which both allow for its
        leverage; and the offset's influence.
        """
        c = self.sandwich.equation.cohort
        directions = self.sandwich.inverse_slope @ self.contrast.T
        scale, axes = np.linalg.eigh(gram(c.Z @ directions, c.kept_weight))
        directions = directions @ axes / np.sqrt(np.maximum(scale, 1e-14 * scale[-1]))
        # Fitting the free parameters shrinks each residual, by its leverage among them.
        leverage = (c.leverage - ((c.Z @ directions) ** 2).sum(axis=1)) * c.kept
        left = 1 - np.clip(leverage, 0.0, 0.5)
        directions /= np.sqrt(c.quantile * (1 - c.quantile))
        offset = 0.0 if self.offset_influence is None else self.offset_influence @ directions
        return directions, c.Z @ directions, c.weight / left, 1 / np.sqrt(left), offset


def unit_rows(contrast: Array, values: Array) -> tuple[Array, Array]:
    """Rescale a linear hypothesis so that the covariates' units drop out of it."""
    length = np.linalg.norm(contrast, axis=1)
    return contrast / length[:, None], values / length
