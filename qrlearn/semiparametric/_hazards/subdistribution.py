"""Fine and Gray's risk sets, in which a row stays on after a competing event."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrlearn._survival.censoring import Censoring, CoxCensoring
from qrlearn._survival.risk import RiskTable, running_sum, scale_rows, sum_by, take_rows
from qrlearn._survival.separable import Term, separate, sources
from qrlearn._utils import Array

_MOST_CELLS = 2**28  # censoring curves times failure times: 2 GiB of positions
_MOST_KEPT = 2**22  # terms times failure times whose factors are stored: 32 MiB


class _Factors(NamedTuple):
    """A term's G(t-)/G(T-) as `per_row` times `per_time`, with its rows in the order of T."""

    term: Term
    rows: Array
    own: Array
    """Where each row's T falls among the jumps of the curve."""
    stop: Array
    """Where it falls among the failure times."""
    position: Array
    """Where each failure time falls among the jumps."""
    n_joined: Array
    """The number of rows whose T comes before each failure time."""
    per_row: Array
    per_time: Array


@dataclass(frozen=True)
class SubdistributionTable(RiskTable):
    """A row whose competing event came at T counts G(t-)/G(T-) at each later failure time t.

    That is its chance of being still uncensored. With G split into terms, a forward cumulative
    sum adds these rows to the backward sum over the rows that are at risk in the usual sense.
    """

    censoring: Censoring
    competing: Array
    terms: list[Term]
    positions: list[Array]
    """For each term, where the failure times fall among the jumps of its curve."""

    @classmethod
    def extend(
        cls, table: RiskTable, competing: Array, censoring: Censoring
    ) -> "SubdistributionTable":
        """Keep the `competing` rows of a table without late entry at risk."""
        terms = separate(censoring, competing)
        if len(terms) * len(table.times) > _MOST_CELLS:
            raise ValueError(
                f"{len(terms):,} censoring curves at {len(table.times):,} failure times are over "
                f"the limit of {_MOST_CELLS:,} values. Use fewer strata, or round the times."
            )
        shared: dict[int, Array] = {}
        for term in terms:
            if id(term.source) not in shared:
                shared[id(term.source)] = term.position(table.times)
        positions = [shared[id(term.source)] for term in terms]
        return cls(
            table.times, None, table.stop, table.failed, censoring, competing, terms, positions
        )

    def _factors(self) -> Iterator[_Factors]:
        """Yield those of each term."""
        yield from self._kept_factors
        yield from map(self._compute_factors, range(len(self._kept_factors), len(self.terms)))

    @cached_property
    def _kept_factors(self) -> list[_Factors]:
        n_kept = min(len(self.terms), max(_MOST_KEPT // max(len(self.times), 1), 1))
        return [self._compute_factors(number) for number in range(n_kept)]

    def _compute_factors(self, number: int) -> _Factors:
        term, position = self.terms[number], self.positions[number]
        order = np.argsort(self.stop[term.rows], kind="stable")
        rows = term.rows[order]
        own, stop = self.censoring.own_position[rows], self.stop[rows]
        return _Factors(
            term,
            rows,
            own,
            stop,
            position,
            n_joined=np.cumsum(np.bincount(stop, minlength=len(self.times) + 1)[:-1]),
            per_row=term.share[order] * np.exp(term.hazard(own)),
            per_time=np.exp(-term.hazard(position)),
        )

    def at_risk(self, values: Array) -> Array:
        total = np.asfortranarray(super().at_risk(values))
        for part in self._factors():
            joined = running_sum(scale_rows(part.per_row, take_rows(values, part.rows)))
            total += scale_rows(part.per_time, take_rows(joined, part.n_joined))
        return total

    def while_at_risk(self, per_time: Array) -> Array:
        total = super().while_at_risk(per_time)
        for part in self._factors():
            after = take_rows(_sums_from(scale_rows(part.per_time, per_time)), part.stop)
            total[part.rows] += scale_rows(part.per_row, after)
        return total

    def through_censoring(self, *products: tuple[Array, Array]) -> Array:
        """Differentiate sums of ``per_time * at_risk(per_row)`` through G, by each row's weight.

        Each of the `products` that are added up is a pair ``(per_row, per_time)``. Both have one
        column for each sum, or one column for all.
        """
        (width,) = np.broadcast_shapes(*(part.shape[1:] for pair in products for part in pair))
        influence = np.zeros((len(self.stop), width), order="F")
        for source, members in sources(self.censoring):
            n_steps = len(source.table.times)
            by_step = np.zeros((n_steps, width), order="F")
            by_log_risk = np.zeros_like(influence) if isinstance(source, CoxCensoring) else None
            for part in (part for part in self._factors() if part.term.source is source):
                # A step of -log G lowers the pairs of a row before it and a failure time after it.
                term, moved = part.term, 0.0
                first_after = np.cumsum(np.bincount(part.position, minlength=n_steps + 1)[:-1])
                for per_row, per_time in products:
                    rows = scale_rows(part.per_row, take_rows(per_row, part.rows))
                    times = scale_rows(part.per_time, per_time)
                    before = running_sum(sum_by(part.own, rows, n_steps + 1))[1:-1]
                    later = _sums_from(times)
                    by_step -= term.rate * before * take_rows(later, first_after)
                    if by_log_risk is not None:
                        spent = _sums_from(scale_rows(term.hazard(part.position), times))
                        own = scale_rows(term.hazard(part.own), take_rows(later, part.stop))
                        moved = moved + rows * (own - take_rows(spent, part.stop))
                if by_log_risk is not None:
                    by_log_risk[part.rows] += moved
            if len(members) == len(influence):
                return source.propagate(by_step, by_log_risk)
            influence[members] = source.propagate(by_step, by_log_risk)
        return influence


def _sums_from(values: Array) -> Array:
    """Return sums of which entry k adds up the rows from k on, with a last one of 0."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]), order="F")
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1])
    return sums
