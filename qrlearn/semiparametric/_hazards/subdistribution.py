"""Fine and Gray's risk sets, in which a row stays on after a competing event."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrlearn._survival.censoring import Censoring, CoxCensoring
from qrlearn._survival.risk import RiskTable, scale_rows, sum_beyond, sum_by
from qrlearn._survival.separable import Term, separate, sources
from qrlearn._utils import Array

_MOST_CELLS = 2**28  # censoring curves times failure times: 2 GiB of positions
_KEPT = 4  # terms whose factors are stored; each has one for every failure time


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

    def _factors(self, number: int) -> tuple[Array, Array]:
        """Return a term's factor for each of its rows, and for each failure time."""
        return self._kept_factors[number] if number < _KEPT else self._compute_factors(number)

    @cached_property
    def _kept_factors(self) -> list[tuple[Array, Array]]:
        return [self._compute_factors(number) for number in range(min(len(self.terms), _KEPT))]

    def _compute_factors(self, number: int) -> tuple[Array, Array]:
        term = self.terms[number]
        own = term.hazard(self.censoring.own_position[term.rows])
        return term.share * np.exp(own), np.exp(-term.hazard(self.positions[number]))

    def at_risk(self, values: Array) -> Array:
        total = super().at_risk(values)
        for number, term in enumerate(self.terms):
            per_row, per_time = self._factors(number)
            joining = scale_rows(per_row, values[term.rows])
            joined = np.cumsum(sum_by(self.stop[term.rows], joining, len(total) + 1)[:-1], axis=0)
            total += scale_rows(per_time, joined)
        return total

    def while_at_risk(self, per_time: Array) -> Array:
        total = super().while_at_risk(per_time)
        for number, term in enumerate(self.terms):
            per_row, curve = self._factors(number)
            total[term.rows] += scale_rows(per_row, self._after(term, scale_rows(curve, per_time)))
        return total

    def _after(self, term: Term, per_time: Array) -> Array:
        """Give each row of a term the sum of `per_time` after its competing event."""
        sums = np.zeros((len(per_time) + 1, *per_time.shape[1:]), order="F")
        np.cumsum(per_time[::-1], axis=0, out=sums[-2::-1])
        return sums[self.stop[term.rows]]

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
            numbers = [number for number, term in enumerate(self.terms) if term.source is source]
            for number, (per_row, per_time) in itertools.product(numbers, products):
                # A step of -log G lowers the pairs of a row before it and a failure time after it.
                term, (factor, curve) = self.terms[number], self._factors(number)
                own, position = self.censoring.own_position[term.rows], self.positions[number]
                rows, times = scale_rows(factor, per_row[term.rows]), scale_rows(curve, per_time)
                before = np.cumsum(sum_by(own, rows, n_steps + 1)[:-1], axis=0)
                by_step -= term.rate * before * sum_beyond(position, times, n_steps)
                if by_log_risk is not None:
                    by_log_risk[term.rows] += rows * (
                        scale_rows(term.hazard(own), self._after(term, times))
                        - self._after(term, scale_rows(term.hazard(position), times))
                    )
            if len(members) == len(influence):
                return source.propagate(by_step, by_log_risk)
            influence[members] = source.propagate(by_step, by_log_risk)
        return influence
