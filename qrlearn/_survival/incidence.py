"""The Aalen-Johansen curve, which with one kind of event is one minus Kaplan-Meier's."""

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._survival.curve import Curve
from qrlearn._survival.risk import RiskTable
from qrlearn._utils import Array, divide


class IncidenceCurve(Curve):
    """The cumulative incidence of one cause among the survivors.

    `failures`, `remaining` (at risk and not failing), `at_risk` and `survival` have one entry for
    each of ``table.times``, the times of events of any cause.
    """

    def __init__(self, survivors: Sample, cause: int = 1, table: RiskTable | None = None) -> None:
        if table is None:
            table = RiskTable.build(survivors.time, survivors.event > 0, survivors.entry)
        self.sample = self.survivors = survivors
        self.cause, self.table = cause, table
        self.failures, self.remaining = table.counts(survivors.weight)
        self.at_risk = self.failures + self.remaining
        self.survival = np.cumprod(self.remaining / self.at_risk)
        self._own_failures = table.failures(survivors.weight * (survivors.event == cause))
        self._mass = np.r_[1.0, self.survival][:-1] / self.at_risk  # of one event, at each time
        self._incidence = np.minimum(np.cumsum(self._mass * self._own_failures), 1.0)
        self._jumps = np.flatnonzero(self._own_failures)
        self.times, self.cdf = table.times[self._jumps], self._incidence[self._jumps]

    def reweighted(self, weight: Array) -> "IncidenceCurve":
        return IncidenceCurve(self.survivors.replace(weight=weight), self.cause, self.table)

    def survival_at(self, times: Array) -> Array:
        return np.r_[1.0, self.survival][np.searchsorted(self.table.times, times, "right")]

    def influence(self, step: int) -> Array:
        so_far = self.table.times <= self.times[step]
        mass = self._mass * so_far
        own = self.table.at_failure(mass) * (self.sample.event == self.cause)
        own -= self.table.while_at_risk(mass * self._own_failures / self.at_risk)
        # An event of any cause leaves fewer to share the incidence that is still to come.
        to_come = divide((self.cdf[step] - self._incidence) * so_far, self.remaining)
        return own - self.table.martingale(to_come, self.failures / self.at_risk)

    def variance(self) -> Array:
        """Return Greenwood's variance; without late entry, the sum of squared influences."""
        own_share = self._own_failures / self.at_risk
        own = self._mass**2 * self._own_failures * (1 - own_share)
        cross = self._mass * own_share
        any_cause = divide(self.failures, self.at_risk * self.remaining)
        # The sum over u <= t of own - 2 cross (F(t) - F(u)) + any_cause (F(t) - F(u))^2, built
        # from its increments: expanding the square would cancel most digits near F = 1.
        rise = self._mass * self._own_failures
        cross_before = np.cumsum(cross) - cross
        any_before = np.r_[0.0, np.cumsum(any_cause)][:-1]
        linear_before = np.cumsum(any_before * rise) - any_before * rise
        increments = own + rise * (any_before * rise + 2 * (linear_before - cross_before))
        return np.maximum(np.cumsum(increments), 0.0)[self._jumps]
