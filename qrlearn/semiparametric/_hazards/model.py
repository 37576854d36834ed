"""A fitted proportional-hazards model: its curves, their quantiles and their sampling error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrlearn._data.sample import Sampling
from qrlearn._inference.variance import influence_covariance
from qrlearn._optimize.newton import Optimum, positive_inverse
from qrlearn._survival.curve import TOUCH
from qrlearn._survival.partial_likelihood import PartialLikelihood, fit_partial_likelihood
from qrlearn._survival.risk import RiskTable, running_sum, scale_rows
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._hazards.subdistribution import SubdistributionTable

_FLAT = 1e-7  # of the information that a standardised covariate usually gets from each event
_KNOTS = 64  # times at which the robust variance of the baseline hazard is computed exactly
_CELLS = 2**22  # rows times knots held at once: 32 MiB
_ALONG_FLAT = 1e-4  # of a gradient: a smaller part along a flat direction is rounding
_LOOSE = 1e-3  # the same for a row's curve, in standard deviations of the covariates


@dataclass(frozen=True)
class HazardFit:
    """The cumulative hazard ``exp(x @ coef) * baseline``, on standardised covariates.

    An *index* counts failure times, so that ``baseline[index]`` sums the first `index` jumps.
    """

    table: RiskTable
    X: Array
    weight: Array
    splits: Array | None
    optimum: Optimum
    baseline: Array

    @classmethod
    def of(
        cls,
        table: RiskTable,
        X: Array,
        weight: Array,
        splits: Array | None = None,
        start: Array | None = None,
    ) -> "HazardFit":
        """Maximise the partial likelihood."""
        return cls.keep(*fit_partial_likelihood(table, X, weight, splits, start))

    @classmethod
    def keep(cls, model: PartialLikelihood, optimum: Optimum) -> "HazardFit":
        """Keep no more of a fit than prediction needs."""
        baseline = running_sum(model.per_time(model.hazard))
        return cls(model.table, model.X, model.weight, model.splits, optimum, baseline)

    @classmethod
    def at(
        cls, table: RiskTable, X: Array, weight: Array, splits: Array | None, coef: Array
    ) -> "HazardFit":
        """Find the baseline for coefficients that are no maximum, and so have no information."""
        model = PartialLikelihood(table, X, weight, coef, splits)
        return cls.keep(model, Optimum(coef, model.value, np.empty((0, 0)), None))

    @property
    def coef(self) -> Array:
        return self.optimum.point

    @cached_property
    def flat(self) -> Array:
        """The directions, as columns, in which the likelihood does not bound the coefficients."""
        values, vectors = np.linalg.eigh(self.optimum.information)
        flat = values < _FLAT * (self.weight @ self.table.failed)
        flat[:1] |= self.optimum.divergence is not None
        return vectors[:, flat]

    def unbounded(self, gradient: Array) -> Array:
        """Tell which rows of `gradient` have a part along a flat direction."""
        length = np.linalg.norm(gradient, axis=1)
        return np.linalg.norm(gradient @ self.flat, axis=1) > _ALONG_FLAT * length

    def risk(self, X: Array) -> Array:
        """Return hazard ratios, kept clear of overflow."""
        return np.exp(np.clip(X @ self.coef, -300.0, 300.0))

    def crossing(self, X: Array, start: Array, quantile: float) -> Array:
        """Return the first index at which each row's curve from `start` on reaches its quantile.

        It is one past the last where the curve never does.
        """
        needed = -np.log1p(-(quantile - TOUCH)) / self.risk(X)
        return np.maximum(self.baseline.searchsorted(self.baseline[start] + needed), start + 1)

    def time(self, index: Array) -> Array:
        """Return the time of the jump that ends at each index; inf past the last."""
        return np.r_[0.0, self.table.times, np.inf][index]


class HazardErrors:
    """The sampling error of a Cox fit, by the information matrix (Tsiatis's formula for curves).

    The baseline's error is a part that is independent of the coefficients', with cumulative
    variance `noise`, less `slope` times the coefficients' error.
    """

    def __init__(self, fit: HazardFit, sampling: Sampling) -> None:
        self.fit, self.sampling = fit, sampling
        self.model = PartialLikelihood(fit.table, fit.X, fit.weight, fit.coef, fit.splits)
        bounded = np.eye(len(fit.coef)) - fit.flat @ fit.flat.T
        information = bounded @ self.model.derivatives()[2] @ bounded
        scale = max(np.trace(information), 1.0)
        inverse = positive_inverse(information + scale * fit.flat @ fit.flat.T)
        self.inverse_information = bounded @ inverse @ bounded

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the coefficients, leaving out the flat directions."""
        return self.inverse_information

    @cached_property
    def coefficient_influence(self) -> Array:
        """The derivative of the coefficients by each row's weight."""
        return self._scores() @ self.inverse_information

    def _scores(self) -> Array:
        return self.model.scores()

    def _hazard_scores(self, window: Array) -> Array:
        return self.model.hazard_scores(window)

    @cached_property
    def _slope(self) -> Array:
        """Minus the derivative of the baseline by the coefficients."""
        return running_sum(self.model.per_time(scale_rows(self.model.hazard, self.model.mean)))

    @cached_property
    def _noise_and_slope(self) -> tuple[Array, Array]:
        model = self.model
        return running_sum(model.per_time(model.hazard / model.exposure)), self._slope

    def _contrast(self, X: Array, slope: Array, start: Array, stop: Array) -> tuple[Array, Array]:
        total = self.fit.baseline[stop] - self.fit.baseline[start]
        return total, X - scale_rows(divide(1.0, total), slope[stop] - slope[start])

    def log_variance(self, X: Array, start: Array, stop: Array) -> Array:
        """Return the variance of the log of each row's hazard between two indices."""
        noise, slope = self._noise_and_slope
        total, contrast = self._contrast(X, slope, start, stop)
        variance = divide(noise[stop] - noise[start], total**2)
        variance += ((contrast @ self.covariance) * contrast).sum(axis=1)
        return np.where(self.is_loose(contrast), np.inf, np.maximum(variance, 0.0))

    def is_loose(self, by_coefficients: Array) -> Array:
        """Tell which rows' curves move along a direction that the likelihood does not bound."""
        return np.linalg.norm(by_coefficients @ self.fit.flat, axis=1) > _LOOSE

    def log_influence(self, X: Array, start: Array, stop: Array) -> Array:
        """Differentiate the log of each row's hazard between two indices by each weight."""
        total, contrast = self._contrast(X, self._slope, start, stop)
        jumps = np.arange(len(self.fit.table.times))[:, None]
        return self.influence_of(((start <= jumps) & (jumps < stop)) * divide(1.0, total), contrast)

    # A function of each row's curve is given by its derivatives: `by_jumps` of the baseline, with
    # a column for each row, and `by_coefficients`, with a row for each.

    def by_coefficients(self, X: Array, by_jumps: Array) -> Array:
        """Return the second from the first. Coefficients move a row's risk, and the baseline."""
        through_risk = scale_rows(np.diff(self.fit.baseline) @ by_jumps, X)
        return through_risk - by_jumps.T @ np.diff(self._slope, axis=0)

    def influence_of(self, by_jumps: Array, by_coefficients: Array) -> Array:
        """Differentiate the functions by each weight."""
        return self._hazard_scores(by_jumps) + self.coefficient_influence @ by_coefficients.T

    def variance_of(self, by_jumps: Array, by_coefficients: Array) -> Array:
        """Return the functions' variances."""
        variance = np.diff(self._noise_and_slope[0]) @ by_jumps**2
        return variance + ((by_coefficients @ self.covariance) * by_coefficients).sum(axis=1)


class RobustErrors(HazardErrors):
    """The sampling error from influence functions. In a Fine-Gray fit they allow for G."""

    def _scores(self) -> Array:
        model, table = self.model, self.fit.table
        if not isinstance(table, SubdistributionTable):
            return model.scores()
        exposure, hazard = (model.weight * model.risk)[:, None], model.hazard[:, None]
        scores = model.scores()
        scores += table.through_censoring(
            (exposure, hazard * model.mean), (exposure * model.X, -hazard)
        )
        return scores

    def _hazard_scores(self, window: Array) -> Array:
        model, table = self.model, self.fit.table
        if not isinstance(table, SubdistributionTable):
            return model.hazard_scores(window)
        per_time = scale_rows(model.hazard / model.exposure, window)
        exposure = (model.weight * model.risk)[:, None]
        return model.hazard_scores(window) - table.through_censoring((exposure, per_time))

    @cached_property
    def covariance(self) -> Array:
        return influence_covariance(self.coefficient_influence, self.sampling)

    @cached_property
    def _noise_and_slope(self) -> tuple[Array, Array]:
        # Each time would cost a pass over the rows. Relative to the Cox formula, the robust one
        # changes slowly, so it is computed at knots and interpolated between them.
        noise, slope = super()._noise_and_slope
        baseline, weight = self.fit.baseline, self.fit.weight
        jumps = np.arange(len(baseline) - 1)
        knots = 1 + np.unique(np.linspace(0, len(jumps) - 1, _KNOTS).round().astype(np.intp))
        inverse = np.linalg.pinv(self.covariance, 1e-12, hermitian=True)
        ratios, shifts = [], []
        for block in np.array_split(knots, min(len(knots), 1 + _KNOTS * len(weight) // _CELLS)):
            direct = self._hazard_scores(jumps[:, None] < block)
            variance = influence_covariance(direct, self.sampling, diagonal=True)
            cross = influence_covariance(direct, self.sampling, self.coefficient_influence)
            slopes = cross @ inverse
            ratios.append(divide(variance - (slopes * cross).sum(axis=1), noise[block]))
            shifts.append(scale_rows(divide(1.0, baseline[block]), slopes))
        every = np.arange(len(baseline))
        shift = [np.interp(every, knots, column) for column in np.vstack(shifts).T]
        return (
            noise * np.interp(every, knots, np.concatenate(ratios)),
            slope - scale_rows(baseline, np.reshape(shift, (-1, len(baseline))).T),
        )


class StratifiedRobustErrors(RobustErrors):
    """A cluster may span strata, so each curve's variance comes from its own influences."""

    def log_variance(self, X: Array, start: Array, stop: Array) -> Array:
        variance, size = np.empty(len(X)), 1 + _CELLS // len(self.fit.weight)
        for rows in (slice(first, first + size) for first in range(0, len(X), size)):
            influence = self.log_influence(X[rows], start[rows], stop[rows])
            variance[rows] = influence_covariance(influence, self.sampling, diagonal=True)
        loose = self.is_loose(self._contrast(X, self._slope, start, stop)[1])
        return np.where(loose, np.inf, variance)
