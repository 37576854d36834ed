"""From cause-specific hazards to the cumulative incidence of one cause, and its quantiles.

Time is cut into cells. Those who are event-free at a cell's start fail in it with the chance
1 - exp(-hazard of all causes), and the causes share that as they share the hazard. Where each cell
holds one jump, this is the Aalen-Johansen formula as R's survival has it for Cox models.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrlearn._survival.curve import TOUCH
from qrlearn._utils import Array, divide

_BLOCK = 2**18  # rows times cells at once, which stay in cache


@dataclass(frozen=True)
class CauseSpecificHazards:
    """Each cause's hazard is its baseline times a row's rate, which is constant within a piece.

    Every method takes `rates`, of shape (rows, causes, pieces), with the cause of interest first,
    and each row's `start`, to which it has lasted. An *index* counts the jumps up to some time.
    """

    times: Array
    """Where any baseline jumps."""
    baselines: Array
    """The cumulative hazards at each index, one cause a row."""
    pieces: Array
    """The indices that bound the pieces, from 0 to the last."""
    most_cells: int
    """With more jumps than this, neighbours share a cell. The error is of the second order."""
    end: float = np.inf
    tails: Array | None = None
    """Each baseline's constant hazard after `end`. Without them the curves stay level."""

    @cached_property
    def _edges(self) -> Array:
        if len(self.baselines) == 1:  # no shares change within a piece
            return self.pieces
        even = np.linspace(0, len(self.times), min(len(self.times), self.most_cells) + 1)
        # Late jumps are large, so half of the cells go by the hazard and not by the count.
        total = divide(self.baselines, self.baselines[:, -1:]).sum(axis=0)
        by_hazard = total.searchsorted(np.linspace(0, total[-1], self.most_cells // 2))
        return np.unique(np.r_[self.pieces, even.round().astype(np.intp), by_hazard])

    def index(self, times: Array) -> Array:
        """Count the jumps up to and including the times."""
        return self.times.searchsorted(times, "right")

    def _blocks(self, n_rows: int, width: int) -> Iterator[slice]:
        size = max(1, _BLOCK // max(len(self._edges), width))
        return (slice(first, first + size) for first in range(0, n_rows, size))

    def hazard(self, rates: Array, start: Array, stop: Array) -> Array:
        """Return -log(1 - incidence) from `start` to each time in a row of `stop`."""
        hazard = np.empty(stop.shape)
        for rows in self._blocks(*stop.shape):
            hazard[rows] = _Cells(self, rates[rows], start[rows]).hazard(stop[rows])
        return hazard

    def total_hazard(self, rates: Array, start: Array, stop: Array) -> Array:
        """Return the hazard of all causes, from `start` to each time in a row of `stop`."""
        total = np.zeros(stop.shape)
        for cause in range(len(self.baselines)):
            tail = None if self.tails is None else self.tails[[cause]]
            alone = CauseSpecificHazards(
                self.times, self.baselines[[cause]], self.pieces, self.most_cells, self.end, tail
            )
            total += alone.hazard(rates[:, [cause]], start, stop)
        return total

    def quantiles(self, rates: Array, start: Array, levels: Array) -> Array:
        """Return the time from `start` until the incidence reaches each of a row of `levels`."""
        levels = np.broadcast_to(levels, (len(start), levels.shape[-1]))
        remaining = np.empty(levels.shape)
        for rows in self._blocks(*levels.shape):
            cells = _Cells(self, rates[rows], start[rows])
            for column, level in enumerate(levels[rows].T):
                remaining[rows, column] = cells.crossing(level) - start[rows]
        return remaining


class _Cells:
    """Some rows' passage through the cells. One more cell, after the last jump, holds the tail."""

    def __init__(self, model: CauseSpecificHazards, rates: Array, start: Array) -> None:
        self.model, self.first = model, model.index(start)
        self.tail_start = np.maximum(start, model.end)
        edges = model._edges
        piece = model.pieces.searchsorted(edges[:-1], "right") - 1
        tails = np.zeros(len(model.baselines)) if model.tails is None else model.tails
        hazards = np.empty((len(model.baselines), len(start), len(edges)))
        for cause, baseline in enumerate(model.baselines):
            reached = np.maximum(baseline[edges], baseline[self.first, None])
            hazards[cause, :, :-1] = rates[:, cause, piece] * np.diff(reached)
            hazards[cause, :, -1] = rates[:, cause, -1] * tails[cause]  # for a unit of time
            if cause == 0:
                self.reached = reached
        self.total = hazards.sum(axis=0)
        self.share = np.where(self.total > 0, divide(hazards[0], self.total), 1.0)
        self.before = np.zeros(self.total.shape)
        """The hazard of all causes before each cell."""
        np.cumsum(self.total[:, :-1], axis=1, out=self.before[:, 1:])
        self.lasting = np.exp(-self.before)
        self.failing = self.lasting * -np.expm1(-self.total)
        self.failing[:, -1] = self.lasting[:, -1] * (self.total[:, -1] > 0)

    def hazard(self, stop: Array) -> Array:
        """Within a cell, its hazard is spent as the baseline of the cause rises."""
        model, rows = self.model, np.arange(len(stop))[:, None]
        index, last = np.maximum(model.index(stop), self.first[:, None]), len(model._edges) - 1
        cell = np.maximum(model._edges.searchsorted(index) - 1, 0)
        low, high = self.reached[rows, cell], self.reached[rows, cell + 1]
        spent = divide(model.baselines[0][index] - low, high - low)
        if (beyond := stop > self.tail_start[:, None]).any():
            cell = np.where(beyond, last, cell)
            spent = np.where(beyond, stop - self.tail_start[:, None], spent)
        spent *= self.total[rows, cell]
        if len(model.baselines) == 1:
            return self.before[rows, cell] + spent
        elsewhere, share = self.failing * (1 - self.share), self.share[rows, cell]
        spared = (elsewhere.cumsum(axis=1) - elsewhere)[rows, cell]
        spared += self.lasting[rows, cell] * (1 + share * np.expm1(-spent))
        return np.maximum(-np.log(np.maximum(spared, 1e-300)), 0.0)

    @cached_property
    def _incidence(self) -> Array:
        return (self.failing * self.share).cumsum(axis=1)

    def crossing(self, level: Array) -> Array:
        """Return the first time at which each row's incidence reaches its level."""
        model, rows, last = self.model, np.arange(len(level)), len(self.model._edges) - 1
        level = np.maximum(level - TOUCH, level / 2)
        cell = (self._incidence < level[:, None]).sum(axis=1)
        is_reached, cell = cell <= last, np.minimum(cell, last)
        needed = level - np.where(cell > 0, self._incidence[rows, cell - 1], 0.0)
        part = divide(needed, (self.lasting * self.share)[rows, cell])
        spent = divide(-np.log1p(-np.minimum(part, 1 - 1e-16)), self.total[rows, cell])
        inner = np.minimum(cell, last - 1)
        low, high = self.reached[rows, inner], self.reached[rows, inner + 1]
        index = model.baselines[0].searchsorted(np.minimum(low + spent * (high - low), high))
        index = np.maximum(index, model.baselines[0].searchsorted(low, "right"))
        time = model.times[np.minimum(index, len(model.times)) - 1]
        return np.where(is_reached, np.where(cell < last, time, self.tail_start + spent), np.inf)
