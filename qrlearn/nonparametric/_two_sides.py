"""Inference on two quantiles and their ratio."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qrlearn._inference.contrasts.base import Contrast
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic, mahalanobis
from qrlearn._parallel import Workers
from qrlearn._utils import Array, divide

_ITSELF = Linear.of(np.ones((1, 1)))


@dataclass(frozen=True)
class Picked(Quantities):
    """Some of the parameters themselves. Unlike in a matrix product, one may be infinite."""

    index: Array
    log: Array

    @classmethod
    def of(cls, index: Array) -> "Picked":
        """Pick by position."""
        return cls(index, np.zeros(len(index), dtype=bool))

    def evaluate(self, params: Array) -> Array:
        return params[self.index]

    def jacobian(self, params: Array) -> Array:
        return np.eye(len(params))[self.index]

    def take(self, index: Array | list[int]) -> "Picked":
        return Picked.of(self.index[index])


def with_ratio(first: float, second: float) -> Array:
    """Return both and the second over the first, which is NaN if both are infinite."""
    return np.array([first, second, second / first])


class Ratio(Statistic):
    """The ratio of the two quantiles, as a parameter of its own."""

    def __init__(self, contrast: Contrast) -> None:
        self._contrast, self.estimate = contrast, np.array([contrast.estimate])

    def profile(self, quantities: Quantities, values: Array) -> float:
        return float(self._contrast.statistic(values[0])) if values[0] > 0 else np.inf

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return np.tile(self._contrast.interval(level), (len(quantities), 1))

    def rough_intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return self.intervals(quantities, min(level, self._contrast.highest_level), workers)


class TwoSides(Statistic):
    """One statistic for each entry of `with_ratio`. Its quantities must be `Picked`.

    Any two entries fix both quantiles, whose statistics add up: as signed roots, in the metric of
    their `correlation`, if they are not independent.
    """

    _correlation: Array | None = None

    def __init__(self, parts: Sequence[Statistic], correlation: Array | None = None) -> None:
        self._parts, self._correlation = parts, correlation
        self.estimate = np.concatenate([part.estimate for part in parts])

    @property
    def n_resamples(self) -> float:
        return self._parts[0].n_resamples

    def profile(self, quantities: Quantities, values: Array) -> float:
        return float(self.profile_many(quantities, values[None])[0])

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        null = dict(zip(_positions(quantities), points.T, strict=True))
        if len(null) > 1 and 2 in null:
            ratio = null.pop(2)
            null |= {1: null[0] * ratio} if 0 in null else {0: divide(null[1], ratio)}
        parts = [self._parts[k].profile_many(_ITSELF, value[:, None]) for k, value in null.items()]
        total = np.sum(parts, axis=0)
        if self._correlation is not None and len(null) > 1:
            signs = [np.where(value < self.estimate[k], -1, 1) for k, value in null.items()]
            total = mahalanobis((np.sqrt(parts) * signs).T, self._correlation)
        return np.where((points < 0).any(axis=1), np.inf, total)

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return self._ends("intervals", quantities, level, workers)

    def rough_intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return self._ends("rough_intervals", quantities, level, workers)

    def _ends(self, kind: str, quantities: Quantities, level: float, workers: Workers) -> Array:
        needed, index = np.unique(_positions(quantities), return_inverse=True)
        ends = [getattr(self._parts[k], kind)(_ITSELF, level, workers) for k in needed]
        return np.maximum(np.vstack(ends), 0.0)[index]


def _positions(quantities: Quantities) -> Array:
    return quantities.evaluate(np.arange(3))
