"""Two models of competing causes: cumulative incidences modelled directly, or through hazards."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from qrlearn._optimize.autodiff import apply, exp, expm1, log, minimum, where
from qrlearn._utils import Array
from qrlearn.parametric._hazard import Inputs
from qrlearn.parametric._outcome import CERTAIN, FOREVER, Lifetime, OutcomeModel

# Nodes and weights of the tanh-sinh rule on (0, 1), which bears a singularity at either end.
_STEPS = np.arange(-24, 25) / 8
_NODES = expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = np.pi / 8 * np.cosh(_STEPS) * _NODES * _NODES[::-1]
_EXTINCT = np.log(36.0)  # at this log cumulative hazard, survival is below rounding error
_MOST_STEPS = 60  # of Newton's method, which is slow only where the quantile is barely reached


@dataclass(frozen=True)
class Competing(OutcomeModel):
    """Several causes, of which the first is wanted."""

    def lifetimes(self, inputs: Inputs) -> list[tuple[Lifetime, Inputs]]:
        """Return each hazard as if it acted alone, with its inputs."""
        return [(Lifetime((hazard,)), own) for hazard, own in self.split(inputs)]


@dataclass(frozen=True)
class Direct(Competing):
    """Each cause has the cumulative incidence 1 - exp(-H), with H a subdistribution hazard.

    The likelihood is (4.30) of Jeong (2014). Only its censored rows keep the incidences from
    adding up to more than 1; `penalty` weighs the squared excess at the other rows.
    `barrier` weighs the reciprocal of survival at the censored rows, to keep it away from 0.
    """

    penalty: float = 0.0
    barrier: float = 0.0

    separates: ClassVar[bool] = False

    def survival(self, log_time: Array, inputs: Inputs) -> Any:
        """Return 1 less the sum of the incidences, which may be negative."""
        return 1 + sum(
            expm1(-hazard.curves(log_time, own)[0]) for hazard, own in self.split(inputs)
        )

    def log_survival(self, log_time: Array, inputs: Inputs) -> Any:
        return log(self.survival(log_time, inputs))

    def log_outcome(self, log_time: Array, event: Array, inputs: Inputs) -> Any:
        if not (self.penalty or self.barrier) and event.any() and (event == event[0]).all():
            hazard, own = self.split(inputs)[event[0] - 1]
            return hazard.log_outcome(log_time, np.ones(1), own)
        total: Any = 0.0
        survival: Any = 1.0
        for number, (hazard, own) in enumerate(self.split(inputs), 1):
            cumulative, log_hazard = hazard.curves(log_time, own)
            total = total + where(event == number, log_hazard - cumulative, 0.0)
            survival = survival + expm1(-minimum(cumulative, CERTAIN))
        return total + apply(partial(self._through_survival, event == 0), survival)

    def _through_survival(self, censored: Array, survival: Any) -> Any:
        """Return the terms of the log-likelihood that join the causes."""
        total = log(where(censored, survival, 1.0))
        if self.barrier:
            total = total - exp(-total) * self.barrier
        if self.penalty:
            excess = minimum(survival, 0.0)
            total = total - excess * excess * (self.penalty / 2)
        return total

    def residual_hazard(self, log_t0: Array, log_ahead: Array, inputs: Inputs) -> Array:
        return -np.log1p(-np.minimum(self._incidence(log_t0, log_ahead, inputs), 1.0))

    def gap(self, log_t0: Array, log_ahead: Array, log_needed: Array, inputs: Inputs) -> Array:
        # A difference stays finite where the fitted survival is not positive; a ratio does not.
        lifetime, own = self.lifetimes(inputs)[0]
        alone = -np.expm1(-lifetime.residual_hazard(log_t0, log_ahead, own))
        return _probability(log_needed) * self._event_free(log_t0, inputs) - alone

    def log_residual(self, log_t0: Array, log_needed: Array, inputs: Inputs) -> Array:
        lifetime, own = self.lifetimes(inputs)[0]
        share = _probability(log_needed) * self._event_free(log_t0, inputs)
        log_ahead = lifetime.log_residual(log_t0, np.log(-np.log1p(-share)), own)
        return np.where(share > 0, log_ahead, -np.inf)

    def _event_free(self, log_t0: Array, inputs: Inputs) -> Array:
        """Return the share with no event at all, among those without the first cause."""
        lifetime, own = self.lifetimes(inputs)[0]
        share = self.survival(log_t0, inputs) * np.exp(-lifetime.log_survival(log_t0, own))
        return np.minimum(share, 1.0)

    def _incidence(self, log_t0: Array, log_ahead: Array, inputs: Inputs) -> Array:
        lifetime, own = self.lifetimes(inputs)[0]
        event_free = self._event_free(log_t0, inputs)
        alone = -np.expm1(-lifetime.residual_hazard(log_t0, log_ahead, own))
        return np.where(event_free > 0, alone / event_free, np.nan)


class CauseSpecific(Competing):
    """Each cause has a cause-specific hazard, and the first one's incidence is ∫ S h.

    The integral is taken over x, the first cause's own cumulative hazard since t0. The integrand
    is then all-cause survival, which is bounded and falls, so the incidence is concave in x.
    """

    def residual_hazard(self, log_t0: Array, log_ahead: Array, inputs: Inputs) -> Array:
        lifetime, own = self.lifetimes(inputs)[0]
        turn, end = self._landmarks(log_t0, inputs)
        upper = np.fmin(lifetime.residual_hazard(log_t0, log_ahead, own), end)
        return -np.log1p(-np.minimum(self._incidence(log_t0, upper, turn, inputs), 1.0))

    def log_residual(self, log_t0: Array, log_needed: Array, inputs: Inputs) -> Array:
        lifetime, own = self.lifetimes(inputs)[0]
        turn, end = self._landmarks(log_t0, inputs)
        quantile = _probability(log_needed)
        early = self._integral(log_t0, 0.0, turn, inputs)
        reached = early + self._integral(log_t0, turn, end, inputs) > quantile
        # Newton's method on a concave function rises to the root and never passes it.
        late = early < quantile
        lower, before = np.where(late, turn, 0.0), np.where(late, early, 0.0)
        x = np.maximum(lower, np.exp(log_needed))
        for _ in range(_MOST_STEPS):
            missing = quantile - before - self._integral(log_t0, lower, x, inputs)
            step = np.where(reached, missing / self._survival(log_t0, x, inputs), 0.0)
            x = x + step
            if not (np.abs(step) > 1e-8 * x).any():
                break
        return np.where(reached, lifetime.log_residual(log_t0, np.log(x), own), np.inf)

    def _landmarks(self, log_t0: Array, inputs: Inputs) -> tuple[Array, Array]:
        """Return x where some hazard has added 1, and where nobody is left.

        Survival can fall steeply around the first, so the integral is split there.
        """
        lifetimes = self.lifetimes(inputs)
        found = []
        for level in (np.zeros(1), np.full(1, _EXTINCT)):
            log_ahead: Any = FOREVER
            for lifetime, own in lifetimes:
                log_ahead = np.fmin(log_ahead, lifetime.log_residual(log_t0, level, own))
            first, own = lifetimes[0]
            found.append(np.clip(first.residual_hazard(log_t0, log_ahead, own), 0, np.exp(level)))
        return found[0], found[1]

    def _incidence(self, log_t0: Array, upper: Array, turn: Array, inputs: Inputs) -> Array:
        middle = np.minimum(turn, upper)
        early = self._integral(log_t0, 0.0, middle, inputs)
        return early + self._integral(log_t0, middle, upper, inputs)

    def _integral(self, log_t0: Array, lower: Any, upper: Array, inputs: Inputs) -> Array:
        width = np.maximum(upper - lower, 0.0)
        if not width.any():
            return width
        x = lower + np.multiply.outer(_NODES, width)
        return width * np.tensordot(_WEIGHTS, self._survival(log_t0, x, inputs), 1)

    def _survival(self, log_t0: Array, x: Array, inputs: Inputs) -> Array:
        (first, own), *others = self.lifetimes(inputs)
        log_ahead = np.fmin(first.log_residual(log_t0, np.log(x), own), FOREVER)
        rest = sum(other.residual_hazard(log_t0, log_ahead, theirs) for other, theirs in others)
        return np.exp(-x - rest)


def _probability(log_cumulative: Array) -> Array:
    return -np.expm1(-np.exp(log_cumulative))
