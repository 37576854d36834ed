"""Mixtures of Weibulls: their curves and quantiles from any age on."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from qrlearn._utils import Array

_MOST_LOG = 600.0  # of a cumulative hazard or a time: as good as infinite, and sums stay finite
_TOLERANCE = 1e-9  # of the log of a quantile


@dataclass(frozen=True)
class Weibulls:
    """Mixtures, with a row for each draw and a column for each part.

    A part has the cumulative hazard exp(shape * (log(t) - location)).
    """

    log_weight: Array
    location: Array
    shape: Array

    def beyond(self, age: float) -> "Remaining":
        """Return the mixtures among those who outlast an age."""
        if age == 0:
            return Remaining(np.exp(self.log_weight), self.location, self.shape, 0.0)
        so_far = np.exp(np.minimum(self.shape * (np.log(age) - self.location), _MOST_LOG))
        log_weight = self.log_weight - (so_far - so_far.min(axis=1, keepdims=True))
        weight = np.exp(log_weight - logsumexp(log_weight, axis=1, keepdims=True))
        return Remaining(weight, self.location, self.shape, age)


@dataclass(frozen=True)
class Remaining:
    """The remaining life at `age` in each draw. `weight` holds the parts' shares by then."""

    weight: Array
    location: Array
    shape: Array
    age: float

    def _hazards(self, log_time: Array | float) -> Array:
        """Return each part's hazard within a further time."""
        if self.age == 0:
            return np.exp(np.minimum(self.shape * (log_time - self.location), _MOST_LOG))
        growth = self.shape * np.logaddexp(0.0, log_time - np.log(self.age))
        at_end = self.shape * (np.log(self.age) - self.location) + growth
        return np.exp(np.minimum(at_end, _MOST_LOG)) * -np.expm1(-growth)

    def survival(self, log_time: Array | float) -> Array:
        """Return each draw's chance of lasting a further time: one for all, or a column of them."""
        return np.einsum("ij,ij->i", self.weight, np.exp(-self._hazards(log_time)))

    def _bracket(self, quantile: float) -> tuple[Array, Array]:
        """Return log times around each draw's quantile, which lies among those of its parts."""
        own = self.location + np.log(-np.log1p(-quantile)) / self.shape
        if self.age > 0:
            growth = np.logaddexp(0.0, self.shape * (own - np.log(self.age))) / self.shape
            with np.errstate(divide="ignore"):
                own = np.log(self.age) + growth + np.log(-np.expm1(-growth))
        own = np.clip(own, -_MOST_LOG, _MOST_LOG)
        return own.min(axis=1) - 1, own.max(axis=1) + 1

    def quantiles(self, quantile: float) -> Array:
        """Return the quantile of each draw, by bisection."""
        low, high = self._bracket(quantile)
        while (high - low).max() > _TOLERANCE:
            middle = (low + high) / 2
            is_early = self.survival(middle[:, None]) > 1 - quantile
            low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
        return np.exp((low + high) / 2)

    def predictive_quantile(self, quantile: float) -> float:
        """Return the quantile of the mean of the draws' curves."""

        def excess(log_time: float) -> float:
            return float(self.survival(log_time).mean()) - (1 - quantile)

        low, high = self._bracket(quantile)
        if excess(low.min()) <= 0:
            return 0.0
        if excess(high.max()) >= 0:
            return np.inf
        return float(np.exp(brentq(excess, low.min(), high.max(), xtol=_TOLERANCE, maxiter=500)))
