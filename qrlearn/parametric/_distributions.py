"""What a lifetime distribution supplies, and those that have closed forms.

Each gives its cumulative hazard H and log hazard as one formula, which yields exact derivatives
when it is evaluated on hyper-dual numbers, and the inverse of H. Time is in a unit near the mean
event time. The working parameters are free of constraints, and the first is always a log level
of H.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri_exp

from qrlearn._optimize.autodiff import (
    exp,
    expm1,
    log_exprel,
    minimum,
    normal_cumulative_hazard,
    softplus,
)
from qrlearn._utils import Array

_NEGLIGIBLE = -40  # the log of a number that is lost when added to 1
_MOST_STEPS = 200  # of an inversion: bisection alone would reach rounding error in these
_ACCURACY = 1e-9  # of a last Newton step in log time, which leaves an error of its square


class Distribution(ABC):
    """A family of lifetimes. The defaults suit one whose level is the log hazard at time 0."""

    shapes: ClassVar[tuple[str, ...]] = ()
    """The names of the parameters after the level."""
    positive: ClassVar[bool] = True
    """Whether those are positive, and so are handled as logs."""
    proportional: ClassVar[bool] = True
    """Whether a multiple of the hazard stays in the family."""
    edge: ClassVar[str] = ""
    """The warning for a fit at which `penalty` is not 0."""

    @abstractmethod
    def curves(self, log_time: Any, *params: Any) -> tuple[Any, Any]:
        """Return the cumulative hazard and the log hazard."""

    @property
    def logs(self) -> list[bool]:
        """Which of the `shapes` are handled as logs."""
        return [self.positive] * len(self.shapes)

    @property
    def level_multiplies(self) -> bool:
        """Whether the level is the log of a factor on the hazard, and does nothing else."""
        return self.proportional

    def inverse(self, log_cumulative: Array, *params: Any) -> Array:
        """Return the log of the time at which H reaches a value; inf if it never does.

        Without a closed form, this is Newton's method on log H, within a bracket that it narrows.
        """
        finite = np.isfinite(log_cumulative)
        wanted = np.where(finite, log_cumulative, 0.0)
        log_time = np.zeros(np.broadcast_shapes(wanted.shape, *map(np.shape, params)))
        low, high = log_time - np.inf, log_time + np.inf
        for _ in range(_MOST_STEPS):
            cumulative, log_hazard = self.curves(log_time, *params)
            excess, reach = np.log(cumulative) - wanted, 2 + np.abs(log_time)
            low, high = np.where(excess < 0, log_time, low), np.where(excess < 0, high, log_time)
            left, right = np.maximum(low, log_time - reach), np.minimum(high, log_time + reach)
            trial = log_time - excess * cumulative * np.exp(-log_hazard - log_time)
            trial = np.where((left <= trial) & (trial <= right), trial, (left + right) / 2)
            log_time, step = trial, np.abs(trial - log_time)
            if not (step > _ACCURACY * reach).any():
                break
        return np.where(finite, log_time, log_cumulative)

    def penalty(self, *params: Any) -> Any:
        """Return what each row's log-likelihood loses, to keep the parameters within the family."""
        return 0

    def starts(self, log_rate: float, log_last: float) -> list[list[float]]:
        """Return starting values, given the crude event rate and the last observed time."""
        return [[log_rate] + [0.0] * len(self.shapes)]

    def power(self, *params: Any) -> Any:
        """Return the power of time that the level multiplies."""
        return 1.0

    def intercept(self, effect: str, log_unit: float, predictor: Any, *params: Any) -> Any:
        """Return the log time scale ("aft") or log level ("ph") of a row, in the user's unit."""
        power = self.power(*params)
        level = params[0] - power * log_unit
        if effect == "aft":
            return predictor - level / power
        return level + predictor if self.proportional else level

    def report(self, log_unit: float, *params: Any) -> list[Any]:
        """Return the `shapes` in the user's unit of time, as logs if they are positive."""
        return list(params[1:])

    def divisor(self, *params: Any) -> Any:
        """Return what the last of the `shapes` is divided by, if that can pass through 0."""
        return 1.0


