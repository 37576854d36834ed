"""Sums over risk sets, as cumulative sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrlearn._utils import Array, blocks

_BLOCK = 4096  # rows at a time, which stay in cache
_MOST_PRODUCTS = 2**22  # 32 MB, kept for as long as their values are
_FEW_COLUMNS = 16  # a loop over so few costs less than an index of all their cells
_MOST_CELLS = 2**20  # 8 MB, of which a few copies do not matter
_OUT_OF_CACHE = 2**15  # values; from here on, the random reads of an indirect sort dominate


def sum_by(index: Array, values: Array, size: int) -> Array:
    """Add up the rows of `values` that share an index."""
    if values.ndim == 1:
        return np.bincount(index, values, size).astype(float, copy=False)
    if len(values) < _BLOCK and values.shape[1] > _FEW_COLUMNS:  # one long call for many short ones
        cells = (index + size * np.arange(values.shape[1])[:, None]).ravel()
        sums = sum_by(cells, values.T.ravel(), size * values.shape[1])
        return sums.reshape(values.shape[1], size).T
    sums = np.empty((size, values.shape[1]), order="F")
    for j in range(values.shape[1]):
        sums[:, j] = np.bincount(index, values[:, j], size)
    return sums


def running_sum(values: Array) -> Array:
    """Return cumulative sums with a leading 0, so that entry k sums the first k rows."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]), order="F")
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def sum_beyond(index: Array, values: Array, size: int) -> Array:
    """For each k below `size`, add up the rows whose index exceeds k."""
    return np.cumsum(sum_by(index, values, size + 1)[:0:-1], axis=0)[::-1]


def scale_rows(factor: Array, values: Array) -> Array:
    """Multiply each row of a vector or a matrix by its factor."""
    return (values.T * factor).T


def take_rows(values: Array, index: Array) -> Array:
    """Return ``values[index]``, several times faster for a column-major matrix."""
    return values.T.take(index, axis=-1).T


