"""Beran's curve at each value of a marker: Kaplan-Meier's, with rows weighted by their distance."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._estimators.hazard_curves import Curves
from qrlearn._survival.censoring import KaplanMeierCensoring
from qrlearn._survival.curve import TOUCH, Curve
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._survival.risk import RiskTable
from qrlearn._utils import Array

_EDGE = 1e-9  # a kernel weight below this is a row on the window's very edge
_CENTRES = 32  # in each half width of ranks: a finer grid would move no estimate visibly
_NARROWEST = 0.4  # of the half width: what is left of a window at an end of the marker's range
_ENDED = 29.0  # the hazard of a step at which the last rows at risk all fail is capped above this


@dataclass(frozen=True)
class FixedWindows:
    """Windows of one half width, in the marker's own unit."""

    width: float

    def position(self, marker: Array) -> Array:
        """Return where these values lie, on the scale of the windows."""
        return marker

    def around(self, marker: Array) -> tuple[Array, Array]:
        """Return the centre and the half width of the window for each value."""
        return marker, np.full(len(marker), self.width)


@dataclass(frozen=True)
class RankWindows(FixedWindows):
    """Windows on the marker's ranks, which hold many rows however skewed or sparse it is.

    A window that overhangs an end has its rows on one side, which biases it. So it narrows there.
    """

    values: Array
    ranks: Array

    @classmethod
    def of(cls, marker: Array, weight: Array, width: float = 1.0) -> "RankWindows":
        """Give each value the share of the rows below it, with half of those at it."""
        values, index = np.unique(marker, return_inverse=True)
        share = np.bincount(index, weight) / weight.sum()
        return cls(width, values, share.cumsum() - share / 2)

    def position(self, marker: Array) -> Array:
        return np.interp(marker, self.values, self.ranks)

    def around(self, marker: Array) -> tuple[Array, Array]:
        step = self.width / _CENTRES
        centre = 0.5 + step * np.round(((self.position(marker) - 0.5) / step).round(9))
        width = np.clip(np.minimum(centre, 1 - centre), _NARROWEST * self.width, self.width)
        # A new value between two heavy ties must still reach the rows on either side.
        after = self.ranks.searchsorted(centre).clip(0, len(self.ranks) - 1)
        nearest = np.abs(self.ranks[[np.maximum(after - 1, 0), after]] - centre).min(axis=0)
        return centre, np.maximum(width, 2 * nearest)


class WindowCurve(Curve):
    """The curve of one window. Its influence is by the rows' own weights, not the kernel's."""

    def __init__(self, survivors: Sample, kernel: Array) -> None:
        self.sample, self._kernel = survivors, kernel
        # On this scale a sum of weights is the number of subjects that it is worth.
        weight = survivors.weight * kernel
        self._scale = weight.sum() / (weight @ kernel) if len(kernel) else 1.0
        self.survivors = survivors.replace(weight=weight * self._scale)
        self._curve = IncidenceCurve(self.survivors)
        self.times, self.cdf = self._curve.times, self._curve.cdf

    def influence(self, step: int) -> Array:
        return self._scale * self._kernel * self._curve.influence(step)

    def reweighted(self, weight: Array) -> "WindowCurve":
        return WindowCurve(self.sample.replace(weight=weight), self._kernel)


class LocalCurves(Curves):
    """A curve for each value of the marker, from the Epanechnikov window around it.

    `params` holds the quantile at each row of `reported`.
    """

    def __init__(
        self, sample: Sample, windows: FixedWindows, reported: Array, quantile: float
    ) -> None:
        self.windows, self.reported, self.quantile = windows, reported, quantile
        position = windows.position(sample.X[:, 0])
        order = np.argsort(position, kind="stable")
        self.sample, self._position = sample.take(order), position[order]

    @cached_property
    def params(self) -> Array:  # type: ignore[override]
        return self.quantiles(self.reported, np.zeros(len(self.reported)), self.quantile)

    def reweighted(self, weight: Array) -> "LocalCurves":
        other = copy.copy(self)
        other.sample = self.sample.replace(weight=weight)
        vars(other).pop("params", None)
        return other

    def _windows(self, X: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows of X that share a window, its members' positions, and their kernel."""
        centre, width = self.windows.around(X[:, 0])
        order = np.argsort(centre, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(centre[order])) + 1) if len(X) else ():
            middle, half = centre[rows[0]], width[rows[0]]
            members = np.arange(*self._position.searchsorted([middle - half, middle + half]))
            kernel = 1 - ((self._position[members] - middle) / half) ** 2
            yield rows, members[kernel > _EDGE], kernel[kernel > _EDGE]

    def _hazards(self, X: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield rows of X, their window's event times, and its cumulative hazard from 0 on."""
        s = self.sample
        for rows, members, kernel in self._windows(X):
            table = RiskTable.build(s.time[members], s.event[members] > 0, s.entry[members])
            curve = KaplanMeierCensoring(table, s.weight[members] * kernel)
            yield rows, table.times, curve.finite_cumulative

    def hazard(self, X: Array, start: Array, stop: Array) -> Array:
        found = np.empty(stop.shape)
        for rows, times, cumulative in self._hazards(X):
            before = cumulative[_steps_by(times, start[rows])]
            found[rows] = cumulative[times.searchsorted(stop[rows], "right")] - before[:, None]
        return np.where(found > _ENDED, np.inf, np.maximum(found, 0.0))

    def quantiles(self, X: Array, start: Array, quantile: float) -> Array:
        found, needed = np.empty(len(X)), -np.log1p(-quantile * (1 - TOUCH))
        for rows, times, cumulative in self._hazards(X):
            step = cumulative.searchsorted(cumulative[_steps_by(times, start[rows])] + needed)
            found[rows] = np.r_[0.0, times, np.inf][step] - start[rows]
        return found

    def follow_up(self, X: Array) -> tuple[Array, Array]:
        first, last = np.zeros((2, len(X)))
        for rows, members, _ in self._windows(X):
            if len(members):
                first[rows] = self.sample.entry[members].min()
                last[rows] = self.sample.time[members].max()
        return first, last

    def curves(self, X: Array, start: Array) -> Iterator[tuple[Array, WindowCurve]]:
        """Yield the rows of X that share a window and a start, and their curve from there.

        The `rows` of a curve's sample are positions in `sample`.
        """
        for rows, members, kernel in self._windows(X):
            window = self.sample.take(members).replace(rows=members)
            for age in np.unique(start[rows]):
                alive = window.time > age * (1 + _EDGE)
                curve = WindowCurve(window.take(alive).survivors(age), kernel[alive])
                yield rows[start[rows] == age], curve


def _steps_by(times: Array, start: Array) -> Array:
    """Count the events up to each start. One that differs from it only by rounding is over."""
    return times.searchsorted(start * (1 + _EDGE), "right")
