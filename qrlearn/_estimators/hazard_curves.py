"""What the regressions share that give each subject a whole curve, and read quantiles off it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.ages import read_ages, read_quantile
from qrlearn._data.sample import Sample
from qrlearn._data.vectors import read_numbers
from qrlearn._estimators.base import BaseQRL
from qrlearn._inference.bootstrap import Bootstrap, percentile_intervals
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._utils import Array, counted, round_down, warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

_MOST_CELLS = 2**25


class Curves(ABC):
    """A fitted cumulative hazard for each row of coded covariates, on the clock of `sample`."""

    sample: Sample
    """The rows that the curves were fitted to."""
    params: Array
    """The working parameters."""

    @abstractmethod
    def reweighted(self, weight: Array) -> "Curves":
        """Fit the same model with other weights."""

    @abstractmethod
    def hazard(self, X: Array, start: Array, stop: Array) -> Array:
        """Return each row's hazard between its `start` and each time in its row of `stop`."""

    @abstractmethod
    def quantiles(self, X: Array, start: Array, quantile: float) -> Array:
        """Return each row's quantile residual life from its `start`."""


@dataclass(frozen=True)
class CurveQuantiles(Quantities):
    """The times at which some rows' curves reach a quantile. They have no gradient."""

    curves: Curves
    X: Array
    start: Array
    quantile: float
    log: Array

    def evaluate(self, params: Array) -> Array:
        return self.on(self.curves)

    def on(self, curves: Curves) -> Array:
        """Read the same quantities off other curves."""
        return curves.quantiles(self.X, self.start, self.quantile)

    def jacobian(self, params: Array) -> Array:
        return np.full((len(self), len(params)), np.inf)

    def take(self, index: Array | list[int]) -> "CurveQuantiles":
        return replace(self, X=self.X[index], start=self.start[index], log=self.log[index])


