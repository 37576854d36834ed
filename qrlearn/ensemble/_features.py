"""What the booster sees of the covariates: ranks for its trees, and a basis for its first model."""

from dataclasses import dataclass

import numpy as np

from qrlearn._data.columns import level_numbers
from qrlearn._data.standardize import Scaler
from qrlearn._utils import Array

N_BINS = 127  # of a column; finer cuts than a percent of the rows find nothing but noise
_TRIMMED = 0.01  # at each end of a column, so that an outlier cannot carry a straight line
_DIGITS = 9  # of a column's range: values that agree so far are one value, whatever the unit
# The prior spread of a column's terms: a line in the value, one in the rank, and two bends. Effects
# are taken to be smooth, so each bend is allowed less than the last.
_SPREADS = np.array([0.7, 0.7, 0.35, 0.2])


@dataclass(frozen=True)
class Ranks:
    """A column's weighted distribution, on at most `N_BINS` of its values."""

    values: Array
    ranks: Array

    @classmethod
    def learn(cls, column: Array, weight: Array) -> "Ranks":
        """Tabulate the values that are not missing."""
        known = ~np.isnan(column)
        if not known.any():
            return cls(np.zeros(1), np.full(1, 0.5))
        column, low, span = column[known], column[known].min(), np.ptp(column[known]) or 1.0
        rounded = ((column - low) / span).round(_DIGITS)
        _, first, number = np.unique(rounded, return_index=True, return_inverse=True)
        mass = np.bincount(number, weight[known]) / weight[known].sum()
        reached, kept = mass.cumsum(), np.arange(len(mass))
        if len(mass) > N_BINS:
            kept = np.unique(reached.searchsorted(np.linspace(0, 1 - 1e-9, N_BINS) * (1 - 1e-9)))
        return cls(column[first[kept]], (reached - mass / 2)[kept])

    def rank(self, column: Array) -> Array:
        """Return the share of the fitted rows below each value; NaN stays NaN."""
        return np.where(np.isnan(column), np.nan, np.interp(column, self.values, self.ranks))

    def bin(self, column: Array) -> Array:
        """Return the number of the nearest tabulated value; NaN stays NaN."""
        # Slightly off the middle, where whole-numbered values would be left to rounding.
        cuts = self.values[:-1] + np.diff(self.values) * (0.5 + 1e-4 * np.pi)
        return np.where(np.isnan(column), np.nan, cuts.searchsorted(column))

    def terms(self, column: Array) -> list[Array]:
        """Return as many smooth functions of the column as its distinct values can tell apart."""
        if len(self.values) <= 2:
            return [np.clip(column, self.values[0], self.values[-1])]
        rank, ends = self.rank(column), np.interp([_TRIMMED, 1 - _TRIMMED], self.ranks, self.values)
        bends = [np.cos(turns * np.pi * rank) for turns in (2, 3)]
        return [np.clip(column, *ends), rank, *bends]


@dataclass(frozen=True)
class Features:
    """The map from coded rows, in which a label's dummies make one block, to both views."""

    blocks: list[list[int]]
    ranks: list[Ranks | None]
    """None for a column of more than two labels."""
    has_gaps: Array
    centre: Array | None = None
    factor: Array | None = None

    @classmethod
    def learn(cls, X: Array, weight: Array, blocks: list[list[int]]) -> "Features":
        """Find each column's distribution, and the scale of each term."""
        ranks = [Ranks.learn(X[:, b[0]], weight) if len(b) == 1 else None for b in blocks]
        has_gaps = np.array([np.isnan(X[:, block[0]]).any() for block in blocks])
        terms, spreads = cls(blocks, ranks, has_gaps)._terms(X)
        centre = np.empty(terms.shape[1])
        for j, term in enumerate(terms.T):
            known = ~np.isnan(term)
            centre[j] = np.average(term[known], weights=weight[known]) if known.any() else 0.0
            term[~known] = centre[j]
        return cls(blocks, ranks, has_gaps, centre, spreads * Scaler.learn(terms, weight).factor)

    @property
    def categorical(self) -> list[int]:
        """The columns of `bins` whose numbers have no order."""
        return [j for j, ranks in enumerate(self.ranks) if ranks is None]

    def bins(self, X: Array) -> Array:
        """Return one column of whole numbers for each of the user's columns."""
        bins = np.empty((len(X), len(self.blocks)), dtype=np.float32)
        for j, (block, ranks) in enumerate(zip(self.blocks, self.ranks, strict=True)):
            if ranks is None:
                number = level_numbers(X[:, block])
                bins[:, j] = np.where(number < 0, np.nan, number)
            else:
                column = X[:, block[0]]
                if not self.has_gaps[j]:  # no tree knows where a gap should go
                    middle = ranks.values[np.abs(ranks.ranks - 0.5 + 1e-9).argmin()]
                    column = np.where(np.isnan(column), middle, column)
                bins[:, j] = ranks.bin(column)
        return bins

    def basis(self, X: Array) -> Array:
        """Return the scaled terms. A missing value has the mean of each, and a term of its own."""
        terms = self._terms(X)[0]
        terms -= self.centre
        terms *= self.factor
        terms[np.isnan(terms)] = 0.0
        return terms

    def _terms(self, X: Array) -> tuple[Array, Array]:
        terms, spreads = [], []
        for block, ranks, has_gaps in zip(self.blocks, self.ranks, self.has_gaps, strict=True):
            if ranks is None:  # the first level gets a term too, so that it is shrunk like the rest
                own = [1 - X[:, block].sum(axis=1), *X[:, block].T]
            else:
                own = ranks.terms(X[:, block[0]])
            spreads += list(_SPREADS) if ranks is not None and len(own) > 1 else [1.0] * len(own)
            terms += own
            if has_gaps:
                terms.append(np.isnan(X[:, block[0]]) * 1.0)
                spreads.append(1.0)
        return np.array(terms).T, np.array(spreads)
