"""Tests that compare several estimates of residual life, and their intervals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from qrlearn._inference.open_bootstrap import OpenBootstrap
from qrlearn._inference.quantities import Linear
from qrlearn._inference.statistic import critical_value, find_end, mahalanobis
from qrlearn._utils import Array

RULED_OUT = 1e6
"""Stands in for an infinite signed root, so that arithmetic on it stays finite."""

_FARTHEST = 25.0  # a log ratio; a value still accepted there leaves the interval open
_FIRST_STEP = 0.1  # a typical standard error of a log ratio; the search adapts from there
_ACCURACY = 1e-4  # of the place of a minimum, whose value is then right to about its square


class Contrast(ABC):
    """The second of two estimates over the first, or less the first.

    With more than two estimates only `statistic` at `no_effect` is of use: the test of equality.
    """

    rough = False
    """Whether the statistic has steps, on which a search for its minimum would stall."""
    highest_level = 1.0
    """No interval can be had above this confidence level."""

    def __init__(self, estimates: Array, ratio: bool) -> None:
        self.estimates, self.ratio, self.no_effect = estimates, ratio, float(ratio)
        self.df = len(estimates) - 1
        self.estimate = float(self.between(estimates[0], estimates[-1]))
        finite = estimates[np.isfinite(estimates)]
        self.scale = float(finite.mean()) if len(finite) else 1.0

    @abstractmethod
    def statistic(self, value: float) -> float:
        """Test that the contrast has this value."""

    def interval(self, level: float) -> Array:
        """Return the ends of the values that the test accepts."""
        critical, centre = critical_value(level), float(self.to_working(self.estimate))
        if np.isnan(centre):
            return self.from_working(np.array([-np.inf, np.inf]))

        def statistic(working: float) -> float:
            return self.statistic(float(self.from_working(np.clip(working, -_FARTHEST, _FARTHEST))))

        start, step = float(np.clip(centre, -_FARTHEST, _FARTHEST)), _FIRST_STEP * np.sqrt(critical)
        if np.isfinite(centre):
            ends = [find_end(statistic, start, side * step, critical) for side in (-1, 1)]
        elif statistic(start) > critical:
            ends = [start, centre]
        else:
            ends = [find_end(statistic, start, -np.sign(start), critical), centre]
        return self.from_working(np.sort(ends))

    def between(self, first: Array, second: Array) -> Array:
        """Apply the contrast; two infinite values give nan."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.divide(second, first) if self.ratio else np.subtract(second, first)

    def to_working(self, values: Array | float) -> Array:
        """Move to a scale without unit on which swapping the two estimates changes the sign."""
        with np.errstate(divide="ignore"):
            return np.log(values) if self.ratio else np.arcsinh(np.divide(values, self.scale))

    def from_working(self, values: Array | float) -> Array:
        """Undo `to_working`."""
        return np.exp(values) if self.ratio else self.scale * np.sinh(values)

    def _null_line(self, value: float) -> tuple[Array, Array]:
        """Return factors and shifts that give each quantity from the first, under the null."""
        factor, shift = np.ones(len(self.estimates)), np.zeros(len(self.estimates))
        (factor if self.ratio else shift)[-1] = value
        return factor, shift


class WaldContrast(Contrast):
    """Normal theory, on the log scale for a ratio. `errors` are on the scale of the estimates.

    An estimate with an infinite standard error says nothing, and drops out of the test.
    """

    def __init__(
        self, estimates: Array, errors: Array, ratio: bool, correlation: Array | None = None
    ) -> None:
        super().__init__(estimates, ratio)
        self._known = np.isfinite(estimates) & np.isfinite(errors)
        self.df = max(int(self._known.sum()) - 1, 0)
        errors = errors[self._known] / (estimates[self._known] if ratio else 1.0)
        correlation = np.eye(len(estimates)) if correlation is None else correlation
        covariance = correlation[np.ix_(self._known, self._known)] * np.outer(errors, errors)
        self._covariance = np.diff(np.diff(covariance, axis=0), axis=1)

    def statistic(self, value: float) -> float:
        if not self._covariance.size:
            return 0.0
        factor, shift = self._null_line(value)
        aligned = ((self.estimates - shift) / factor)[self._known]
        differences = np.diff(np.log(aligned) if self.ratio else aligned)
        return float(mahalanobis(differences[None], self._covariance)[0])

    def interval(self, level: float) -> Array:
        if not self._covariance.size:
            return self.from_working(np.array([-np.inf, np.inf]))
        margin = np.array([-1, 1]) * np.sqrt(critical_value(level) * self._covariance[0, 0])
        with np.errstate(over="ignore"):
            return self.estimate * np.exp(margin) if self.ratio else self.estimate + margin


