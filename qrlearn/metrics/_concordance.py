"""The censoring-weighted share of pairs that predictions put in the right order."""

import numpy as np

from qrlearn._survival.censoring import Censoring
from qrlearn._survival.risk import running_sum
from qrlearn._survival.scoring import reliable_until
from qrlearn._survival.separable import separate
from qrlearn._utils import Array


def concordant_pairs(
    time: Array, event: Array, cause: int, weight: Array, prediction: Array, censoring: Censoring
) -> tuple[float, float]:
    """Return the weight of the pairs in the right order (half for a tie), and of all pairs.

    A pair is a case, whose cause comes at t, and a row known not to have had the cause by t.
    Each of the two is weighted by 1/G at the time when that became known, and t lies within the
    horizon of both.
    """
    horizon = reliable_until(censoring, time)
    rank = np.unique(prediction, return_inverse=True)[1]
    known = np.flatnonzero((event > 0) & (time <= horizon))
    inverse = np.zeros(len(time))
    inverse[known] = weight[known] / censoring.survival(censoring.own_position)[known]
    cases = known[event[known] == cause]
    t, totals = time[cases], np.zeros(2)

    def add(rows: Array, mass: Array, until: Array, case_mass: Array) -> None:
        """Pair each case with the rows whose `until` comes after its time."""
        order = np.argsort(-until)
        count = np.searchsorted(-until[order], -t)
        above = _weight_above(rank[rows[order]], mass[order], count, rank[cases])
        totals[:] += case_mass @ above, case_mass @ running_sum(mass[order])[count]

    # A row outlasts an event at its own time, or at its horizon, unless it has an event then.
    past_horizon = np.nextafter(horizon, np.inf)
    until = np.minimum(np.where(event > 0, time, np.nextafter(time, np.inf)), past_horizon)
    for term in separate(censoring, np.ones(len(time), dtype=bool)):
        within = t < until[term.rows].max()
        reciprocal = np.exp(within * term.hazard(term.position(t)))
        add(
            term.rows, term.share * weight[term.rows], until[term.rows], inverse[cases] * reciprocal
        )
    # A competing event counts from its own time to the horizon: a difference of two such sums.
    if len(others := known[event[known] != cause]):
        add(others, inverse[others], past_horizon[others], inverse[cases])
        add(others, -inverse[others], time[others], inverse[cases])
    return totals[0], totals[1]


def _weight_above(rank: Array, weight: Array, count: Array, query: Array) -> Array:
    """For each query, sum the weights among the first `count` with a higher rank, ties by half.

    The rows are split by one bit of the rank at a time, from the highest. Each query keeps the
    range of rows that have matched its bits so far (a wavelet matrix), so the cost is n log n.
    """
    low, high, total = np.zeros_like(count), count, np.zeros(len(query))
    for bit in reversed(range(int(max(rank.max(), query.max(initial=0))).bit_length())):
        is_set, asks_set = (rank >> bit) & 1 == 1, (query >> bit) & 1 == 1
        sums, n_set = running_sum(weight * is_set), np.r_[0, np.cumsum(is_set)]
        total += np.where(asks_set, 0.0, sums[high] - sums[low])
        n_clear = len(rank) - n_set[-1]
        low = np.where(asks_set, n_clear + n_set[low], low - n_set[low])
        high = np.where(asks_set, n_clear + n_set[high], high - n_set[high])
        order = np.argsort(is_set, kind="stable")
        rank, weight = rank[order], weight[order]
    sums = running_sum(weight)
    return total + (sums[high] - sums[low]) / 2
