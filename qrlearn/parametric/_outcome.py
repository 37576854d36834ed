"""The model of a row's outcome: its likelihood, and the residual life that it implies.

Times are logs, in the working unit. Every function of `Inputs` broadcasts over them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, ClassVar

import numpy as np

from qrlearn._optimize.autodiff import exp, log, log_exprel, minimum, value_of, where
from qrlearn._utils import Array
from qrlearn.parametric._hazard import Hazard, Inputs

FOREVER = 30.0
"""The log of a time that stands for infinity."""
CERTAIN = 700.0
"""So much hazard brings the event for sure, and more may overflow."""
MOST_SPENT = 1e9
"""Past this much hazard before entry a row's likelihood is rounding, and no ground to gain."""

_CANCELS = 1e-5  # a difference this small, relative to its terms, has lost five digits
_LOG_SHORT = np.log(1e3)  # over a thousandth of t0, the midpoint rule is good to six digits
_LOG_NARROW = 1e-5  # in log time: the midpoint rule is exact within, and a difference beyond


@dataclass(frozen=True)
class OutcomeModel(ABC):
    """One hazard for each kind of event. The first is the one whose quantiles are wanted."""

    hazards: tuple[Hazard, ...]

    separates: ClassVar[bool] = True
    """Whether the log-likelihood is a sum of one for each hazard."""

    def split(self, inputs: Inputs) -> list[tuple[Hazard, Inputs]]:
        """Pair each hazard with its own inputs."""
        ends = accumulate(hazard.n_inputs for hazard in self.hazards)
        pairs = zip(self.hazards, ends, strict=True)
        return [(hazard, inputs[end - hazard.n_inputs : end]) for hazard, end in pairs]

    def log_survival(self, log_time: Array, inputs: Inputs) -> Any:
        """Return the log probability of no event so far."""
        return -sum(hazard.curves(log_time, own)[0] for hazard, own in self.split(inputs))

    def log_outcome(self, log_time: Array, event: Array, inputs: Inputs) -> Any:
        """Return the log density of each event, and the log survival of each censored row."""
        terms = [
            hazard.log_outcome(log_time, (event == number).astype(float), own)
            for number, (hazard, own) in enumerate(self.split(inputs), 1)
        ]
        return sum(terms[1:], terms[0])

    def log_interval(self, log_lower: Array, log_upper: Array, inputs: Inputs) -> Any:
        """Return the log chance of the one kind of event within (lower, upper]."""
        (hazard,) = self.hazards
        spent = where(log_lower > -np.inf, hazard.curves(log_lower, inputs)[0], 0.0)
        added = minimum(hazard.curves(log_upper, inputs)[0] - spent, CERTAIN)
        width = log_upper - log_lower
        if (narrow := (width > 0) & (width < _LOG_NARROW)).any():
            middle = log_upper - width / 2
            midway = exp(hazard.curves(middle, inputs)[1] + middle) * width
            added = where(~narrow, added, 0.0) + where(narrow, midway, 0.0)
        return log(added) + log_exprel(-added) - spent

    def log_likelihood(
        self, log_time: Array, event: Array, log_entry: Any, inputs: Inputs, log_lower: Any = None
    ) -> Any:
        """Return each row's log-likelihood.

        `log_entry` is None if no row entered late, and `log_lower` if every event has a time.
        """
        total = self.log_outcome(log_time, event, inputs)
        if log_lower is not None:
            within, bounded = self.log_interval(log_lower, log_time, inputs), log_lower < log_time
            total = where(~bounded, total, 0.0) + where(bounded, within, 0.0)
        if log_entry is None:
            return total
        entered = where(log_entry > -np.inf, self.log_survival(log_entry, inputs), 0.0)
        return total - entered + np.where(value_of(entered) > -MOST_SPENT, 0.0, -np.inf)

    def improper(self, inputs: Inputs) -> Any:
        """Return the distributions' penalties, which are 0 within their families."""
        return sum(hazard.penalty(own) for hazard, own in self.split(inputs))

    @abstractmethod
    def residual_hazard(self, log_t0: Array, log_ahead: Array, inputs: Inputs) -> Array:
        """Return -log(1 - p), where p is a survivor's chance of the event in the time ahead."""

    @abstractmethod
    def log_residual(self, log_t0: Array, log_needed: Array, inputs: Inputs) -> Array:
        """Invert `residual_hazard`, from the log of its value to the log of the time ahead."""

    def gap(self, log_t0: Array, log_ahead: Array, log_needed: Array, inputs: Inputs) -> Array:
        """Return something that is 0 at the quantile, and smooth where that is infinite."""
        return log_needed - np.log(self.residual_hazard(log_t0, log_ahead, inputs))


class Lifetime(OutcomeModel):
    """One kind of event.

    Far in the tail H(t0) dwarfs what is added to it, and differences of H cancel. There the
    hazard barely changes over the time ahead, so the midpoint rule takes their place.
    """

    def residual_hazard(self, log_t0: Array, log_ahead: Array, inputs: Inputs) -> Array:
        curves = self.hazards[0].curves
        spent = curves(log_t0, inputs)[0]
        added = curves(np.logaddexp(log_t0, log_ahead), inputs)[0] - spent
        exact = (added > _CANCELS * spent) | (log_ahead > log_t0 - _LOG_SHORT)
        if exact.all():
            return added
        return np.where(exact, added, np.exp(log_ahead + self._midway(log_t0, log_ahead, inputs)))

    def log_residual(self, log_t0: Array, log_needed: Array, inputs: Inputs) -> Array:
        hazard = self.hazards[0]
        spent, log_hazard = hazard.curves(log_t0, inputs)
        log_end = hazard.inverse(np.logaddexp(np.log(spent), log_needed), inputs)
        log_ahead = log_end + np.log(-np.expm1(log_t0 - log_end))
        log_ahead = np.where(log_t0 > -np.inf, log_ahead, log_end)
        rough = log_needed - log_hazard
        cancels = (np.exp(log_needed) < _CANCELS * spent) & (rough < log_t0 - _LOG_SHORT)
        if not cancels.any():
            return log_ahead
        return np.where(cancels, log_needed - self._midway(log_t0, rough, inputs), log_ahead)

    def _midway(self, log_t0: Array, log_ahead: Array, inputs: Inputs) -> Array:
        return self.hazards[0].curves(np.logaddexp(log_t0, log_ahead - np.log(2)), inputs)[1]
