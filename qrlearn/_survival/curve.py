"""An estimated distribution of residual life, with an influence function."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._utils import Array

TOUCH = 1e-10
"""A curve within this relative distance of the quantile has reached it."""


class Curve(ABC):
    """A step function: all that the one-sample intervals and comparisons need to know.

    A subclass sets the four attributes, and supplies `influence` and `reweighted`.
    """

    times: Array
    """Where the curve may jump, counted from t0 and increasing. It may be empty."""
    cdf: Array
    """The curve at `times`. It never decreases, and is 0 before the first."""
    sample: Sample
    """The rows that the curve depends on, with their weights."""
    survivors: Sample
    """The rows followed beyond t0, on the clock that starts there."""

    @abstractmethod
    def influence(self, step: int) -> Array:
        """Return the derivative of ``cdf[step]`` by the weight of each row of `sample`."""

    @abstractmethod
    def reweighted(self, weight: Array) -> "Curve":
        """Return the curve under other weights for the rows of `sample`."""

    @property
    def end(self) -> float:
        """The end of follow-up, beyond which the curve is unknown."""
        return float(max(self.survivors.time.max(initial=0.0), self.times.max(initial=0.0)))

    def cdf_at(self, times: Array) -> Array:
        """Evaluate the curve."""
        return np.r_[0.0, self.cdf][np.searchsorted(self.times, times, "right")]

    def survival_at(self, times: Array) -> Array:
        """Return the chance of no event of any kind by these times."""
        return 1 - self.cdf_at(times)

    def crossing(self, quantile: float) -> int:
        """Return the first step that reaches the quantile, or the number of steps if none does."""
        return int(np.searchsorted(self.cdf, quantile * (1 - TOUCH)))

    def quantile(self, quantile: float) -> float:
        """Return the first time at which the curve reaches the quantile, or inf."""
        step = self.crossing(quantile)
        return float(self.times[step]) if step < len(self.times) else np.inf

    def quantile_influence(self, quantile: float) -> Array:
        """Return each row's influence on the quantile, up to a positive factor."""
        if not len(self.times):
            return np.zeros(len(self.sample))
        return -self.influence(min(self.crossing(quantile), len(self.times) - 1))


def through_knots(
    function: Callable[[Array], Array], steps: Array, centre: int, n_knots: int
) -> Array:
    """Return a slowly changing ``function(steps)`` from about `n_knots` of its values.

    The knots are densest within the square root of the number of steps from `centre`, which is
    where an interval ends. A few more go to the two ends, where counts are small.
    """
    if len(steps) <= n_knots:
        return function(steps)
    middle, scale = np.searchsorted(steps, centre), np.sqrt(len(steps)) / 2
    ends = np.arcsinh((np.array([0, len(steps) - 1]) - middle) / scale)
    places = middle + scale * np.sinh(np.linspace(ends[0], ends[1], n_knots))
    from_end = np.geomspace(1, len(steps) / 4, n_knots // 8)
    places = np.r_[places, from_end, len(steps) - 1 - from_end]
    knots = steps[np.unique(np.rint(places).astype(np.intp))]
    return np.interp(steps, knots, function(knots))
