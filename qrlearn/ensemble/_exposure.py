"""Survival data as counts of events against exposure, piece by piece.

A row's exposure is the baseline hazard that it passes through, and not its time. A rate that is
constant within a piece then keeps the baseline's fine shape, and no unit of time matters.
"""

from dataclasses import dataclass

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._survival.risk import RiskTable, running_sum
from qrlearn._utils import Array, divide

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
    def of(cls, sample: Sample, table: RiskTable, pieces: Array) -> "Episodes":
        """Cut the rows of a table of all causes at the indices `pieces`."""
        start = np.zeros(len(sample), dtype=np.intp) if table.start is None else table.start
        row, piece = np.nonzero(
            (start[:, None] < pieces[1:])
            & (table.stop[:, None] > pieces[:-1])
            & (start < table.stop)[:, None]
        )
        stop = np.minimum(table.stop[row], pieces[piece + 1])
        event = sample.event[row] * (stop == table.stop[row])
        cut = RiskTable(table.times, np.maximum(start[row], pieces[piece]), stop, event > 0)
        return cls(row, piece, event, cut)

    def take(self, kept: Array) -> "Episodes":
        """Return some of the episodes."""
        old = self.table
        assert old.start is not None
        table = RiskTable(old.times, old.start[kept], old.stop[kept], old.failed[kept])
        return Episodes(self.row[kept], self.piece[kept], self.event[kept], table)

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


def _spent(hazard: Array) -> Array:
    """Return the mean share of a jump in the hazard that those who fail in it live through."""
    large = np.clip(hazard, _SMALL_HAZARD, 700.0)
    return np.where(hazard < _SMALL_HAZARD, 0.5 - hazard / 12, 1 / large - 1 / np.expm1(large))


def cut_pieces(table: RiskTable, weight: Array, n_pieces: int) -> Array:
    """Return the indices that bound pieces with about as many events in each."""
    share = table.failures(weight).cumsum() / (weight @ table.failed)
    inner = 1 + share.searchsorted(np.arange(1, n_pieces) / n_pieces - 1e-9)
    return np.unique(np.r_[0, inner, len(share)])


def thinned(
    failed: Array, expected: Array, most: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Keep all that fail and about `most` others, with the factor that makes up for the rest.

    Half of the chance goes by the events that were `expected`, as the information does.
    """
    if (n_others := np.count_nonzero(~failed)) <= most:
        return np.arange(len(failed)), np.ones(len(failed))
    chance = most / 2 * (1 / n_others + divide(expected, expected @ ~failed))
    chance = np.where(failed, 1.0, np.minimum(chance, 1.0))
    kept = np.flatnonzero(rng.random(len(failed)) < chance)
    return kept, 1 / chance[kept]