class Exponential(Distribution):
    """H = λt. Works in log λ."""

    def curves(self, log_time: Any, *params: Any) -> tuple[Any, Any]:
        return exp(params[0] + log_time), params[0] + np.zeros(1)

    def inverse(self, log_cumulative: Array, *params: Any) -> Array:
        return log_cumulative - params[0]


class Gompertz(Distribution):
    """H = κ(exp(ρt) - 1)/ρ. Works in (log κ, ρ)."""

    shapes = ("rho",)
    positive = False

    def curves(self, log_time: Any, *params: Any) -> tuple[Any, Any]:
        level, rho = params
        growth = rho * exp(log_time)
        return exp(level + log_time + log_exprel(growth)), level + growth

    def inverse(self, log_cumulative: Array, *params: Any) -> Array:
        return undo_growth(log_cumulative - params[0], params[1])

    def report(self, log_unit: float, *params: Any) -> list[Any]:
        return [params[1] * np.exp(-log_unit)]


class Gompertz3(Distribution):
    """H = κ(exp(η exp(ρt)) - exp(η))/(ρη), (4.28) of Jeong (2014).

    Works in (log κ + η, ρ, ηρ), where it is a Gompertz law with shape ηρ on the clock
    (exp(ρt) - 1)/ρ, and is smooth through ρ = 0 and η = 0.
    """

    shapes = ("rho", "eta")
    positive = False

    def curves(self, log_time: Any, *params: Any) -> tuple[Any, Any]:
        level, rho, bend = params
        growth = rho * exp(log_time)
        log_clock = minimum(log_time + log_exprel(growth), 300.0)  # its square must not overflow
        outer = bend * exp(log_clock)
        return exp(level + log_clock + log_exprel(outer)), level + growth + outer

    def inverse(self, log_cumulative: Array, *params: Any) -> Array:
        level, rho, bend = params
        return undo_growth(undo_growth(log_cumulative - level, bend), rho)

    def starts(self, log_rate: float, log_last: float) -> list[list[float]]:
        # The log hazard sets out with slope ρ + ηρ and curvature ρ·ηρ. Swapping the two changes
        # neither, so there is often a maximum on each side.
        rho = min(1.0, 3 * np.exp(-log_last))
        return [[log_rate, rho, -rho], [log_rate, -1.0, 1.0], [log_rate, -1.0, -0.1]]

    def report(self, log_unit: float, *params: Any) -> list[Any]:
        return [params[1] * np.exp(-log_unit), params[2] / params[1]]

    def divisor(self, *params: Any) -> Any:
        return params[1]


class Pareto(Distribution):
    """H = κ log(1 + λt). Works in (log κλ, log λ), so only λ moves towards the exponential."""

    shapes = ("kappa",)

    def curves(self, log_time: Any, *params: Any) -> tuple[Any, Any]:
        level, log_lambda = params
        decay = softplus(log_lambda + log_time)
        return exp(level - log_lambda) * decay, level - decay

    def inverse(self, log_cumulative: Array, *params: Any) -> Array:
        level, log_lambda = params
        return _log_expm1(log_cumulative - level + log_lambda) - log_lambda

    def report(self, log_unit: float, *params: Any) -> list[Any]:
        return [params[0] - params[1]]


class LinearHazard(Distribution):
    """H = λt + κt²/2. Works in (log λ, log κ)."""

    shapes = ("kappa",)
    level_multiplies = False

    def curves(self, log_time: Any, *params: Any) -> tuple[Any, Any]:
        level, log_kappa = params
        cumulative = exp(level + log_time) + 0.5 * exp(log_kappa + 2 * log_time)
        return cumulative, level + softplus(log_kappa - level + log_time)

    def inverse(self, log_cumulative: Array, *params: Any) -> Array:
        level, log_kappa = params
        log_twice = np.log(2) + log_cumulative  # t = 2H / (λ + sqrt(λ² + 2κH)) does not cancel
        return log_twice - np.logaddexp(level, np.logaddexp(2 * level, log_kappa + log_twice) / 2)

    def starts(self, log_rate: float, log_last: float) -> list[list[float]]:
        return [[log_rate - np.log(2), log_rate - log_last]]

    def report(self, log_unit: float, *params: Any) -> list[Any]:
        return [params[1] - 2 * log_unit]


