"""The area under a Kaplan-Meier curve, with its influence function and empirical likelihood."""

import numpy as np

from qrlearn._survival.empirical_likelihood import EmpiricalLikelihood
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._utils import Array, divide


class RestrictedMean:
    """The mean of the residual life cut at `horizon`, or where the curve ends if that is sooner.

    The curve needs at least one survivor.
    """

    def __init__(self, curve: IncidenceCurve, horizon: float) -> None:
        self.curve = curve
        emptied = curve.times[curve.remaining == 0]
        self.end = float(min(horizon, emptied.min(initial=curve.survivors.time.max())))
        self.complete = self.end in emptied
        widths = np.diff(np.r_[0.0, np.minimum(curve.times, self.end), self.end])
        self._area_after = np.cumsum((widths * np.r_[1.0, curve.survival])[::-1])[::-1]
        self.value = float(self._area_after[0])

    def influence(self) -> Array:
        """Return the derivative of the mean by each survivor's weight."""
        curve = self.curve
        integrand = divide(self._area_after[1:], curve.remaining)
        return -curve.table.martingale(integrand, curve.failures / curve.at_risk)

    def variance(self) -> float:
        """Return Greenwood's variance; without late entry, the sum of squared influences."""
        curve = self.curve
        terms = divide(curve.failures, curve.at_risk * curve.remaining)
        return float(terms @ self._area_after[1:] ** 2)

    def likelihood(self) -> tuple[EmpiricalLikelihood, Array]:
        """Return the likelihood of the cut residual life, and the times of its atoms."""
        rows = self.curve.survivors.take(self.curve.survivors.entry < self.end)
        time = np.minimum(rows.time, self.end)
        likelihood, atoms = EmpiricalLikelihood.of(time, rows.event, rows.weight, rows.entry)
        return likelihood, time[atoms]
