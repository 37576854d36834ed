"""One kind of event: a distribution, the effect of covariates on it, and a link."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrlearn._optimize.autodiff import exp, expm1, log1p, log_exprel, value_of, where
from qrlearn._utils import Array
from qrlearn.parametric._distributions import Distribution

Inputs = Sequence[Any]
"""What a row's formulas depend on: its linear predictor, then the parameters common to all."""


@dataclass(frozen=True)
class Hazard:
    """A cumulative hazard as a function of log time and of its `Inputs`.

    The linear predictor is 0 at the mean covariates. A link other than "ph" turns H into
    log(1 + αH)/α, (4.25) of Jeong (2014); with "odds_rate", log(1 + α) is the last input.
    That keeps α above -1, below which the density has a pole and the likelihood no bound.
    """

    distribution: Distribution
    effect: str
    link: str = "ph"

    @property
    def names(self) -> list[str]:
        """The parameters that are reported after the intercept and the coefficients."""
        return [*self.distribution.shapes, *(["alpha"] if self.link == "odds_rate" else [])]

    @property
    def logs(self) -> list[bool]:
        """Which of `names` are handled as logs."""
        return [self.distribution.positive and name != "alpha" for name in self.names]

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return 2 + len(self.names)

    def curves(self, log_time: Array, inputs: Inputs) -> tuple[Any, Any]:
        """Return the cumulative hazard and the log hazard."""
        predictor, params = inputs[0], self._baseline(inputs)
        if self.effect == "aft":
            cumulative, log_hazard = self.distribution.curves(log_time - predictor, *params)
            log_hazard = log_hazard - predictor
        else:
            cumulative, log_hazard = self.distribution.curves(log_time, *params)
            cumulative, log_hazard = cumulative * exp(predictor), log_hazard + predictor
        if self.link == "ph":
            return cumulative, log_hazard
        damping = log1p(cumulative * self._alpha(inputs))
        if self.link == "po":
            return damping, log_hazard - damping
        # This form of log(1 + αH)/α is smooth through α = 0. A negative α ends the lifetime
        # where αH = -1.
        alive = np.isfinite(value_of(damping))
        linked = where(alive, cumulative * exp(-log_exprel(damping)), np.inf)
        return linked, where(alive, log_hazard - damping, -np.inf)

    def inverse(self, log_cumulative: Array, inputs: Inputs) -> Array:
        """Return the log of the time at which the cumulative hazard reaches a value."""
        predictor, params = inputs[0], self._baseline(inputs)
        if self.link != "ph":
            alpha = self._alpha(inputs)
            log_cumulative = log_cumulative + log_exprel(alpha * np.exp(log_cumulative))
        if self.effect == "aft":
            return self.distribution.inverse(log_cumulative, *params) + predictor
        return self.distribution.inverse(log_cumulative - predictor, *params)

    def report(self, log_unit: float, inputs: Inputs) -> list[Any]:
        """Return the intercept, given the predictor of a row of zeros, and then `names`."""
        predictor, params = inputs[0], self._baseline(inputs)
        power = self.distribution.power(*params)
        level = params[0] - power * log_unit
        if self.effect == "aft":
            intercept = predictor - level / power
        else:
            intercept = level + predictor if self.distribution.proportional else level
        shapes = self.distribution.report(log_unit, *params)
        return [intercept, *shapes, *np.expm1(inputs[1 + len(params) :])]

    def _alpha(self, inputs: Inputs) -> Any:
        return 1.0 if self.link == "po" else expm1(inputs[-1])

    def _baseline(self, inputs: Inputs) -> Inputs:
        return inputs[1 : 2 + len(self.distribution.shapes)]
