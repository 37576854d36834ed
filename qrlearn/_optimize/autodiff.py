"""Exact first and second derivatives of a formula, carried along as it is evaluated.

The functions here take plain arrays too, so one formula serves for values and for derivatives.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from scipy import special

from qrlearn._utils import Array

_ONE = 1.0  # a variable's own derivative, which need not be multiplied out


class HyperDual:
    """A hyper-dual number: a value with its derivatives in a few numbered variables.

    `first` maps a variable, and `second` a sorted pair of them, to a number or an array that
    broadcasts against the value. A derivative that is absent is 0, and costs nothing.
    """

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # makes NumPy hand `array * dual` to this class

    def __init__(
        self, value: Any, first: dict[int, Any], second: dict[tuple[int, int], Any]
    ) -> None:
        self.value, self.first, self.second = value, first, second

    @classmethod
    def variable(cls, value: Any, number: int) -> "HyperDual":
        """Start an independent variable."""
        return cls(value, {number: _ONE}, {})

    def __add__(self, other: Any) -> "HyperDual":
        if not isinstance(other, HyperDual):
            return HyperDual(self.value + other, self.first, self.second)
        first, second = _merged(self.first, other.first), _merged(self.second, other.second)
        return HyperDual(self.value + other.value, first, second)

    def __mul__(self, other: Any) -> "HyperDual":
        if not isinstance(other, HyperDual):
            return HyperDual(
                self.value * other, _scaled(self.first, other), _scaled(self.second, other)
            )
        first = _merged(_scaled(self.first, other.value), _scaled(other.first, self.value))
        second = _merged(_scaled(self.second, other.value), _scaled(other.second, self.value))
        for i, left in self.first.items():
            for j, right in other.first.items():
                _add(second, (min(i, j), max(i, j)), left * right * 2 if i == j else left * right)
        return HyperDual(self.value * other.value, first, second)

    def __neg__(self) -> "HyperDual":
        return self * -1.0

    def __sub__(self, other: Any) -> "HyperDual":
        if not isinstance(other, HyperDual):
            return self + -other
        first, second = _less(self.first, other.first), _less(self.second, other.second)
        return HyperDual(self.value - other.value, first, second)

    def __rsub__(self, other: Any) -> "HyperDual":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def chain(self, value: Any, slope: Any, curvature: Any) -> "HyperDual":
        """Apply a function, given its value and its two derivatives here."""
        second = _scaled(self.second, slope)
        for i, left in self.first.items():
            bent = curvature * left
            for j, right in self.first.items():
                if i <= j:
                    _add(second, (i, j), bent * right)
        return HyperDual(value, _scaled(self.first, slope), second)


def _add(terms: dict[Any, Any], key: Any, term: Any) -> None:
    terms[key] = terms[key] + term if key in terms else term


def _merged(left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
    total = dict(left)
    for key, term in right.items():
        _add(total, key, term)
    return total


def _less(left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
    return left | {key: left[key] - term if key in left else -term for key, term in right.items()}


def _scaled(terms: dict[Any, Any], factor: Any) -> dict[Any, Any]:
    return {key: factor if term is _ONE else term * factor for key, term in terms.items()}


def where(mask: Array, x: Any, fill: float) -> Any:
    """Keep `x` under the mask and put a constant elsewhere, even where `x` is not finite."""
    if not isinstance(x, HyperDual):
        return np.where(mask, x, fill)
    first = {key: np.where(mask, term, 0.0) for key, term in x.first.items()}
    second = {key: np.where(mask, term, 0.0) for key, term in x.second.items()}
    return HyperDual(np.where(mask, x.value, fill), first, second)


def value_of(x: Any) -> Any:
    """Drop the derivatives, if there are any."""
    return x.value if isinstance(x, HyperDual) else x


def minimum(x: Any, cap: float) -> Any:
    """Cut `x` off at a constant."""
    over = value_of(x) > cap
    return where(~over, x, cap) if over.any() else x


def apply(function: Callable[[Any], Any], x: Any) -> Any:
    """Return ``function(x)``, with the chain rule applied to `x` once and not at every step."""
    if not isinstance(x, HyperDual):
        return function(x)
    inner = function(HyperDual.variable(x.value, 0))
    return x.chain(inner.value, inner.first[0], inner.second[0, 0])


def _differentiable(
    derivatives: Callable[[Array, Array], tuple[Any, Any]],
) -> Callable[[Callable[[Array], Array]], Callable[[Any], Any]]:
    """Extend a function to hyper-dual numbers, given its two ``derivatives(argument, result)``."""

    def extend(function: Callable[[Array], Array]) -> Callable[[Any], Any]:
        @wraps(function)
        def extended(x: Any) -> Any:
            if not isinstance(x, HyperDual):
                return function(x)
            value = function(x.value)
            return x.chain(value, *derivatives(x.value, value))

        return extended

    return extend


@_differentiable(lambda x, y: (y, y))
def exp(x: Array) -> Array:
    """Return e^x."""
    return np.exp(x)


@_differentiable(lambda x, y: (y + 1, y + 1))
def expm1(x: Array) -> Array:
    """Return e^x - 1."""
    return np.expm1(x)


@_differentiable(lambda x, y: (1 / x, -1 / x**2))
def log(x: Array) -> Array:
    """Return log x."""
    return np.log(x)


@_differentiable(lambda x, y: (1 / (1 + x), -1 / (1 + x) ** 2))
def log1p(x: Array) -> Array:
    """Return log(1 + x)."""
    return np.log1p(x)


@_differentiable(lambda x, y: (np.exp(x - y), np.exp(x - 2 * y)))
def softplus(x: Array) -> Array:
    """Return log(1 + e^x)."""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _normal_derivatives(x: Array, y: Array) -> tuple[Array, Array]:
    hazard = np.sqrt(2 / np.pi) / special.erfcx(x / np.sqrt(2))
    return hazard, hazard * (hazard - x)


@_differentiable(_normal_derivatives)
def normal_cumulative_hazard(x: Array) -> Array:
    """Return minus the log of the standard normal survival function."""
    return -special.log_ndtr(-x)


def _log_exprel_derivatives(x: Array, y: Array) -> tuple[Array, Array]:
    near, square = np.abs(x) < 0.05, x * x  # the closed forms cancel near 0: use the series there
    far = np.where(near, 1.0, x)
    inverse, reciprocal = 1 / far, 1 / np.expm1(far)
    slope = 0.5 + x * (1 / 12 - square * (1 / 720 - square / 30240))
    curvature = 1 / 12 - square * (1 / 240 - square / 6048)
    return (
        np.where(near, slope, 1 + reciprocal - inverse),
        np.where(near, curvature, inverse * inverse - reciprocal * (1 + reciprocal)),
    )


@_differentiable(_log_exprel_derivatives)
def log_exprel(x: Array) -> Array:
    """Return log((e^x - 1) / x), which is 0 at 0."""
    falling = np.minimum(-np.abs(x), -1e-300)
    return np.maximum(x, 0.0) + np.log(np.expm1(falling) / falling)
