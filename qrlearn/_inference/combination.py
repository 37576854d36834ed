"""Weighted sums of quantities."""

from dataclasses import dataclass

import numpy as np

from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._utils import Array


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