def column_blocks(values: Array) -> list[slice]:
    """Split the columns of a large matrix, for work that makes several copies of what it gets."""
    return blocks(values.shape[1], max(1, _MOST_CELLS // len(values)))


def gram(values: Array, weight: Array) -> Array:
    """Return ``values.T @ diag(weight) @ values``, in blocks of rows that stay in cache."""
    total = np.zeros((values.shape[1], values.shape[1]))
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK]
        total += (block.T * weight[start : start + _BLOCK]) @ block
    return total


@dataclass(frozen=True)
class Grams:
    """Computes `gram` of the same values under many weights, one a row."""

    values: Array

    def __call__(self, weights: Array) -> Array:
        size = self.values.shape[1]
        if len(weights) < size or size * self.values.size > _MOST_PRODUCTS:
            return np.array([gram(self.values, weight) for weight in weights])
        return (weights @ self._products.T).reshape(-1, size, size)

    @cached_property
    def _products(self) -> Array:
        columns = self.values.T
        return (columns[:, None] * columns).reshape(len(columns) ** 2, -1)


def sorting_order(values: Array) -> Array:
    """Return an order that sorts the values, faster than `argsort` once they outgrow the cache.

    Each position rides in the low bits of its value through a direct sort. A stable sort, which is
    linear on nearly ordered data, then settles the values that differ in those bits alone.
    """
    if len(values) < _OUT_OF_CACHE or values.dtype != np.float64:
        return np.argsort(values)
    bits, n_low = np.ascontiguousarray(values).view(np.int64), len(values).bit_length()
    keys = bits ^ (bits >> 63 & np.iinfo(np.int64).max)  # as integers, negatives run backwards
    keys &= -(1 << n_low)
    keys |= np.arange(len(values))
    keys.sort()
    keys &= (1 << n_low) - 1
    return keys[np.argsort(values[keys], kind="stable")]


def distinct_values(values: Array) -> tuple[Array, Array]:
    """Return the distinct values in order, and each entry's position among them."""
    order = slice(None) if (values[:-1] <= values[1:]).all() else sorting_order(values)
    ordered, is_new = values[order], np.ones(len(values), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    position = np.empty(len(values), dtype=np.intp)
    position[order] = np.cumsum(is_new) - 1
    return ordered.compress(is_new), position


def _count_up_to(times: Array, values: Array) -> Array:
    """Count the sorted times up to each value. Looking them up in order stays in cache."""
    order = sorting_order(values)
    counts = np.empty(len(values), dtype=np.intp)
    counts[order] = times.searchsorted(values[order], "right")
    return counts


@dataclass(frozen=True)
class RiskTable:
    """Who is at risk at each distinct failure time. It holds no weights, so refits share it.

    Row i is at risk at ``times[start[i]:stop[i]]``, and `failed` marks those that fail at the
    last of these. `start` is None when nobody enters late.
    """

    times: Array
    start: Array | None
    stop: Array
    failed: Array

    @classmethod
    def build(
        cls, time: Array, failed: Array, entry: Array | None = None, *, fails_last: bool = False
    ) -> "RiskTable":
        """Tabulate the rows. With `fails_last`, other rows leave before a tied failure."""
        return cls.from_positions(*distinct_values(time), failed, entry, fails_last=fails_last)

    @classmethod
    def from_positions(
        cls,
        distinct: Array,
        position: Array,
        failed: Array,
        entry: Array | None = None,
        *,
        fails_last: bool = False,
    ) -> "RiskTable":
        """Like `build`, for rows whose times are already placed among the sorted `distinct`."""
        has_failure = np.zeros(len(distinct), dtype=bool)
        has_failure[position.compress(failed)] = True
        passed = np.r_[0, np.cumsum(has_failure)]
        stop = passed[position + (failed if fails_last else 1)]
        times = distinct.compress(has_failure)
        is_late = entry is not None and entry.max(initial=-np.inf) >= times.min(initial=np.inf)
        start = _count_up_to(times, entry) if entry is not None and is_late else None
        return cls(times, start, stop, failed)

    def failures(self, values: Array) -> Array:
        """Sum `values` over the rows that fail at each time."""
        return sum_by(self.stop * self.failed, values, len(self.times) + 1)[1:]

    def at_risk(self, values: Array) -> Array:
        """Sum `values` over the rows at risk at each time."""
        total = sum_beyond(self.stop, values, len(self.times))
        if self.start is not None:
            total = total - sum_beyond(self.start, values, len(self.times))
        return total

    def counts(self, weight: Array) -> tuple[Array, Array]:
        """Return the weight that fails at each time, and the weight at risk that does not."""
        lasting = RiskTable(self.times, self.start, self.stop - self.failed, self.failed)
        remaining = lasting.at_risk(weight)
        if self.start is not None:  # a difference of sums: make an empty set exactly 0
            remaining[lasting.at_risk((weight > 0) * 1.0) == 0] = 0.0
        return self.failures(weight), np.maximum(remaining, 0.0)

    def at_failure(self, per_time: Array) -> Array:
        """Give each row the entry of `per_time` at its failure, or 0 if it has none."""
        padded = np.zeros((len(per_time) + 1, *per_time.shape[1:]), order="F")
        padded[1:] = per_time
        return take_rows(padded, self.stop * self.failed)

    def while_at_risk(self, per_time: Array) -> Array:
        """Give each row the sum of `per_time` over the times at which it is at risk."""
        sums = running_sum(per_time)
        total = take_rows(sums, self.stop)
        return total if self.start is None else total - take_rows(sums, self.start)

    def martingale(self, integrand: Array, hazard: Array) -> Array:
        """Integrate against each row's failure count less its compensator."""
        lasting = running_sum(scale_rows(-hazard, integrand))
        both = np.concatenate([lasting.T, (lasting[1:] + integrand).T], axis=-1).T
        total = take_rows(both, self.stop + len(self.times) * self.failed)
        return total if self.start is None else total - take_rows(lasting, self.start)
