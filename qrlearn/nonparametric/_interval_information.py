"""Sums over runs of cells, and the information matrix that is made of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

from qrlearn._utils import Array

_BAND_ENTRIES = 2**17  # a band of this size is factorised in milliseconds; 362 cells fill it
_LEAST_BAND = 4
_JITTER = 1e-14  # of the diagonal: keeps rounding from making a pivot negative
_ACCURACY = 1e-8  # of conjugate gradients; Newton's next step makes up for the rest


def running(values: Array) -> Array:
    """Return the sums of the first 0, 1, 2, ... values."""
    return np.concatenate([[0], np.cumsum(values)])


def run_sums(start: Array, stop: Array, values: Array) -> Array:
    """Return the sum of ``values[start:stop]`` for each run."""
    total = running(values)
    return total[stop] - total[start]


def cell_sums(start: Array, stop: Array, weight: Array, n_cells: int) -> Array:
    """Return the weight of the runs that hold each cell."""
    change = np.bincount(start, weight, n_cells + 1) - np.bincount(stop, weight, n_cells + 1)
    return np.cumsum(change[:-1], dtype=float)


@dataclass(frozen=True)
class Information:
    """The sum over runs of `curvature` times the outer square of their indicator, and a ridge.

    In terms of cumulative sums a run touches only its two ends, so the matrix is sparse. Short runs
    make a band, which is factorised; any longer ones are left to conjugate gradients.
    """

    start: Array
    stop: Array
    curvature: Array
    size: int
    ridge: float

    def within(self, kept: Array) -> "Information":
        """Return the rows and columns that a mask picks."""
        place = running(kept)
        start, stop = place[self.start], place[self.stop]
        some = start < stop
        return Information(start[some], stop[some], self.curvature[some], place[-1], self.ridge)

    def times(self, vector: Array) -> Array:
        """Multiply a vector."""
        pull = self.curvature * run_sums(self.start, self.stop, vector)
        return cell_sums(self.start, self.stop, pull, self.size) + self.ridge * vector

    @cached_property
    def at_ends(self) -> Array:
        """The information on the cumulative sum up to each cell, if all others were known."""
        ends = np.bincount(self.start, self.curvature, self.size + 1)
        return (ends + np.bincount(self.stop, self.curvature, self.size + 1))[1:] + 2 * self.ridge

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        """The band's Cholesky factor, and whether it is the whole matrix."""
        inner = self.start > 0
        length = (self.stop - self.start) * inner
        longest = int(length.max(initial=1))
        width = min(longest, max(_BAND_ENTRIES // self.size, _LEAST_BAND))
        short = inner & (length <= width)
        place = length[short] * self.size + self.start[short] - 1
        band = -np.bincount(place, self.curvature[short], (width + 1) * self.size).astype(float)
        band = band.reshape(-1, self.size)
        band[0] = self.at_ends * (1 + _JITTER)
        band[0, -1] -= self.ridge
        band[1] -= self.ridge
        return cholesky_banded(band, lower=True, check_finite=False), width == longest

    def solve(self, vector: Array) -> Array:
        """Multiply a vector by the inverse."""
        if self._factor[1]:
            return self._solve_band(vector)
        shape = (self.size, self.size)
        matrix, guide = (
            LinearOperator(shape, f, dtype=float) for f in (self.times, self._solve_band)
        )
        return cg(matrix, vector, M=guide, rtol=_ACCURACY)[0]

    def _solve_band(self, vector: Array) -> Array:
        ends = vector.astype(float)
        ends[:-1] -= vector[1:]
        found = cho_solve_banded((self._factor[0], True), ends, check_finite=False)
        found[1:] -= found[:-1].copy()
        return found
