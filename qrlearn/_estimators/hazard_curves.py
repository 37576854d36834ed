"""What the regressions share that tabulate a cumulative hazard for each row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._estimators.whole_curve import (
    WholeCurveInferenceMixin,
    largest_quantile_advice,
    some_rows,
    warn_beyond_follow_up,
)
from qrlearn._inference.bootstrap import Bootstrap, percentile_intervals
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._survival.scoring import weighted_quantile
from qrlearn._utils import Array, counted
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

_MOST_CELLS = 2**25  # 256 MiB of curve values or of replicates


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

    def quantile_table(self, X: Array, start: Array, quantiles: Array) -> Array:
        """Return `quantiles` with a column for each level."""
        return np.column_stack([self.quantiles(X, start, float(level)) for level in quantiles])

    def total_hazard(self, X: Array, start: Array, stop: Array) -> Array:
        """Return `hazard` for an event of any cause."""
        return self.hazard(X, start, stop)

    def follow_up(self, X: Array) -> tuple[Array, Array]:
        """Return the first entry and the last time among the rows behind each row's curve."""
        return np.full(len(X), self.sample.entry.min()), np.full(len(X), self.sample.time.max())

    def jumps(self) -> Array:
        """Return the sorted times at which the curves jump, and the last time."""
        return np.unique(np.r_[self.sample.time[self.sample.event > 0], self.sample.time.max()])

    def end(self, X: Array) -> Array:
        """Return the time after which each row's curve is unknown."""
        return self.follow_up(X)[1]

    def without_rows(self) -> "Curves":
        """Return curves that give the same hazards and quantiles, and may give nothing else.

        A model that can let go of its rows does so, since they are most of its memory.
        """
        return self

    def _bounding_rows(self) -> Sample:
        """Return the first row to enter and the last to leave, which keep `follow_up` as it is."""
        return self.sample.take(np.array([self.sample.entry.argmin(), self.sample.time.argmax()]))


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


