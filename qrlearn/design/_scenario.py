"""What a planned study is assumed to be: two groups with constant hazards, and their follow-up."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import exprel

from qrlearn._data import options
from qrlearn._utils import Array, brief
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError


@dataclass(frozen=True)
class Group:
    """One group. Subjects enter evenly during `accrual`, and all leave `follow_up` after it."""

    rate: float
    competing_rate: float
    dropout: float
    accrual: float
    follow_up: float
    t0: float
    quantile: float

    @property
    def total_rate(self) -> float:
        """The hazard of an event of any cause."""
        return self.rate + self.competing_rate

    @property
    def ceiling(self) -> float:
        """The share that ever has the event of interest."""
        return self.rate / self.total_rate

    @property
    def longest(self) -> float:
        """The longest residual life that the study can observe."""
        return self.accrual + self.follow_up - self.t0

    @property
    def residual_life(self) -> float:
        """The quantile, which is the same at every t0."""
        return float(-np.log1p(-self.quantile / self.ceiling) / self.total_rate)

    def incidence(self, time: float) -> float:
        """Return the share of the survivors who have the event within `time`."""
        return float(-self.ceiling * np.expm1(-self.total_rate * time))

    def at_risk(self, time: float) -> float:
        """Return the share of the enrolled who are at risk at a time since their entry."""
        in_study = 1.0 if time <= self.follow_up else 1 - (time - self.follow_up) / self.accrual
        return float(in_study * np.exp(-(self.total_rate + self.dropout) * time))

    @property
    def exposure(self) -> float:
        """A subject's expected time at risk."""
        leaving = self.total_rate + self.dropout
        at_close = np.exp(-leaving * self.follow_up) * exprel(-leaving * self.accrual)
        return float((1 - at_close) / leaving)

    def incidence_variance(self, time: float) -> float:
        """Return the variance of the Aalen-Johansen curve at a residual time, for one subject."""

        def integrand(share: float) -> float:
            earlier = share * time
            to_come = self.incidence(time) - self.incidence(earlier)
            own = (np.exp(-self.total_rate * earlier) - to_come) ** 2 * self.rate
            return (own + to_come**2 * self.competing_rate) / self.at_risk(self.t0 + earlier)

        bend = (self.follow_up - self.t0) / time
        return time * quad(integrand, 0, 1, points=[bend] if 0 < bend < 1 else None)[0]

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Simulate times, and events coded 0 for censored, 1 of interest and 2 competing."""
        leaving = self.total_rate + self.dropout
        time = rng.exponential(1 / leaving, size)
        shares = np.array([self.dropout, self.rate, self.competing_rate]) / leaving
        event, close = (
            rng.choice(3, size, p=shares),
            self.follow_up + self.accrual * rng.random(size),
        )
        return np.minimum(time, close), event * (time <= close)


@dataclass(frozen=True)
class Scenario:
    """The checked assumptions of a study, and the test that will analyse it."""

    groups: tuple[Group, ...]
    shares: Array
    alpha: float
    test: str

    @classmethod
    def of(
        cls,
        *,
        rates: Any,
        residual_life: Any,
        competing_rates: Any,
        t0: Any,
        quantile: Any,
        alpha: Any,
        test: Any,
        allocation: Any,
        dropout: Any,
        accrual: Any,
        follow_up: Any,
    ) -> "Scenario":
        """Check the arguments that `sample_size` and `power` share."""
        quantile = options.check_probability(quantile, "quantile")
        t0, accrual = options.check_number(t0, "t0"), options.check_number(accrual, "accrual")
        if follow_up is None and accrual:
            raise ValueError("accrual needs follow_up: how long the study runs on after it.")
        follow_up = np.inf if follow_up is None else options.check_number(follow_up, "follow_up")
        competing = _pair(competing_rates, "competing_rates")
        if (rates is None) == (residual_life is None):
            raise ValueError("Give either rates or residual_life, with one value for each group.")
        if rates is None:
            lives = _pair(residual_life, "residual_life", effect=True)
            rates = [_rate(*pair, quantile) for pair in zip(lives, competing, strict=True)]
        hazards = _pair(rates, "rates", effect=True), competing, _pair(dropout, "dropout")
        groups = [
            Group(a, b, c, accrual, follow_up, t0, quantile)
            for a, b, c in zip(*hazards, strict=True)
        ]
        allocation = options.check_number(allocation, "allocation", positive=True)
        scenario = cls(
            tuple(groups),
            np.array([1, allocation]) / (1 + allocation),
            options.check_probability(alpha, "alpha"),
            options.check_choice(test, "test", ("nonparametric", "parametric")),
        )
        scenario._check_possible()
        return scenario

    def _check_possible(self) -> None:
        first = self.groups[0]
        if first.quantile >= (ceiling := min(group.ceiling for group in self.groups)) * (1 - 1e-9):
            raise NotIdentifiedError(
                f"The cause never reaches quantile={first.quantile:g}: in one group only a share "
                f"of {ceiling:.3g} ever has the event before the competing one. Choose a quantile "
                "well below that."
            )
        if first.longest <= 0:
            raise NotIdentifiedError(
                f"Follow-up ends before anyone outlasts t0={first.t0:g}. Lengthen follow_up or "
                "choose an earlier t0."
            )
        if (life := max(group.residual_life for group in self.groups)) >= first.longest:
            reached = min(group.incidence(first.longest) for group in self.groups)
            problem = (
                f"Follow-up ends {first.longest:.4g} after t0, before the longer residual life of "
                f"{life:.4g} is reached"
            )
            if self.test == "nonparametric":
                rates = ", ".join(f"{group.rate:.4g}" for group in self.groups)
                raise NotIdentifiedError(
                    f"{problem}. Lengthen follow_up, keep rates=[{rates}] and choose a quantile "
                    f"well below {reached:.3g}, or extrapolate with test='parametric'."
                )
            warn(f"{problem}: the test will rest on constant hazards.", ExtrapolationWarning)
        if self.least_informative().min() < 1e-12:
            raise NotIdentifiedError(
                "Hardly anyone would be observed up to the quantile. Check that "
                "t0, the rates and dropout, which is a rate too, are in one unit of time."
            )

    @property
    def competing(self) -> bool:
        """Whether there is a competing cause."""
        return any(group.competing_rate for group in self.groups)

    @property
    def log_ratio(self) -> float:
        """The effect: the log of the second group's residual life over the first's."""
        return float(np.log(self.groups[1].residual_life / self.groups[0].residual_life))

    def least_informative(self) -> Array:
        """Return the share of each group that limits its estimate.

        These are the events for a parametric fit. For a curve they are the events before the
        quantile or those still at risk there, whichever are fewer.
        """
        if self.test == "parametric":
            return np.array([group.rate * group.exposure for group in self.groups])
        return np.array(
            [
                min(g.quantile * g.at_risk(g.t0), g.at_risk(g.t0 + g.residual_life))
                for g in self.groups
            ]
        )


def _pair(value: Any, name: str, *, effect: bool = False) -> list[float]:
    """Read one number for each group. All but the effect may be given once for both."""
    values = list(value) if np.ndim(value) == 1 else [value] * (1 if effect else 2)
    if len(values) != 2:
        raise ValueError(f"{name} needs two numbers, one for each group, not {brief(value)}.")
    return [options.check_number(one, f"Each of {name}", positive=effect) for one in values]


def _rate(residual_life: float, competing_rate: float, quantile: float) -> float:
    """Find the hazard that gives a quantile."""
    competing, least = competing_rate * residual_life, -np.log1p(-quantile)
    most = 2 * (least + competing) / (1 - quantile)
    own = brentq(lambda x: x * exprel(-x - competing) - quantile, least / 2, most, xtol=1e-300)
    return own / residual_life
