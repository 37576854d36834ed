"""What inference is about: scalar functions of a model's working parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qrlearn._utils import Array

_STEP = 1e-5  # working parameters are standardised, so one step size suits them all


class Quantities(ABC):
    """Parameters or predictions, each on the working scale where it is closest to normal.

    Where `log` is true, the user sees the exponential of the working value.
    """

    log: Array

    def __len__(self) -> int:
        return len(self.log)

    @abstractmethod
    def evaluate(self, params: Array) -> Array:
        """Return the working values."""

    @abstractmethod
    def jacobian(self, params: Array) -> Array:
        """Return the gradients of the working values, one a row."""

    @abstractmethod
    def take(self, index: Array | list[int]) -> "Quantities":
        """Return some of the quantities."""

    def to_user(self, values: Array) -> Array:
        """Convert working values, whose last axis runs over the quantities."""
        with np.errstate(over="ignore"):
            return np.where(self.log, np.exp(values), values)

    def to_working(self, values: Array) -> Array:
        """Convert the user's values. One that must be positive and is not becomes -inf."""
        with np.errstate(divide="ignore"):
            return np.where(self.log, np.log(np.maximum(values, 0.0)), values)


@dataclass(frozen=True)
class Linear(Quantities):
    """Linear combinations of the working parameters, one for each row of `matrix`."""

    matrix: Array
    log: Array

    @classmethod
    def of(cls, matrix: Array, *, log: bool = False) -> "Linear":
        """Build quantities that all share one scale."""
        return cls(matrix, np.full(len(matrix), log))

    def evaluate(self, params: Array) -> Array:
        if np.isfinite(params).all():
            return self.matrix @ params
        with np.errstate(invalid="ignore"):  # an infinite parameter touches only its own rows
            return np.where(self.matrix == 0, 0.0, self.matrix * params).sum(axis=1)

    def jacobian(self, params: Array) -> Array:
        return self.matrix

    def take(self, index: Array | list[int]) -> "Linear":
        return Linear(self.matrix[index], self.log[index])


@dataclass(frozen=True)
class Scaled(Quantities):
    """Single working parameters, each times its `factor`: a `Linear` that holds no matrix."""

    index: Array
    factor: Array
    log: Array

    @classmethod
    def of(cls, factor: Array) -> "Scaled":
        """Build one quantity for each working parameter."""
        return cls(np.arange(len(factor)), factor, np.zeros(len(factor), dtype=bool))

    def evaluate(self, params: Array) -> Array:
        return params[self.index] * self.factor

    def jacobian(self, params: Array) -> Array:
        return (self.index[:, None] == np.arange(len(params))) * self.factor[:, None]

    def take(self, index: Array | list[int]) -> "Scaled":
        return Scaled(self.index[index], self.factor[index], self.log[index])


@dataclass(frozen=True)
class Combination(Quantities):
    """A weighted sum of the working values of `parts`, for each row of `weights`."""

    parts: Quantities
    weights: Array
    log: Array

    @classmethod
    def of(cls, parts: Quantities, weights: Array) -> Quantities:
        """Return the sums. Those of linear quantities are linear, which some methods rely on."""
        if isinstance(parts, Linear):
            return Linear.of(weights @ parts.matrix)
        return cls(parts, weights, np.zeros(len(weights), dtype=bool))

    def evaluate(self, params: Array) -> Array:
        return Linear.of(self.weights).evaluate(self.parts.evaluate(params))

    def jacobian(self, params: Array) -> Array:
        return self.weights @ self.parts.jacobian(params)

    def take(self, index: Array | list[int]) -> "Combination":
        return Combination(self.parts, self.weights[index], self.log[index])


@dataclass(frozen=True)
class Nonlinear(Quantities):
    """``function(params, *columns)``, where each column has one entry or row a quantity."""

    function: Callable[..., Array]
    columns: tuple[Array, ...]
    log: Array

    def evaluate(self, params: Array) -> Array:
        return self.function(params, *self.columns)

    def jacobian(self, params: Array) -> Array:
        with np.errstate(invalid="ignore"):  # an infinite quantile has no gradient
            slopes = [
                (self.evaluate(params + step) - self.evaluate(params - step)) / (2 * _STEP)
                for step in _STEP * np.eye(len(params))
            ]
        return np.column_stack(slopes)

    def take(self, index: Array | list[int]) -> "Nonlinear":
        return Nonlinear(self.function, tuple(c[index] for c in self.columns), self.log[index])