class LogLinear(Distribution):
    """A family in which level + κ log t has a fixed standard law. Works in (level, log κ)."""

    shapes = ("kappa",)
    proportional = False

    @abstractmethod
    def standard(self, w: Any) -> tuple[Any, Any]:
        """Return the cumulative hazard and the log hazard of the standard law."""

    @abstractmethod
    def standard_inverse(self, log_cumulative: Array) -> Array:
        """Invert the standard law's cumulative hazard."""

    def curves(self, log_time: Any, *params: Any) -> tuple[Any, Any]:
        level, log_kappa = params
        cumulative, log_hazard = self.standard(level + exp(log_kappa) * log_time)
        return cumulative, log_hazard + (log_kappa - log_time)

    def inverse(self, log_cumulative: Array, *params: Any) -> Array:
        return (self.standard_inverse(log_cumulative) - params[0]) / self.power(*params)

    def starts(self, log_rate: float, log_last: float) -> list[list[float]]:
        return [[float(self.standard_inverse(np.array(log_rate))), 0.0]]

    def power(self, *params: Any) -> Any:
        return np.exp(params[1])


class Weibull(LogLinear):
    """H = λt^κ."""

    proportional = True

    def standard(self, w: Any) -> tuple[Any, Any]:
        return exp(w), w

    def standard_inverse(self, log_cumulative: Array) -> Array:
        return log_cumulative


class LogLogistic(LogLinear):
    """H = log(1 + λt^κ)."""

    def standard(self, w: Any) -> tuple[Any, Any]:
        cumulative = softplus(w)
        return cumulative, w - cumulative

    def standard_inverse(self, log_cumulative: Array) -> Array:
        return _log_expm1(log_cumulative)


class LogNormal(LogLinear):
    """H = -log Φ((μ - log t)/σ), with κ = 1/σ."""

    shapes = ("sigma",)

    def standard(self, w: Any) -> tuple[Any, Any]:
        cumulative = normal_cumulative_hazard(w)
        return cumulative, cumulative - 0.5 * (w * w + np.log(2 * np.pi))

    def standard_inverse(self, log_cumulative: Array) -> Array:
        return -ndtri_exp(-np.exp(log_cumulative))

    def report(self, log_unit: float, *params: Any) -> list[Any]:
        return [-params[1]]


class ExponentialPower(LogLinear):
    """H = exp((λt)^κ) - 1."""

    def standard(self, w: Any) -> tuple[Any, Any]:
        inner = exp(w)
        return expm1(inner), w + inner

    def standard_inverse(self, log_cumulative: Array) -> Array:
        return np.log(softplus(log_cumulative))

    def starts(self, log_rate: float, log_last: float) -> list[list[float]]:
        # Start low enough that the double exponential cannot overflow at the last time.
        log_kappa = -np.log(max(1.0, log_last))
        return [[min(log_rate, 0.0) - 0.5, log_kappa]]


def undo_growth(log_value: Array, rate: Any) -> Array:
    """Solve (exp(rate·t) - 1)/rate = value for log t; inf where a negative rate levels off."""
    log_rate = np.log(np.abs(rate))
    log_size = log_rate + log_value
    falling = -np.log1p(-np.exp(np.minimum(log_size, 0.0)))
    solved = np.log(np.where(rate > 0, softplus(log_size), falling)) - log_rate
    return np.where(log_size > _NEGLIGIBLE, solved, log_value)


def _log_expm1(log_x: Array) -> Array:
    x = np.exp(log_x)
    return np.where(log_x > _NEGLIGIBLE, x + np.log(-np.expm1(-x)), log_x)
