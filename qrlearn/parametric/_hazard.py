"""One kind of event: a distribution, the effect of covariates on it, and a link."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrlearn._optimize.autodiff import (
    HyperDual,
    exp,
    expm1,
    log,
    log1p,
    log_exprel,
    softplus,
    value_of,
    where,
)
from qrlearn._utils import Array
from qrlearn.parametric._distributions import Distribution, LogLinear

Inputs = Sequence[Any]
"""What a row's formulas depend on: its linear predictor, then the parameters common to all."""


@dataclass(frozen=True)
class Hazard:
    """A cumulative hazard as a function of log time and of its `Inputs`.

    The linear predictor is 0 at the mean covariates. A link other than "ph" turns H into
    log(1 + αH)/α, (4.25) of Jeong (2014); with "odds_rate", log(1 + α) is the last input.
    That keeps α above -1, below which the density has a pole and the likelihood no bound.

    With the effect "residual" hazards are proportional, and the predictor is the log ratio of the
    row's quantile residual life to the baseline's: (12) of Jung, Jeong and Bandos (2009).
    """

    distribution: Distribution
    effect: str
    link: str = "ph"
    log_t0: float = -np.inf
    needed: float = np.log(2)
    """With "residual": the hazard that a survivor at `log_t0` meets until the quantile."""

    @property
    def names(self) -> list[str]:
        """The parameters that are reported after the intercept and the coefficients."""
        return [*self.distribution.shapes, *(["alpha"] if self.link == "odds_rate" else [])]

    @property
    def logs(self) -> list[bool]:
        """Which of `names` are handled as logs."""
        return [*self.distribution.logs, *([False] if self.link == "odds_rate" else [])]

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return 2 + len(self.names)

    @property
    def is_location_scale(self) -> bool:
        """Whether covariates only shift log time, which has a standard law but for its scale."""
        law = self.distribution
        shifts = self.effect == "aft" or (self.effect == "ph" and law.proportional)
        return isinstance(law, LogLinear) and shifts and self.link == "ph"

    def curves(self, log_time: Array, inputs: Inputs) -> tuple[Any, Any]:
        """Return the cumulative hazard and the log hazard."""
        predictor, params = self._predictor(inputs), self._baseline(inputs)
        if self.effect == "aft":
            cumulative, log_hazard = self.distribution.curves(log_time - predictor, *params)
            log_hazard = log_hazard - predictor
        else:
            cumulative, log_hazard = self.distribution.curves(log_time, *params)
            cumulative, log_hazard = cumulative * exp(predictor), log_hazard + predictor
        if self.link == "ph":
            return cumulative, log_hazard
        damping = log1p(cumulative if self.link == "po" else cumulative * self._alpha(inputs))
        if self.link == "po":
            return damping, log_hazard - damping
        # This form of log(1 + αH)/α is smooth through α = 0. A negative α ends the lifetime
        # where αH = -1.
        alive = np.isfinite(value_of(damping))
        linked = where(alive, cumulative * exp(-log_exprel(damping)), np.inf)
        return linked, where(alive, log_hazard - damping, -np.inf)

    def log_outcome(self, log_time: Array, failed: Array, inputs: Inputs) -> Any:
        """Return the log density where `failed` is 1, and the log survival where it is 0."""
        cumulative, log_hazard = self.curves(log_time, inputs)
        return log_hazard * failed - cumulative

    def inverse(self, log_cumulative: Array, inputs: Inputs) -> Array:
        """Return the log of the time at which the cumulative hazard reaches a value."""
        predictor, params = self._predictor(inputs), self._baseline(inputs)
        if self.link != "ph":
            alpha = self._alpha(inputs)
            log_cumulative = log_cumulative + log_exprel(alpha * np.exp(log_cumulative))
        if self.effect == "aft":
            return self.distribution.inverse(log_cumulative, *params) + predictor
        return self.distribution.inverse(log_cumulative - predictor, *params)

    def report(self, log_unit: float, inputs: Inputs) -> list[Any]:
        """Return the intercept, given the predictor of a row of zeros, and then `names`."""
        predictor, params = inputs[0], self._baseline(inputs)
        if self.effect == "residual":
            intercept = predictor + self._baseline_life(params)[0] + log_unit
        else:
            intercept = self.distribution.intercept(self.effect, log_unit, predictor, *params)
        shapes = self.distribution.report(log_unit, *params)
        return [intercept, *shapes, *np.expm1(inputs[1 + len(params) :])]

    def penalty(self, inputs: Inputs) -> Any:
        """Return the distribution's penalty; 0 wherever it is proper."""
        return self.distribution.penalty(*self._baseline(inputs))

    def _predictor(self, inputs: Inputs) -> Any:
        """Return the log of the factor on time ("aft"), or else of that on the hazard."""
        if self.effect != "residual":
            return inputs[0]
        params = self._baseline(inputs)
        log_ahead, spent = self._baseline_life(params)
        log_ahead = log_ahead + inputs[0]
        log_end = log_ahead + softplus(self.log_t0 - log_ahead)
        return np.log(self.needed) - log(self.distribution.curves(log_end, *params)[0] - spent)

    def _baseline_life(self, params: Inputs) -> tuple[Any, Any]:
        """Return the baseline's log quantile residual life, and its cumulative hazard at t0."""
        curves, log_t0 = self.distribution.curves, np.full(1, self.log_t0)
        spent = curves(log_t0, *params)[0] if self.log_t0 > -np.inf else np.zeros(1)
        wanted = spent + self.needed
        log_end = self.distribution.inverse(np.log(value_of(wanted)), *map(value_of, params))
        # From the root, each of Newton's steps makes one more order of its derivatives exact.
        for _ in range(2 if isinstance(params[0], HyperDual) else 0):
            cumulative, log_hazard = curves(log_end, *params)
            log_end = log_end - (cumulative - wanted) * exp(-log_hazard - log_end)
        return log(exp(log_end) - np.exp(log_t0)), spent

    def _alpha(self, inputs: Inputs) -> Any:
        return 1.0 if self.link == "po" else expm1(inputs[-1])

    def _baseline(self, inputs: Inputs) -> Inputs:
        return inputs[1 : 2 + len(self.distribution.shapes)]
