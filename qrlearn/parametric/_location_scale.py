"""The log-likelihood's derivatives where log time has a location and a scale, as the Weibull's has.

A row then depends on the parameters through one number, w = level + κ log t + a multiple of its
linear predictor. Applying the chain rule to the sums, and not to each row, is several times faster.
"""

from dataclasses import dataclass

import numpy as np

from qrlearn._optimize.autodiff import HyperDual, where
from qrlearn._survival.risk import gram
from qrlearn._utils import Array
from qrlearn.parametric._distributions import LogLinear
from qrlearn.parametric._hazard import Hazard
from qrlearn.parametric._outcome import MOST_SPENT


@dataclass(frozen=True)
class LocationScale:
    """One hazard's terms on some rows. The parameters are the coefficients, the level and log κ."""

    hazard: Hazard
    design: Array
    params: Array
    with_information: bool
    """If not, the information is returned as 0."""

    def outcomes(self, log_time: Array, failed: Array, weight: Array) -> tuple[float, Array, Array]:
        """Return the value, the gradient and the information of the events and the censorings."""
        scaled, (cumulative, log_hazard) = self._standard(log_time)
        value, gradient, information = self._sums(scaled, log_hazard * failed - cumulative, weight)
        events = weight * failed
        gradient[-1] += (n_events := events.sum())
        return value + n_events * self.params[-1] - events @ log_time, gradient, information

    def entries(self, log_entry: Array, weight: Array) -> tuple[float, Array, Array]:
        """Return the same for the hazard that rows had outlived when they entered."""
        late = log_entry > -np.inf
        scaled, (cumulative, _) = self._standard(np.where(late, log_entry, 0.0))
        spent = where(late, cumulative, 0.0)
        value, gradient, information = self._sums(scaled, spent, weight)
        return value if spent.value.max() < MOST_SPENT else -np.inf, gradient, information

    def _standard(self, log_time: Array) -> tuple[Array, tuple[HyperDual, HyperDual]]:
        """Return the derivative of w by log κ, and the standard law's curves as functions of w."""
        law, predictor = self.hazard.distribution, self.design @ self.params[:-2]
        assert isinstance(law, LogLinear)
        level, kappa = self.params[-2], np.exp(self.params[-1])
        if self.hazard.effect == "aft":
            scaled = kappa * (log_time - predictor)
            w = scaled + level
        else:
            scaled = kappa * log_time
            w = scaled + predictor + level
        return scaled, law.standard(HyperDual.variable(w, 0))

    def _sums(self, scaled: Array, term: HyperDual, weight: Array) -> tuple[float, Array, Array]:
        """Differentiate a weighted sum of functions of w by the parameters."""
        design, size, accelerated = self.design, len(self.params), self.hazard.effect == "aft"
        factor = -np.exp(self.params[-1]) if accelerated else 1.0  # of the predictor in w
        slope = weight * term.first[0]
        gradient, information = np.empty(size), np.zeros((size, size))
        gradient[:-2], gradient[-2:] = factor * (slope @ design), (slope.sum(), slope @ scaled)
        if self.with_information:
            curvature = weight * -term.second[0, 0]
            mixed = curvature * scaled
            information[:-2, :-2] = factor**2 * gram(design, curvature)
            information[-2, :-2] = factor * (curvature @ design)
            information[-1, :-2] = factor * (mixed @ design) - accelerated * gradient[:-2]
            information[:-2, -2:] = information[-2:, :-2].T
            information[-2, -2], information[-1, -1] = (
                curvature.sum(),
                mixed @ scaled - gradient[-1],
            )
            information[-2, -1] = information[-1, -2] = mixed.sum()
        return weight @ term.value, gradient, information