class HazardCurvesQRL(WholeCurveInferenceMixin):
    """A subclass's `_fit` sets `_curves`, and `_origin`: the time at which their clock starts."""

    _for_several_causes = "FineGrayQRL"
    _whole_counts = False
    """Whether the bootstrap resamples rows, for a model that takes no weights."""

    _curves: Curves

    def _quantiles(self, X: Array, ages: Array, quantile: float) -> Array:
        return self._curves.quantiles(X, ages - self._origin, quantile)

    def _quantile_table(self, X: Array, ages: Array, quantiles: Array) -> Array:
        return self._curves.quantile_table(X, ages - self._origin, quantiles)

    def _vet_quantiles(self, X: Array, ages: Array, quantile: float, remaining: Array) -> Array:
        asked, unreached = self._curve_quantiles(X, ages, quantile), np.isinf(remaining)
        if unreached.any():
            self._warn_unreached(asked.take(unreached), f"for {some_rows(unreached)}")
        self._check_follow_up(X[~unreached], asked.start[~unreached], remaining[~unreached, None])
        return remaining

    def _quantile_intervals(
        self, X: Array, ages: Array, quantile: float, level: float, method: str | None
    ) -> Array:
        ends = self._intervals(self._curve_quantiles(X, ages, quantile), level, method)
        self._vetted(X, ages, np.array([quantile]))  # an interval is as doubtful as its estimate
        return ends

    def _cumulative_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        return self._curves.hazard(X, *self._spans(X, ages, times))

    def _total_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        return self._curves.total_hazard(X, *self._spans(X, ages, times))

    def _spans(self, X: Array, ages: Array, times: Array) -> tuple[Array, Array]:
        """Return where each row starts and stops on the curves' clock, with any warnings."""
        if len(X) * times.shape[-1] > _MOST_CELLS:
            raise ValueError(
                f"{counted(len(X))} at {counted(len(times), 'time')} are over the limit of "
                f"{_MOST_CELLS:,} values. Ask for fewer times, or pass the rows in batches."
            )
        start = ages - self._origin
        self._check_follow_up(X, start, np.atleast_2d(times))
        # The margin keeps a jump at exactly t0 + time from being lost to rounding.
        return start, (start[:, None] + times) * (1 + 1e-12)

    def _jumps(self) -> Array:
        return self._origin + self._curves.jumps()

    def _curve_end(self, X: Array) -> Array:
        return self._origin + self._curves.end(X)

    def _curve_quantiles(self, X: Array, ages: Array, quantile: float) -> CurveQuantiles:
        start = ages - self._origin
        return CurveQuantiles(self._curves, X, start, quantile, np.zeros(len(X), bool))

    def _predictions(self, X: Array) -> CurveQuantiles:
        return self._curve_quantiles(*self._as_fitted(X))

    def _statistic(self, method: str) -> Statistic:
        return Bootstrap(self._estimate, self._resample(None, len(self._estimate)))

    def _intervals(self, quantities: Quantities, level: float, method: str | None) -> Array:
        if not isinstance(quantities, CurveQuantiles) or self._method(method) != "bootstrap":
            return super()._intervals(quantities, level, method)
        # Whole curves are too large to keep for each replicate: the seed brings them back.
        level = options.check_probability(level, "confidence_level")
        self._check_clusters()
        level = self._reference.level(level, self._n_resamples)
        n_blocks = 1 + len(quantities) * self._n_resamples // _MOST_CELLS
        blocks = [quantities.take(b) for b in np.array_split(np.arange(len(quantities)), n_blocks)]
        ends = np.vstack([percentile_intervals(self._resample(b, len(b)), level) for b in blocks])
        # Replicates that never reach the quantile show only that it lies beyond follow-up.
        followed = self._curves.follow_up(quantities.X)[1] - quantities.start
        ends[:, 0] = np.maximum(np.where(np.isposinf(ends[:, 0]), followed, ends[:, 0]), 0.0)
        return ends

    def _resample(self, asked: CurveQuantiles | None, size: int) -> Array:
        refit = partial(_replicate, self._curves, asked)
        return self._resampler.run(refit, self._curves.sample, size, counts=self._whole_counts)

    def _rows_to_fit(self, sample: Sample, landmark: bool) -> Sample:
        """Return all rows, or the survivors on their own clock, if some fail after t0."""
        t0, cause = self._estimand.t0, self._estimand.cause
        if not (sample.event[sample.time > t0] == (cause or 1)).any():
            event = f"event of cause {cause}" if cause else "event"
            raise NotIdentifiedError(
                f"No {event} is observed beyond t0={t0:g} (follow-up ends at "
                f"{sample.time.max():g}), so no quantile can be estimated. Choose an earlier t0, "
                "and check that it is in the unit of y and how events are coded."
            )
        self._origin = t0 if landmark else 0.0
        return sample.survivors(t0) if landmark else sample

    def _warn_unreached(self, asked: CurveQuantiles, where: str) -> None:
        end = np.maximum(self._curves.follow_up(asked.X)[1], asked.start)
        reach = -np.expm1(-self._curves.hazard(asked.X, asked.start, end[:, None])[:, 0])
        warn(
            f"Follow-up never reaches quantile={asked.quantile:g} {where}, so the residual "
            f"life there is inf. {largest_quantile_advice(reach)}",
            ExtrapolationWarning,
        )

    def _check_follow_up(self, X: Array, start: Array, lengths: Array) -> None:
        first, last = self._curves.follow_up(X)
        if (early := start < first).any():
            warn(
                f"t0 comes before the first entry, at {first[early].max() + self._origin:g}. The "
                "data say nothing of the hazard until then: use a later t0.",
                ExtrapolationWarning,
            )
        if (beyond := start + lengths.max(axis=1, initial=0.0) > last * (1 + 1e-9)).any():
            warn_beyond_follow_up(last[beyond].min() + self._origin)


def in_sorted_order(sample: Sample) -> Sample:
    """Sort the rows and merge repeats, for a fit that would otherwise depend on their order."""
    first, group = sample.distinct()
    if sample.cluster is None:
        return sample.take(first).replace(weight=np.bincount(group, sample.weight))
    own = group * (sample.cluster.max() + 1) + sample.cluster  # repeats in other clusters stay
    first, own = np.unique(own, return_index=True, return_inverse=True)[1:]
    merged = sample.take(first).replace(weight=np.bincount(own, sample.weight))
    return merged.take(np.lexsort([sample.cluster[first], merged.weight, group[first]]))


def median_row(rows: Sample) -> Array:
    """Return the median of each coded column, as a matrix of one row."""
    median = np.full((1, rows.X.shape[1]), np.nan)
    for j, column in enumerate(rows.X.T):
        if (known := ~np.isnan(column)).any():
            median[0, j] = weighted_quantile(column[known], rows.weight[known], 0.5)
    return median


def _replicate(curves: Curves, asked: CurveQuantiles | None, weight: Array) -> Array:
    refitted = curves.reweighted(weight)
    return refitted.params if asked is None else asked.on(refitted)
