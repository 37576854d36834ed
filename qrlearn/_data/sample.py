"""The checked rows of a study, and the survivors at t0."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qrlearn._data.start_stop import is_first, last_rows, numbered, successors
from qrlearn._data.times import ROUNDING, restore_ties
from qrlearn._utils import Array, counted, divide
from qrlearn._warnings import held_warnings, warn

LOWER = "_lower"
"""The field in which a target that has been read keeps the lower bounds of its events."""


@dataclass(frozen=True)
class Sampling:
    """How some rows were drawn, which is all that a variance needs beside their influences.

    Without `cluster` the rows are independent, and `weight` counts the subjects in each. With it,
    only the clusters are independent, and `weight` holds sampling weights.
    """

    weight: Array
    cluster: Array | None = None

    @property
    def n_clusters(self) -> int:
        """The number of clusters that have any weight. Without clusters, that of such rows."""
        if self.cluster is None:
            return int(np.count_nonzero(self.weight))
        return int(np.count_nonzero(np.bincount(self.cluster, self.weight)))

    def reweighted(self, weight: Array) -> "Sampling":
        """Return the same rows under other weights."""
        return replace(self, weight=weight)

    @classmethod
    def pooled(cls, parts: Sequence[tuple[Array, "Sampling"]], n_rows: int) -> "Sampling":
        """Join parts of one study, each given with its rows' positions. Other rows weigh 0."""
        weight, cluster = np.zeros(n_rows), None
        for rows, part in parts:
            weight[rows] = part.weight
            if part.cluster is not None:
                cluster = np.zeros(n_rows, dtype=np.intp) if cluster is None else cluster
                cluster[rows] = part.cluster
        return cls(weight, cluster)


