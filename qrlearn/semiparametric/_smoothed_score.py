"""The smoothed score test: the default inference of the estimating-equation regressions."""

import numpy as np
from scipy.linalg import null_space

from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._numerics.risk import scale_rows
from qrlearn._numerics.smoothing import Sandwich, SmoothedEquation
from qrlearn._numerics.survivor_equation import SurvivorEquation
from qrlearn._utils import Array

_BANDWIDTH = 0.4  # in standard errors: wider gains little power, and biases extreme quantiles


class SmoothedScore(Statistic):
    """Fit the null model, and test the part of the estimating function that it leaves over.

    The variance is taken under the null, so no density enters the statistic at first order.
    The survivor equation is smoothed as the event equation plus its offset at the estimate.
    """

    tolerance = 1e-5

    def __init__(self, sandwich: Sandwich) -> None:
        self.sandwich = sandwich
        self.estimate, self.covariance = sandwich.beta, sandwich.covariance
        equation, c = sandwich.equation, sandwich.equation.cohort
        below = equation.below(sandwich.fit)
        offset, self.offset_influence = np.zeros(len(self.estimate)), None
        if isinstance(equation, SurvivorEquation):
            offset = equation.offset(self.estimate)
            by_events = equation.event_influence(below, c.Z)
            self.offset_influence = equation.influence(self.estimate, c.Z) - by_events
        bandwidth = _BANDWIDTH * sandwich.even_errors
        self.smoothed = SmoothedEquation(
            sandwich, np.maximum(bandwidth, sandwich.least_bandwidth), offset
        )
        self.root = self.smoothed.solve(self.estimate)
        early = c.weight * equation.jump * below
        self.skew = (early @ equation.jump) / max(early.sum(), 1e-300) - 2 * c.quantile

    def profile(self, quantities: Quantities, values: Array) -> float:
        contrast, values = unit_rows(quantities.jacobian(self.estimate), values)
        beta, widen = self.null_fit(contrast, values)
        return min(self._score(contrast, beta, widen), self.ceiling(contrast, values))

    def ceiling(self, contrast: Array, values: Array) -> float:
        """Bound a statistic, so that the estimate is always accepted.

        With rounded times the estimate sits on a tie, to one side of the smoothed root. All
        values between the two, and within about half a standard error of them, stay inside.
        """
        precision = np.linalg.pinv(contrast @ self.covariance @ contrast.T, hermitian=True)
        gap, apart = values - contrast @ self.root, contrast @ (self.estimate - self.root)
        along = np.clip(gap @ precision @ apart / (apart @ precision @ apart + 1e-300), 0, 1)
        return float(16 * (gap - along * apart) @ precision @ (gap - along * apart))

    def null_fit(self, contrast: Array, values: Array) -> tuple[Array, float]:
        """Solve the smoothed equation under ``contrast @ beta == values``.

        Far from the estimate the bandwidth grows, by the factor that is returned as well.
        """
        gap, spread = values - contrast @ self.root, self.covariance @ contrast.T
        pull = np.linalg.lstsq(contrast @ spread, gap, rcond=1e-14)[0]
        widen = max(1.0, np.sqrt(max(gap @ pull, 0.0)) / 4)
        return self.smoothed.solve(self.root + spread @ pull, null_space(contrast), widen), widen

    def _score(self, contrast: Array, beta: Array, widen: float) -> float:
        equation, c = self.sandwich.equation, self.sandwich.equation.cohort
        directions = self.sandwich.inverse_slope @ contrast.T
        columns = c.Z @ directions
        below = np.zeros(len(columns))
        below[self.smoothed.rows] = self.smoothed.below(beta, widen)
        score = self.smoothed.value(below[self.smoothed.rows]) @ directions

        influence = equation.event_influence(below, columns)
        if self.offset_influence is not None:
            influence += self.offset_influence @ directions
        design = scale_rows(c.kept_weight, columns).T @ columns
        # Fitting the other parameters shrinks each residual, by its leverage among them.
        tested = ((columns @ np.linalg.pinv(design, hermitian=True)) * columns).sum(axis=1)
        nuisance = np.clip((c.leverage - tested) * c.kept, 0.0, 0.5)
        weight = c.weight / (1 - nuisance)
        # A squared residual moves with the residual, whose mean is 0 under the null. Taking
        # that part out turns a Wald-like variance into one like Wilson's.
        drift = self.skew * (equation.jump * below - equation.level)
        variance = (influence.T * weight) @ influence - (columns.T * (weight * drift)) @ columns

        # No variance can be far below that of uncensored data.
        scale, axes = np.linalg.eigh(design * c.quantile * (1 - c.quantile))
        whiten = axes / np.sqrt(np.maximum(scale, 1e-14 * scale[-1]))
        ratios, axes = np.linalg.eigh(whiten.T @ variance @ whiten)
        return float((score @ whiten @ axes) ** 2 @ (1 / np.maximum(ratios, 0.5)))


def unit_rows(contrast: Array, values: Array) -> tuple[Array, Array]:
    """Rescale a linear hypothesis so that the covariates' units drop out of it."""
    length = np.linalg.norm(contrast, axis=1)
    return contrast / length[:, None], values / length
