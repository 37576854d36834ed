"""The checked rows of a study, and the survivors at t0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qrlearn._utils import Array, counted, divide, warn


@dataclass(frozen=True)
class Sampling:
    """How some rows were drawn, which is all that a variance needs beside their influences.

    The rows are independent, and `weight` counts the subjects that each stands for.
    """

    weight: Array

    def reweighted(self, weight: Array) -> "Sampling":
        """Return the same rows under other weights."""
        return replace(self, weight=weight)

    @classmethod
    def pooled(cls, parts: Sequence[tuple[Array, "Sampling"]], n_rows: int) -> "Sampling":
        """Join parts of one study, each given with its rows' positions. Other rows weigh 0."""
        weight = np.zeros(n_rows)
        for rows, part in parts:
            weight[rows] = part.weight
        return cls(weight)


@dataclass(frozen=True)
class Sample:
    """Rows that carry information. `event` is 0 for censored and 1..K for the causes.

    `X` may share memory with the caller's array, so a fitted model keeps only what it derives
    from it. `rows` holds the positions in the caller's data.
    """

    time: Array
    event: Array
    entry: Array
    weight: Array
    X: Array
    rows: Array

    def __len__(self) -> int:
        return len(self.time)

    @property
    def sampling(self) -> Sampling:
        """How the rows were drawn."""
        return Sampling(self.weight)

    def take(self, keep: Array) -> "Sample":
        """Return the rows picked by a mask or by positions."""
        if keep.dtype == bool and keep.all():
            return self
        return Sample(**{name: column[keep] for name, column in vars(self).items()})

    def replace(self, **columns: Any) -> "Sample":
        """Return the same rows with other columns."""
        return replace(self, **columns)

    def survivors(self, t0: float) -> "Sample":
        """Return the rows that last beyond `t0`, with the clock set back to 0 there."""
        alive = self.take(self.time > t0)
        return alive.replace(time=alive.time - t0, entry=np.maximum(alive.entry - t0, 0.0))

    def observed_at(self, t0: float) -> "Sample":
        """Return the survivors who were already under observation at `t0`."""
        alive = self.survivors(t0)
        if late := np.count_nonzero(alive.entry):
            warn(
                f"{counted(late)} entered after t0={t0:g} and cannot be used by a method weighted "
                "for censoring. Choose a later t0; KaplanMeierQRL, CoxQRL and ParametricQRL fit "
                "late entrants in full."
            )
        return alive.take(alive.entry == 0)

    def distinct(self) -> tuple[Array, Array]:
        """Return one position for each distinct row, and each row's number among those.

        The numbering ignores row order and the split of a weight over repeated rows.
        """
        # Rounding joins equal rows that a matrix product has parted in their last digits.
        low, high = np.fmin.reduce(self.X), np.fmax.reduce(self.X)
        X = np.where(np.isnan(self.X), -1.0, divide(self.X - low, high - low).round(9))
        table = np.column_stack([self.time, self.event, self.entry, X])
        order = np.lexsort(table.T[::-1])
        new = np.r_[True, (np.diff(table[order], axis=0) != 0).any(axis=1)]
        group = np.empty(len(self), dtype=np.intp)
        group[order] = np.cumsum(new) - 1
        return order[new], group