@dataclass(frozen=True)
class Sample:
    """Rows that carry information. `event` is 0 for censored and 1..K for the causes.

    `X` may share memory with the caller's array, so a fitted model keeps only what it derives
    from it. `rows` holds the positions in the caller's data.

    `cluster` numbers the independent units, and is None where the weights count independent rows.
    Under sampling weights without clusters, each row is a cluster. So `cluster` alone says whether
    a variance must be robust: the values of `weight`, which a bootstrap changes, never do.

    `lower` is None unless some events are interval censored. They lie in (`lower`, `time`], and for
    every other row the two are equal.
    """

    time: Array
    event: Array
    entry: Array
    weight: Array
    X: Array
    rows: Array
    cluster: Array | None = None
    lower: Array | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def sampling(self) -> Sampling:
        """How the rows were drawn."""
        return Sampling(self.weight, self.cluster)

    def take(self, keep: Array) -> "Sample":
        """Return the rows picked by a mask or by positions."""
        if keep.dtype == bool and keep.all():
            return self
        return Sample(**{name: part[keep] for name, part in vars(self).items() if part is not None})

    def target(self) -> Array:
        """Return a `y` that, with `weight`, is read as these rows again."""
        columns = {"event": self.event.astype(np.int64), "time": self.time, "entry": self.entry}
        optional = {"cluster": self.cluster, LOWER: self.lower}
        return structured(columns | {name: c for name, c in optional.items() if c is not None})

    def refuse_clusters(self, name: str, advice: str) -> None:
        """Raise an error unless the rows are independent and their weights are counts."""
        if self.cluster is not None:
            raise ValueError(
                f"{name} cannot allow for a cluster in y, or for sampling weights (a sample_weight "
                f"that is not whole). {advice}"
            )

    def normalized(self) -> "Sample":
        """Scale sampling weights to add up to Kish's effective number of rows.

        Their unit then matters nowhere, and equal weights are 1.
        """
        if self.cluster is None or not len(self):
            return self
        weight = self.weight / self.weight.max()
        return self.replace(weight=weight * (weight.sum() / (weight @ weight)))

    def successors(self, *, alike: bool = False) -> Array:
        """Return the position of the start/stop row that continues each row, or -1.

        With `alike`, only a row with the same covariates and weight counts.
        """
        if self.cluster is None or not self.entry.any():
            return np.full(len(self), -1)
        traits = np.column_stack([self.weight, self.X])
        return successors(self.cluster, self.entry, self.time, self.event, traits, alike=alike)

    def joined(self, *, alike: bool = False) -> "Sample":
        """Make one row of each subject's start/stop rows, with the covariates of the first.

        With `alike`, rows are joined only where nothing changes, which loses nothing.
        """
        following = self.successors(alike=alike)
        return self._ending_as(following).take(is_first(following))

    def _ending_as(self, following: Array) -> "Sample":
        if following.max(initial=-1) < 0:
            return self
        last = last_rows(following)
        lower = None if self.lower is None else self.lower[last]
        return self.replace(time=self.time[last], event=self.event[last], lower=lower)

    def replace(self, **columns: Any) -> "Sample":
        """Return the same rows with other columns."""
        return replace(self, **columns)

    def survivors(self, t0: float) -> "Sample":
        """Return the rows that last beyond `t0`, with the clock set back to 0 there.

        An event whose interval holds `t0` is among them, although it may have come before.
        """
        alive = self.take(self.time > t0)
        if alive.lower is not None:
            alive = alive.replace(lower=np.maximum(alive.lower - t0, 0.0))
        return alive.replace(time=alive.time - t0, entry=np.maximum(alive.entry - t0, 0.0))

    def observed_at(self, t0: float) -> "Sample":
        """Return the survivors who were already under observation at `t0`.

        Of start/stop rows, the one in force at `t0` stands for its subject, to the subject's end.
        """
        alive = self.survivors(t0).joined()
        if late := np.count_nonzero(alive.entry):
            warn(
                f"{counted(late)} entered after t0={t0:g} and cannot be used by a method weighted "
                "for censoring. Choose a later t0; KaplanMeierQRL, CoxQRL and ParametricQRL fit "
                "late entrants in full."
            )
        return alive.take(alive.entry == 0)

    def observed_at_ages(self, ages: Array) -> "Sample":
        """Return the rows that are under observation at their own ages, on clocks that start there.

        `ages` has one entry for each of the caller's rows. A start/stop row lasts to its subject's
        end.
        """
        age, following = ages[self.rows], self.successors()
        is_late = self.entry > age * (1 + ROUNDING)
        if late := np.count_nonzero(is_late & is_first(following)):
            warn(
                f"{counted(late)} entered after their own t0, and cannot be used by a method "
                "weighted for censoring. Give each row a t0 at or after its entry."
            )
        in_force = ~is_late & (self.time > age * (1 + ROUNDING))
        rows = self._ending_as(following).take(in_force)
        time = restore_ties(rows.time - age[in_force], 0.0)
        return rows.replace(time=time, entry=np.zeros(len(rows)))

    @property
    def counts(self) -> Array:
        """The number of subjects in each row, for a report. A sampling weight is not one."""
        return self.weight if self.cluster is None else np.ones(len(self))

    def causes(self, first: int) -> list[int]:
        """List one cause, and then the others that occur."""
        seen = np.flatnonzero(np.bincount(self.event)).tolist()
        return [first, *(cause for cause in seen if cause not in (0, first))]

    def census(self, t0: float, cause: int) -> tuple[float, float]:
        """Count the survivors at `t0`, and their events of one cause."""
        with held_warnings():  # it does not matter here which row continues which
            alive = self.survivors(t0).joined()
        return alive.counts.sum(), alive.counts @ (alive.event == cause)

    def distinct(self) -> tuple[Array, Array]:
        """Return one position for each distinct row, and each row's number among those.

        The numbering ignores row order and the split of a weight over repeated rows.
        """
        order, is_new = np.arange(len(self)), np.arange(len(self)) == 0
        for key in self._sorting_keys():  # each sorts only the rows that are tied on those before
            tied = np.flatnonzero(~(is_new & np.roll(is_new, -1)))
            if not len(tied):
                break
            values = key[order[tied]]
            within = np.lexsort([values, is_new[tied].cumsum()])
            order[tied], values = order[tied[within]], values[within]
            is_new[tied[1:]] |= values[1:] != values[:-1]
        group = np.empty(len(self), dtype=np.intp)
        group[order] = np.cumsum(is_new) - 1
        return order[is_new], group

    def cluster_ranks(self) -> Array:
        """Number the clusters by their first row in sorted order, which ignores the rows' order."""
        assert self.cluster is not None
        order = np.lexsort([self.cluster, self.weight, self.distinct()[1]])
        rank = np.empty(len(self), dtype=np.intp)
        rank[order] = numbered(self.cluster[order])
        return rank

    def _sorting_keys(self) -> Iterator[Array]:
        bounds = [self.time] if self.lower is None else [self.time, self.lower]
        yield from (*bounds, self.event, self.entry)
        for column in map(np.ascontiguousarray, self.X.T):
            # Rounding joins equal rows that a matrix product has parted in their last digits.
            low, high = np.fmin.reduce(column), np.fmax.reduce(column)
            yield np.where(np.isnan(column), -1.0, divide(column - low, high - low).round(9))


def structured(columns: dict[str, Array]) -> Array:
    """Return columns of one length as the fields of an array."""
    n_rows = len(next(iter(columns.values())))
    table = np.empty(n_rows, dtype=[(name, part.dtype) for name, part in columns.items()])
    for name, part in columns.items():
        table[name] = part
    return table
