"""One ratio or difference that several strata share."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from qrlearn._inference.contrasts.base import RULED_OUT, Contrast
from qrlearn._inference.contrasts.step import MOST_RAISED
from qrlearn._utils import Array

_GRID_POINTS = (33, 13, 13, 13)  # each grid spans the best points of the one before
_SLOPE_LEVEL = 0.99  # of the interval across which a root's slope is measured
_VANISHED = 0.01  # the level at whose interval's end a statistic is all but 0


class CommonContrast(Contrast):
    """The value that minimises the sum of the strata's statistics.

    That minimum, `heterogeneity`, tests that the strata share a value. The rise from it tests
    the value, with one degree of freedom.

    A minimum of rough statistics is too low, and so the rise too high. With `balance` the test
    takes the sum of the strata's signed roots, weighted by their slopes, which is the same if the
    roots are straight.
    """

    def __init__(self, strata: Sequence[Contrast], balance: bool = False) -> None:
        super().__init__(np.array([stratum.scale for stratum in strata]), strata[0].ratio)
        self._strata = strata
        own = self.to_working(np.array([stratum.estimate for stratum in strata]))
        informed = own[~np.isnan(own)]
        if not len(informed) or (np.isinf(informed[0]) and (informed == informed[0]).all()):
            best, self.heterogeneity = (informed[0] if len(informed) else np.nan), 0.0
        else:
            best = self._minimize(self._landmarks(own))
            self.heterogeneity = self.total(float(self.from_working(best)))
        self.estimate = float(self.from_working(best))
        self._slopes = self._unit_slopes() if balance else None

    def total(self, value: float) -> float:
        """Add the strata's statistics: Jeong (2014), (3.26)."""
        return sum(stratum.statistic(value) for stratum in self._strata)

    def statistic(self, value: float) -> float:
        if np.isinf(self.heterogeneity):  # no value is possible, so none is worse than another
            return 0.0
        statistics = np.array([stratum.statistic(value) for stratum in self._strata])
        rise = max(float(statistics.sum()) - self.heterogeneity, 0.0)
        if self._slopes is None or np.isinf(rise):
            return rise
        sides = np.sign([value - stratum.estimate for stratum in self._strata])
        balanced = abs(self._slopes @ (sides * np.sqrt(np.maximum(statistics, 0.0))))
        return float(min(balanced, np.sqrt(rise) + MOST_RAISED) ** 2)

    def _unit_slopes(self) -> Array | None:
        """Return the roots' slopes, scaled to a length of 1; None if one of them has none."""
        ends = self.to_working(np.array([one.interval(_SLOPE_LEVEL) for one in self._strata]))
        if not (np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
            return None
        slopes = 1 / (ends[:, 1] - ends[:, 0])
        return slopes / np.linalg.norm(slopes)

    def _landmarks(self, own: Array) -> Array:
        """Return working values that bracket the minimum.

        A stratum with an infinite estimate pulls until its own statistic has all but vanished.
        """
        unbounded = [one for one, value in zip(self._strata, own, strict=True) if np.isinf(value)]
        values = np.concatenate(
            [own, *(self.to_working(one.interval(_VANISHED)) for one in unbounded)]
        )
        return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)

    def _minimize(self, landmarks: Array) -> float:
        def total(working: float) -> float:
            return min(self.total(float(self.from_working(working))), RULED_OUT**2)

        low, high = landmarks.min(), landmarks.max()
        if high - low < 1e-12:
            return low
        if not self._strata[0].rough:
            return minimize_scalar(total, bounds=(low, high), options={"xatol": 1e-7}).x
        # Tied times make the statistic dip at single points, such as no effect.
        best = np.r_[landmarks, 0.0]
        for n_points in _GRID_POINTS:
            grid = np.unique(np.r_[np.linspace(low, high, n_points), best])
            values = np.array([total(working) for working in grid])
            lowest = np.flatnonzero(values <= values.min() + 1e-12)
            best = grid[lowest]
            low, high = grid[np.clip(lowest[[0, -1]] + [-1, 1], 0, len(grid) - 1)]
        middle = (best[0] + best[-1]) / 2
        return middle if total(middle) <= values.min() + 1e-12 else best[len(best) // 2]
