"""Survival data as counts of events against exposure, piece by piece.

A row's exposure is the baseline hazard that it passes through, and not its time. A rate that is
constant within a piece then keeps the baseline's fine shape, and no unit of time matters.
"""

from dataclasses import dataclass

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._survival.augmentation import CURVE_ROWS
from qrlearn._survival.risk import RiskTable, running_sum
from qrlearn._utils import Array, blocks, divide

_TIE_ROUNDS = 4  # of the baseline's fixed point: each gains a digit unless nearly all fail at once
_SMALL_HAZARD = 1e-4  # below this, the series of `_spent` is exact to rounding


@dataclass(frozen=True)
class Episodes:
    """Each row's stay in each piece in which it is at risk, as rows of a `RiskTable`."""

    row: Array
    piece: Array
    event: Array
    table: RiskTable

    @classmethod
    def of(
        cls, sample: Sample, table: RiskTable, pieces: Array, kept: Array | None = None
    ) -> "Episodes":
        """Cut the rows of a table of all causes at the indices `pieces`.

        `kept` marks the episodes that are wanted, by row and piece. By default all are.
        """
        start = _start(table)
        row, piece = np.nonzero(_stays(table, pieces) if kept is None else kept)
        stop = np.minimum(table.stop[row], pieces[piece + 1])
        event = sample.event[row] * (stop == table.stop[row])
        cut = RiskTable(table.times, np.maximum(start[row], pieces[piece]), stop, event > 0)
        return cls(row, piece, event, cut)

    def baseline(self, cause: int, weight: Array, rates: Array) -> tuple[Array, Array]:
        """Return a cause's cumulative baseline under some rates, and the episodes' exposures.

        A row that fails spends only part of the last jump. With that the estimate is Kalbfleisch
        and Prentice's: Kaplan-Meier's if the rates are equal, however many times are tied.
        """
        table, failing = self.table, np.flatnonzero(self.event)
        when, size, mass = table.stop[failing] - 1, len(table.times), rates * weight
        events = table.failures(weight * (self.event == cause))
        staying = np.maximum(table.at_risk(mass) - table.failures(mass), 0.0)
        # The other causes are taken to keep their share of the events at each time.
        with_others = divide(table.failures(weight), events)[when]
        spent = np.full(len(failing), 0.5)
        for _ in range(_TIE_ROUNDS):
            jumps = divide(events, staying + np.bincount(when, mass[failing] * spent, size))
            spent = _spent(rates[failing] * jumps[when] * with_others)
        exposure = table.while_at_risk(jumps)
        exposure[failing] -= (1 - spent) * jumps[when]
        return running_sum(jumps), np.maximum(exposure, 0.0)


def _start(table: RiskTable) -> Array:
    return np.zeros_like(table.stop) if table.start is None else table.start


def _stays(table: RiskTable, pieces: Array) -> Array:
    """Tell, by row and piece, who is at risk at some event time."""
    start, stop = _start(table)[:, None], table.stop[:, None]
    return (start < pieces[1:]) & (stop > pieces[:-1]) & (start < stop)


def _spent(hazard: Array) -> Array:
    """Return the mean share of a jump in the hazard that those who fail in it live through."""
    large = np.clip(hazard, _SMALL_HAZARD, 700.0)
    return np.where(hazard < _SMALL_HAZARD, 0.5 - hazard / 12, 1 / large - 1 / np.expm1(large))


def cut_pieces(table: RiskTable, weight: Array, n_pieces: int) -> Array:
    """Return the indices that bound pieces with about as many events in each."""
    share = table.failures(weight).cumsum() / (weight @ table.failed)
    inner = 1 + share.searchsorted(np.arange(1, n_pieces) / n_pieces - 1e-9)
    return np.unique(np.r_[0, inner, len(share)])


def thinned_episodes(
    sample: Sample,
    cause: int,
    table: RiskTable,
    pieces: Array,
    rates: Array,
    most: int,
    rng: np.random.Generator,
) -> tuple[Episodes, Array, Array]:
    """Keep the episodes that end in the cause, and about `most` others.

    They come with weights that make up for the rest, and with their exposures to the baseline under
    each row's rate. Half of the chance goes by the events that are expected, as the information
    does. All episodes are never listed at once, since they would outweigh the data.
    """
    whole = Episodes.of(sample, table, pieces[[0, -1]])
    baseline, passed = whole.baseline(cause, sample.weight[whole.row], rates[whole.row])
    entered, edges = baseline[_start(table)], baseline[pieces]
    reached = entered + np.bincount(whole.row, passed, len(sample))

    def exposure(row: Array | slice, piece: Array | int) -> Array:
        ends = edges[piece], edges[piece + 1]
        return np.clip(reached[row], *ends) - np.clip(entered[row], *ends)

    def expected(row: Array | slice, piece: Array | int) -> Array:
        return sample.weight[row] * rates[row] * exposure(row, piece)

    kept = _stays(table, pieces)
    others = kept & ~((sample.event == cause)[:, None] & (table.stop[:, None] <= pieces[1:]))
    if (n_others := np.count_nonzero(others)) <= most:
        episodes = Episodes.of(sample, table, pieces)
        return episodes, sample.weight[episodes.row], exposure(episodes.row, episodes.piece)
    total = sum(expected(slice(None), piece) @ own for piece, own in enumerate(others.T))

    def chance(row: Array, piece: Array) -> Array:
        wanted = most / 2 * (1 / n_others + divide(expected(row, piece), total))
        return np.where(others[row, piece], np.minimum(wanted, 1.0), 1.0)

    for block in blocks(len(kept), CURVE_ROWS):
        row, piece = np.nonzero(kept[block])
        row += block.start
        kept[row, piece] = rng.random(len(row)) < chance(row, piece)
    episodes = Episodes.of(sample, table, pieces, kept)
    row, piece = episodes.row, episodes.piece
    return episodes, sample.weight[row] / chance(row, piece), exposure(row, piece)
