"""A wrapped model's curves, as tables of cumulative hazards."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._adapters.libraries import Adapter
from qrlearn._data.columns import SCORING, warn_of_stand_in
from qrlearn._data.sample import Sample
from qrlearn._estimators.hazard_curves import Curves
from qrlearn._survival.curve import TOUCH
from qrlearn._utils import Array, counted, divide, listing
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

_CELLS = 2**22  # of curves held at a time
_TINY, _HUGE = 1e-300, 1e300  # stand for hazards of 0 and inf, so that their logs stay finite
_FAR = 1e6  # a smooth curve is read out to this multiple of the last time
_GRID_POINTS = 1500  # times at which a smooth curve is read: across the data, and again far beyond


@dataclass(frozen=True)
class Tabulated:
    """Cumulative hazards, one a row, at times from 0 on.

    Between the times they are constant, or with `smooth` linear on the log-log scale, which is
    exact for a Weibull curve.
    """

    times: Array
    hazard: Array
    smooth: bool

    def at(self, times: Array) -> Array:
        """Evaluate each curve at its row of `times`."""
        left = self.times.searchsorted(times, "right") - 1
        low = np.take_along_axis(self.hazard, left, axis=1)
        if not self.smooth:
            return low
        right = np.minimum(left + 1, len(self.times) - 1)
        high = np.take_along_axis(self.hazard, right, axis=1)
        return np.where(
            left, _interpolate(times, self.times[left], self.times[right], low, high), 0
        )

    def crossing(self, start: Array, quantile: float) -> Array:
        """Return the time that each curve needs from `start`; NaN if it has ended by then."""
        before = self.at(start[:, None])
        needed = before - np.log1p(-(quantile - TOUCH))
        passed = (self.hazard >= needed) & (self.times > start[:, None])
        right, rows = passed.argmax(axis=1), np.arange(len(start))
        time = self.times[right]
        if self.smooth:
            low, high = self.hazard[rows, right - 1], self.hazard[rows, right]
            time = _interpolate(needed[:, 0], low, high, self.times[right - 1], time)
        remaining = np.where(passed[rows, right], np.maximum(time - start, 0.0), np.inf)
        return np.where(before[:, 0] < _HUGE / 2, remaining, np.nan)


def _interpolate(*values: Array) -> Array:
    """Interpolate at x between (x0, y0) and (x1, y1), given as x, x0, x1, y0, y1, in logs."""
    x, x0, x1, y0, y1 = (np.log(np.clip(value, _TINY, _HUGE)) for value in values)
    return np.exp(y0 + (y1 - y0) * np.clip(divide(x - x0, x1 - x0), 0.0, 1.0))


@dataclass(frozen=True)
class WrappedCurves(Curves):
    """A foreign model's curves. Its one parameter is the quantile of the `reference` row."""

    adapter: Adapter
    model: Any
    sample: Sample
    used: Array
    reference: tuple[Array, Array, float]

    @cached_property
    def params(self) -> Array:  # type: ignore[override]
        return self.quantiles(*self.reference)

    def reweighted(self, weight: Array) -> Curves:
        sample = self.sample.replace(weight=weight)
        try:
            return replace(self, model=self.adapter.fit(sample), sample=sample.take(weight > 0))
        except ValueError as error:  # the options have served once, so the rows are to blame
            raise NotIdentifiedError(str(error)) from error

    def follow_up(self, X: Array) -> tuple[Array, Array]:
        if not self.adapter.strata:
            return super().follow_up(X)
        fitted, asked = self._strata(X[:, self.used])
        rows = pd.DataFrame({"entry": self.sample.entry, "time": self.sample.time}).groupby(fitted)
        return rows["entry"].min()[asked].to_numpy(), rows["time"].max()[asked].to_numpy()

    def jumps(self) -> Array:
        return np.empty(0) if self.adapter.smooth else super().jumps()

    def end(self, X: Array) -> Array:
        if self.adapter.smooth:
            return np.full(len(X), _FAR * self.sample.time.max())
        return super().end(X)

    @property
    def _is_stratum(self) -> Array:
        return np.isin(self.adapter.columns, self.adapter.coded_names(self.adapter.strata))

    def _strata(self, X: Array) -> tuple[Array, Array]:
        """Number the strata of the fitted rows and of others. In a score, the largest stands in."""
        both = np.vstack([rows[:, self._is_stratum] for rows in (self.sample.X, X)])
        number = np.unique(both, axis=0, return_inverse=True)[1].ravel()
        fitted, asked = np.split(number, [len(self.sample)])
        if (unseen := ~np.isin(asked, fitted)).any():
            largest = np.bincount(fitted, self.sample.weight).argmax()
            what = f"{self.adapter.name} is given the stratum {listing(self._labels(X[unseen]))}"
            if not SCORING.get():
                raise NotIdentifiedError(
                    f"{what}, unseen at fit, for which it has no baseline. Merge rare strata, or "
                    "fit on data that hold this one."
                )
            warn_of_stand_in(what, unseen.sum(), self._labels(self.sample.X[fitted == largest])[0])
            asked[unseen] = largest
        return fitted, asked

    def _labels(self, X: Array) -> list[Any]:
        strata = self.adapter.frame(X)[self.adapter.strata].drop_duplicates()
        return [row if len(row) > 1 else row[0] for row in strata.itertuples(False, None)]

    def _in_fitted_strata(self, X: Array) -> Array:
        """Return the used columns of coded rows, each row in a stratum that the model has."""
        X = X[:, self.used]
        if self.adapter.strata:
            fitted, asked = self._strata(X)
            numbers, first = np.unique(fitted, return_index=True)
            example = self.sample.X[first[numbers.searchsorted(asked)]]
            X = np.where(self._is_stratum, example, X)
        return X

    def _tables(self, X: Array) -> Iterator[tuple[slice, Tabulated]]:
        first, last, smooth = self.sample.time.min(), self.sample.time.max(), self.adapter.smooth
        wide = np.geomspace(first / _FAR, _FAR * last, _GRID_POINTS)
        grid = np.unique(np.r_[wide, np.geomspace(first / 2, 2 * last, _GRID_POINTS)])
        size = max(1, _CELLS // (len(grid) if smooth else len(self.sample)))
        X = self._in_fitted_strata(X)
        for row in range(0, len(X), size):
            rows = slice(row, row + size)
            times, hazard = self.adapter.hazards(self.model, X[rows], grid)
            if np.isnan(hazard).all(axis=1).any():
                raise NotIdentifiedError(
                    f"{type(self.model).__name__} gives curves of NaN, so no quantile can be "
                    "estimated. Check that its fit converged, and that X is within its range; "
                    "centre any covariate that lies far from 0."
                )
            # A formula that overflows far in the tail gives NaN where the curve has ended.
            hazard = np.nan_to_num(hazard[:, times > 0], nan=_HUGE, posinf=_HUGE)
            hazard = np.column_stack([np.zeros(len(hazard)), hazard])
            yield rows, Tabulated(np.r_[0.0, times[times > 0]], hazard, smooth)

    def hazard(self, X: Array, start: Array, stop: Array) -> Array:
        hazard = np.empty(stop.shape)
        for rows, table in self._tables(X):
            before = table.at(start[rows, None])
            hazard[rows] = np.where(before < _HUGE / 2, table.at(stop[rows]) - before, np.inf)
        return np.maximum(hazard, 0.0)

    def quantiles(self, X: Array, start: Array, quantile: float) -> Array:
        return self.quantile_table(X, start, np.array([quantile]))[:, 0]

    def quantile_table(self, X: Array, start: Array, quantiles: Array) -> Array:
        remaining = np.empty((len(X), len(quantiles)))
        for rows, table in self._tables(X):
            for own, quantile in zip(remaining.T, quantiles, strict=True):
                own[rows] = table.crossing(start[rows], quantile)
        if ended := np.count_nonzero(np.isnan(remaining).any(axis=1)):
            warn(
                f"{type(self.model).__name__} gives {counted(ended)} no "
                "chance of surviving to t0, so their remaining time is 0. Use landmark=True or a "
                "smoother model.",
                ExtrapolationWarning,
            )
        return np.where(np.isnan(remaining), 0.0, remaining)
