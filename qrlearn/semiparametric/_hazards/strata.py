"""The option `strata` of the Cox model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qrlearn._data.columns import SCORING, warn_of_stand_in
from qrlearn._data.formula import Coder
from qrlearn._data.sample import Sample
from qrlearn._survival.risk import scale_rows, sum_by
from qrlearn._utils import Array, brief, listing
from qrlearn.exceptions import NotIdentifiedError


@dataclass(frozen=True)
class Strata:
    """The groups that each have a baseline of their own: one for each pattern of some columns."""

    is_stratum: Array
    """Which coded columns make the patterns. The others are the covariates."""
    names: Array
    patterns: Array
    centres: Array
    """Each stratum's mean covariates. Only differences from them enter the likelihood."""
    follow_up: Array
    """Each stratum's first entry, and its last time."""
    largest: int

    @classmethod
    def learn(cls, option: Any, coder: Coder, rows: Sample) -> "Strata | None":
        """Find the strata of a fit's rows; None if the option names no column."""
        columns = [] if option is None else list(option) if np.ndim(option) else [option]
        if not columns:
            return None
        if len(columns) > len(coder.names) and np.ndim(option):
            raise ValueError(f"strata must name columns of X, not {brief(option)}.")
        is_stratum = np.zeros(len(coder.names), dtype=bool)
        is_stratum[[place for column in columns for place in coder.positions(column)]] = True
        patterns, first, number = np.unique(
            rows.X[:, is_stratum], axis=0, return_index=True, return_inverse=True
        )
        number, size, X = number.ravel(), len(patterns), rows.X[:, ~is_stratum]
        if np.bincount(number, rows.counts).max() < 2:
            raise NotIdentifiedError(
                f"strata={brief(option)} gives every row a stratum of its own, so no two can be "
                "compared. Bin a continuous column, or make it a covariate."
            )
        # Counting from a member keeps a column that is constant within strata exactly so.
        weight = np.bincount(number, rows.weight)
        shifts = sum_by(number, scale_rows(rows.weight, X - X[first][number]), size)
        follow_up = np.array([np.full(size, np.inf), np.zeros(size)])
        np.minimum.at(follow_up[0], number, rows.entry)
        np.maximum.at(follow_up[1], number, rows.time)
        centres = X[first] + scale_rows(1 / weight, shifts)
        names = np.array(coder.names)[is_stratum]
        return cls(is_stratum, names, patterns, centres, follow_up, int(weight.argmax()))

    def number(self, X: Array) -> Array:
        """Return the stratum of coded rows. In a score, the largest stands in for an unseen one."""
        both, number = self._look_up(X)
        if (unseen := number >= len(self.patterns)).any():
            what = f"X has the stratum {listing(map(self._label, both[np.unique(number[unseen])]))}"
            if not SCORING.get():
                raise NotIdentifiedError(
                    f"{what}, unseen at fit, for which there is no baseline. Merge rare strata, or "
                    "fit on data that hold this one."
                )
            warn_of_stand_in(what, unseen.sum(), self._label(self.patterns[self.largest]))
            number[unseen] = self.largest
        return number

    def stand_ins(self, X: Array) -> tuple[Array, Array]:
        """Move the coded rows of unseen strata to the largest, and tell which those are."""
        X, unseen = X.copy(), self._look_up(X)[1] >= len(self.patterns)
        X[np.ix_(unseen, self.is_stratum)] = self.patterns[self.largest]
        return X, unseen

    def _look_up(self, X: Array) -> tuple[Array, Array]:
        """Return the known patterns followed by the rows', and where each row's first occurs."""
        both = np.vstack([self.patterns, X[:, self.is_stratum]])
        _, first, pattern = np.unique(both, axis=0, return_index=True, return_inverse=True)
        return both, first[pattern.ravel()[len(self.patterns) :]]

    def _label(self, pattern: Array) -> str:
        pairs = zip(self.names, pattern, strict=True)
        return ", ".join(f"{name}={value:g}" for name, value in pairs)

    def covariates(self, X: Array) -> Array:
        """Return the other columns of coded rows, less their stratum's means."""
        return X[:, ~self.is_stratum] - self.centres[self.number(X)]