class HazardCurvesQRL(BaseQRL):
    """A subclass's `_fit` sets `_curves`, and `_origin`: the time at which their clock starts."""

    _for_several_causes = "FineGrayQRL"
    _whole_counts = False
    """Whether the bootstrap resamples rows, for a model that takes no weights."""

    _curves: Curves
    _origin: float

    def predict(self, X: Any, t0: Any = None, quantile: float | None = None) -> Array:
        """Predict the remaining time beyond ``t0``.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Covariates.
        t0 : float or array-like of shape (n_samples,), optional
            The time already survived, one for all rows or one a row; by default as fitted.
        quantile : float, optional
            The quantile; by default as fitted.

        Returns
        -------
        numpy.ndarray of shape (n_samples,)
            In the unit of ``y``, counted from ``t0``; ``inf``, with a warning, where the curve
            never reaches the quantile.
        """
        quantiles = self._curve_quantiles(self._encode(X), t0, quantile)
        remaining = quantiles.on(self._curves)
        unreached = np.isinf(remaining)
        if unreached.any():
            rows = "for these rows" if unreached.all() else "for some rows"
            self._warn_unreached(quantiles.take(unreached), rows)
        self._check_follow_up(quantiles.start[~unreached], remaining[~unreached, None])
        return remaining

    def predict_confidence_interval(
        self,
        X: Any,
        confidence_level: float = 0.95,
        method: str | None = None,
        *,
        t0: Any = None,
        quantile: float | None = None,
    ) -> Array:
        """Compute an interval for each row's quantile. It is not a range for its lifetime.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Covariates.
        confidence_level : float, default=0.95
            The coverage of each interval.
        method : str, optional
            One of the estimator's inference methods; by default the first.
        t0 : float or array-like of shape (n_samples,), optional
            The time already survived, one for all rows or one a row; by default as fitted.
        quantile : float, optional
            The quantile; by default as fitted.

        Returns
        -------
        numpy.ndarray of shape (n_samples, 2)
            The lower and upper ends, counted from ``t0``. The upper end is ``inf`` where
            follow-up cannot bound the quantile.
        """
        quantiles = self._curve_quantiles(self._encode(X), t0, quantile)
        return self._intervals(quantiles, confidence_level, method)

    def _hazard(self, X: Any, times: Any, t0: Any) -> Array:
        """Return the cumulative hazard from `t0` over each of the further `times`."""
        quantiles = self._curve_quantiles(self._encode(X), t0, None)
        times = read_numbers([times] if np.ndim(times) == 0 else times, "times")
        if len(quantiles) * len(times) > _MOST_CELLS:
            raise ValueError(
                f"{counted(len(quantiles))} at {counted(len(times), 'time')} are over the limit of "
                f"{_MOST_CELLS:,} values. Ask for fewer times, or pass the rows in batches."
            )
        self._check_follow_up(quantiles.start, times[None])
        # The margin keeps a jump at exactly t0 + time from being lost to rounding.
        stop = (quantiles.start[:, None] + times) * (1 + 1e-12)
        return self._curves.hazard(quantiles.X, quantiles.start, stop)

    def _curve_quantiles(self, X: Array, t0: Any, quantile: float | None) -> CurveQuantiles:
        starts = read_ages(t0, self._estimand.t0, len(X))
        if (starts < self._origin).any():
            raise ValueError(
                f"This model was fitted to the survivors at t0={self._origin:g}, and knows nothing "
                f"of t0={starts.min():g}. Fit it again with that t0."
            )
        quantile = read_quantile(quantile, self._estimand.quantile)
        return CurveQuantiles(
            self._curves, X, starts - self._origin, quantile, np.zeros(len(X), bool)
        )

    def _predictions(self, X: Array) -> Quantities:
        return self._curve_quantiles(X, None, None)

    def _statistic(self, method: str) -> Statistic:
        return Bootstrap(self._estimate, self._resample(None, len(self._estimate)))

    def _intervals(self, quantities: Quantities, level: float, method: str | None) -> Array:
        if not isinstance(quantities, CurveQuantiles) or self._method(method) != "bootstrap":
            return super()._intervals(quantities, level, method)
        # Whole curves are too large to keep for each replicate: the seed brings them back.
        level = options.check_probability(level, "confidence_level")
        self._warn_fractional_weights()
        n_blocks = 1 + len(quantities) * self._n_resamples // _MOST_CELLS
        blocks = [quantities.take(b) for b in np.array_split(np.arange(len(quantities)), n_blocks)]
        ends = np.vstack([percentile_intervals(self._resample(b, len(b)), level) for b in blocks])
        # Replicates that never reach the quantile show only that it lies beyond follow-up.
        followed = self._curves.sample.time.max() - quantities.start
        ends[:, 0] = np.maximum(np.where(np.isposinf(ends[:, 0]), followed, ends[:, 0]), 0.0)
        return ends

    def _resample(self, quantiles: CurveQuantiles | None, size: int) -> Array:
        refit = partial(_replicate, self._curves, quantiles)
        return self._resampler.run(refit, self._curves.sample, size, counts=self._whole_counts)

    def _rows_to_fit(self, sample: Sample, landmark: bool) -> Sample:
        """Return all rows, or the survivors on their own clock, if some fail after t0."""
        t0 = self._estimand.t0
        if not sample.event[sample.time > t0].any():
            raise NotIdentifiedError(
                f"No event is observed beyond t0={t0:g} (follow-up ends at {sample.time.max():g}), "
                "so no quantile can be estimated. Choose an earlier t0, and check that it is in "
                "the unit of y and how events are coded."
            )
        self._origin = t0 if landmark else 0.0
        return sample.survivors(t0) if landmark else sample

    def _warn_unreached(self, quantiles: CurveQuantiles, where: str) -> None:
        end = np.maximum(self._curves.sample.time.max(), quantiles.start)
        reach = -np.expm1(-self._curves.hazard(quantiles.X, quantiles.start, end[:, None]).min())
        largest = round_down(reach if reach > 1e-100 else 0.0)
        warn(
            f"Follow-up never reaches quantile={quantiles.quantile:g} {where}, so the residual "
            f"life there is inf. The largest quantile that can be estimated is {largest:.3g}.",
            ExtrapolationWarning,
        )

    def _check_follow_up(self, start: Array, lengths: Array) -> None:
        first, last = self._curves.sample.entry.min(), self._curves.sample.time.max()
        if (start < first).any():
            warn(
                f"t0 comes before the first entry, at {first + self._origin:g}. The data say "
                "nothing of the hazard until then: use a later t0.",
                ExtrapolationWarning,
            )
        if (start + lengths.max(axis=1, initial=0.0) > last * (1 + 1e-9)).any():
            warn(
                f"Some results lie beyond the end of follow-up, at {last + self._origin:g}, where "
                "the data cannot check the curve.",
                ExtrapolationWarning,
            )


class SurvivalQRL(HazardCurvesQRL):
    """The whole-curve regressions for one kind of event."""

    def predict_survival_function(self, X: Any, times: Any, t0: Any = None) -> Array:
        """Predict the chance of lasting some further times beyond ``t0``.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Counted from ``t0``.
        t0 : float or array-like of shape (n_samples,), optional
            The time already survived, one for all rows or one a row; by default as fitted.

        Returns
        -------
        numpy.ndarray of shape (n_samples, n_times)
        """
        return np.exp(-self._hazard(X, times, t0))


def _replicate(curves: Curves, quantiles: CurveQuantiles | None, weight: Array) -> Array:
    refitted = curves.reweighted(weight)
    return refitted.params if quantiles is None else quantiles.on(refitted)