class PercentileContrast(Contrast):
    """The bootstrap for two estimates. Their replicates lie between `least` and `most`."""

    def __init__(self, estimates: Array, least: Array, most: Array, ratio: bool) -> None:
        super().__init__(estimates, ratio)
        self.highest_level = 1 - 2 / len(most)
        lowest = self.between(most[:, :1], least[:, 1:])
        highest = self.between(least[:, :1], most[:, 1:])
        self._bootstrap = OpenBootstrap(
            np.array([self.estimate]),
            np.where(np.isnan(lowest), self.from_working(-np.inf), lowest),
            np.where(np.isnan(highest), np.inf, highest),
        )

    def statistic(self, value: float) -> float:
        return self._bootstrap.profile(Linear.of(np.ones((1, 1))), np.array([value]))

    def interval(self, level: float) -> Array:
        return self._bootstrap.interval(level)


class SmoothContrast(Contrast):
    """Smooth one-sample statistics, added and minimised over what the null leaves free.

    Dependent ones are added as signed roots, in the metric of their `correlation`.
    """

    def __init__(
        self,
        estimates: Array,
        statistics: Sequence[Callable[[float], float]],
        ratio: bool,
        correlation: Array | None = None,
    ) -> None:
        super().__init__(estimates, ratio)
        self._statistics, self._correlation = statistics, correlation

    def statistic(self, value: float) -> float:
        if not np.isfinite(self.estimates).any():
            return 0.0
        factor, shift = self._null_line(value)
        floor = max(0.0, -shift[-1])  # every quantity must be positive

        def total(above_floor: float) -> float:
            values = factor * above_floor + (factor * floor + shift)
            roots = np.array([self._root(index, value) for index, value in enumerate(values)])
            if self._correlation is None:
                return float(roots @ roots)
            return float(mahalanobis(roots[None], self._correlation)[0])

        favoured = (self.estimates - shift) / factor - floor
        span = np.clip(favoured, 1e-6 * self.scale / factor.max(), 1e6 * self.scale / factor.min())
        return least_between(total, span, beyond=self._correlation is not None)

    def _root(self, index: int, value: float) -> float:
        estimate = self.estimates[index]
        size = np.sqrt(max(self._statistics[index](value), 0.0))
        return np.sign(value - estimate) * finite_root(size, value, estimate)


def inf_if_ruled_out(statistic: float) -> float:
    """Undo `RULED_OUT`, of whose square a correlation may have taken the greater part."""
    return np.inf if statistic > 0.1 * RULED_OUT**2 else float(statistic)


def finite_root(root: float, value: float, estimate: float) -> float:
    """Replace an infinite root by a huge one that still slopes towards the estimate."""
    if root < RULED_OUT:
        return root
    return RULED_OUT * (1 + min(abs(np.log(value) - np.log(estimate)), _FARTHEST))


def least_between(statistic: Callable[[float], float], span: Array, *, beyond: bool) -> float:
    """Minimise a smooth statistic of a positive value over the range of `span`.

    With `beyond` the search reaches outside, where correlated estimates may put the minimum.
    """
    low, high = np.log(span.min()), np.log(span.max())
    margin = 3 * (high - low) * beyond
    if high - low < 1e-12:
        least = statistic(float(span.min()))
    else:
        least = minimize_scalar(
            lambda log_value: statistic(float(np.exp(log_value))),
            bounds=(low - min(margin, 2.0), high + min(margin, 2.0)),
            options={"xatol": _ACCURACY * min(high - low, 1.0)},
        ).fun
    return inf_if_ruled_out(least)
