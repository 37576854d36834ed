"""The area under Turnbull's curve, with its influence function and empirical likelihood."""

from dataclasses import replace

import numpy as np

from qrlearn._data.times import ROUNDING
from qrlearn._utils import Array
from qrlearn.nonparametric._interval_information import Information, running
from qrlearn.nonparametric._turnbull_curve import TurnbullCurve

_MOST_STEPS = 100  # of Newton's method, which is slow only for a mean at the edge of the possible
_ACCURACY = 1e-13  # relative to the mean


class IntervalMean:
    """The mean of the residual life cut at `horizon`, or where the curve ends if that is sooner.

    It has the members of `RestrictedMean`. The curve needs at least one survivor.
    """

    def __init__(self, curve: TurnbullCurve, horizon: float) -> None:
        self.curve = curve
        emptied = curve.times[np.isinf(curve.hazard[curve.atoms])]
        self.end = float(min(horizon, emptied.min(initial=curve.survivors.time.max())))
        self.complete = self.end in emptied
        ahead = curve.cells.upper - curve.t0
        self.cells = (ahead > 0) & (ahead < self.end)
        self._widths = np.diff(np.r_[0.0, ahead[self.cells], self.end])
        self._hazard = np.where(np.isfinite(curve.hazard), curve.hazard, 0.0)
        self.value = float(self.areas(self._hazard)[0])

    def areas(self, hazard: Array) -> Array:
        """Return the whole area under these hazards' curve, and then that after each of `cells`."""
        return np.cumsum((self._widths * np.exp(-running(hazard[self.cells])))[::-1])[::-1]

    def gradient(self, hazard: Array) -> Array:
        """Return the derivative of the mean by each cell's hazard."""
        gradient = np.zeros(len(hazard))
        gradient[self.cells] = -self.areas(hazard)[1:]
        return gradient

    def influence(self) -> Array:
        """Return the derivative of the mean by each row's weight."""
        return self.curve.cells.influence(self._hazard, self.gradient(self._hazard))[0]

    def variance(self) -> float:
        """Return the variance from the observed information."""
        return self.curve.cells.influence(self._hazard, self.gradient(self._hazard))[1]

    def slack(self) -> float:
        """Return how much less the mean would be with each cell's mass at its lower end."""
        curve = self.curve
        mass = -np.diff(np.exp(-running(curve.hazard[curve.first :])))
        lower, upper = (
            np.minimum(edge[curve.first :] - curve.t0, self.end)
            for edge in (curve.cells.lower, curve.cells.upper)
        )
        return float(mass @ (upper - lower))

    def ratio(self, value: float) -> float:
        """Return twice the drop in log-likelihood when the mean is held at a value."""
        constraint, events = _FixedMean(self, value), self.curve.cells.events()
        least = self.curve.times.min(initial=self.end) * (1 + ROUNDING)
        if not least < value < self.end or np.isnan(constraint.restore(self._hazard)).any():
            return np.inf
        return max(
            2 * (events.value(self._hazard) - events.maximize(self._hazard, constraint)[1]), 0
        )


class _FixedMean:
    """The constraint that the mean has a value. A multiple of the hazards restores it."""

    def __init__(self, mean: IntervalMean, value: float) -> None:
        self.mean, self.value = mean, value

    def normal(self, hazard: Array) -> Array:
        return self.mean.gradient(hazard)

    def bent(self, information: Information, hazard: Array, multiplier: float) -> Information:
        if multiplier <= 0:
            return information
        # Each strip of the area is an exponential of the run of hazards before it.
        stop = np.flatnonzero(self.mean.cells) + 1
        strips = -np.diff(self.mean.areas(hazard)[1:], append=0.0)
        return replace(
            information,
            start=np.r_[information.start, np.full(len(stop), self.mean.curve.first)],
            stop=np.r_[information.stop, stop],
            curvature=np.r_[information.curvature, multiplier * strips],
        )

    def restore(self, hazard: Array) -> Array:
        # The mean is convex in the factor, so after one step Newton's method only rises.
        cells, factor = self.mean.cells, 1.0
        for _ in range(_MOST_STEPS):
            areas = self.mean.areas(factor * hazard)
            excess, slope = areas[0] - self.value, areas[1:] @ hazard[cells]
            if abs(excess) <= _ACCURACY * self.value:
                return np.where(cells, factor * hazard, hazard)
            if slope <= _ACCURACY * excess:
                break
            factor = max(factor + excess / slope, 0.0)
        return np.full(len(hazard), np.nan)
