"""Parameters and predictions as functions of the working parameters.

Each depends on them only through the few inputs of one row. So differences are taken in the
inputs, all in one vectorised call, and their cost does not grow with the number of covariates.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from qrlearn._inference.quantities import Quantities
from qrlearn._optimize.autodiff import HyperDual
from qrlearn._utils import Array, blocks
from qrlearn.parametric._hazard import Inputs
from qrlearn.parametric._likelihood import Layout
from qrlearn.parametric._outcome import FOREVER, OutcomeModel

_Self = TypeVar("_Self", bound="RowQuantities")

_STEP = 2e-5  # about the cube root of rounding error, which is best for central differences
_BLOCK = 1024  # rows at a time: a quadrature multiplies the memory of each
_HESSIAN_STEP = 1e-3  # longer, since it differences gradients that are differences themselves


@dataclass(frozen=True)
class RowQuantities(Quantities):
    """One quantity for each row of `design`. Every array field has one entry a quantity."""

    model: OutcomeModel
    layout: Layout
    log_unit: float
    design: Array
    log: Array

    @abstractmethod
    def at(self, inputs: Inputs) -> Array:
        """Return the working values. The last axis of the inputs runs over the quantities."""

    def gap(self, inputs: Inputs, values: Array) -> Array:
        """Return something smooth that is 0 where the quantities have these values."""
        return self.at(inputs) - values

    def take(self: _Self, index: Any) -> _Self:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self, **{name: c[index] for name, c in columns.items() if isinstance(c, np.ndarray)}
        )

    def blocks(self: _Self, size: int = _BLOCK) -> list[_Self]:
        """Split the quantities into runs of a bounded size."""
        if len(self) <= size:
            return [self]
        return [self.take(some) for some in blocks(len(self), size)]

    def inputs(self, params: Array) -> list[Any]:
        """Return the inputs of the rows."""
        return self.layout.inputs(params, self.design)

    def evaluate(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate([part.at(part.inputs(params)) for part in self.blocks()])

    def jacobian(self, params: Array) -> Array:
        rows = []
        for part in self.blocks(_BLOCK // 16):
            rows.append(self.layout.gradients(part.design, part.differences(params)))
        return np.vstack(rows)

    def differences(self, params: Array, values: Array | None = None, order: int = 1) -> HyperDual:
        """Return the quantities, or their gaps to `values`, with derivatives in the inputs."""
        centre = np.array(np.broadcast_arrays(*self.inputs(params)))
        step, size = _STEP * np.maximum(np.abs(centre), 1.0), len(centre)
        offsets, pairs = _stencil(size, order)
        inputs = list(centre[:, None] + offsets.T[:, :, None] * step[:, None])
        with np.errstate(all="ignore"):
            found = self.at(inputs) if values is None else self.gap(inputs, values)
            value, up, down = found[0], found[1 : 1 + size], found[1 + size : 1 + 2 * size]
            first = dict(enumerate((up - down) / (2 * step)))
            second = {
                (i, j): (up[i] + down[i] - 2 * value if i == j else both - up[i] - up[j] + value)
                / (step[i] * step[j])
                for (i, j), both in zip(pairs, found[1 + 2 * size :], strict=True)
            }
        return HyperDual(value, first, second)


def linearize(quantities: Quantities, params: Array, values: Array) -> tuple[Array, Array]:
    """Return the gaps between any quantities and `values`, and the gradients of the gaps."""
    if not isinstance(quantities, RowQuantities):
        return quantities.evaluate(params) - values, quantities.jacobian(params)
    gaps = quantities.differences(params, values)
    return gaps.value, quantities.layout.gradients(quantities.design, gaps)


def expand(
    quantities: Quantities, params: Array, values: Array
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Return the same, and a function from weights to the Hessian of a weighted sum of the gaps."""
    if isinstance(quantities, RowQuantities):
        gaps = quantities.differences(params, values, order=2)
        layout, design = quantities.layout, quantities.design
        return (
            gaps.value,
            layout.gradients(design, gaps),
            lambda w: layout.totals(design, w, gaps)[1],
        )
    gap, gradient = linearize(quantities, params, values)
    moved = [quantities.jacobian(params + _HESSIAN_STEP * step) for step in np.eye(len(params))]

    def curvature(weight: Array) -> Array:
        hessian = weight @ (np.array(moved) - gradient) / _HESSIAN_STEP
        return (hessian + hessian.T) / 2

    return gap, gradient, curvature


@cache
def _stencil(size: int, order: int) -> tuple[Array, list[tuple[int, int]]]:
    """Return the offsets: none, each input up, each input down, and then pairs of inputs up."""
    unit = np.eye(size)
    pairs = [(i, j) for i in range(size) for j in range(i, size)] if order == 2 else []
    return np.vstack([np.zeros(size), unit, -unit, *(unit[i] + unit[j] for i, j in pairs)]), pairs


@dataclass(frozen=True)
class ReportedParameters(RowQuantities):
    """The entries of ``params_``. `kind` picks from each hazard's predictor and its report."""

    kind: Array

    @classmethod
    def of(
        cls, model: OutcomeModel, layout: Layout, log_unit: float, to_original: Array
    ) -> "ReportedParameters":
        """List each hazard's intercept, coefficients and other parameters."""
        # A coefficient is the predictor of the row that one unit of its covariate adds.
        rows, n_features = to_original[:, 1:], len(to_original) - 1
        design, log, kind, first = [], [], [], 0
        for hazard in model.hazards:
            design += [rows, np.zeros((len(hazard.names), rows.shape[1]))]
            log += [False] * len(rows) + hazard.logs
            kind += [first + 1, *[first] * n_features, *range(first + 2, first + hazard.n_inputs)]
            first += hazard.n_inputs
        return cls(model, layout, log_unit, np.vstack(design), np.array(log), np.array(kind))

    @property
    def are_shapes(self) -> Array:
        """Which are neither an intercept nor a coefficient."""
        place = np.concatenate([np.arange(hazard.n_inputs) for hazard in self.model.hazards])
        return place[self.kind] > 1

    def at(self, inputs: Inputs) -> Array:
        choices = []
        for hazard, own in self.model.split(inputs):
            choices += [own[0], *hazard.report(self.log_unit, own)]
        found = np.zeros(len(self))
        for kind in set(self.kind.tolist()):
            found = np.where(self.kind == kind, choices[kind], found)
        return found

    def gap(self, inputs: Inputs, values: Array) -> Array:
        # Holding a ratio at a value is a linear constraint once it is multiplied out.
        gap, first = super().gap(inputs, values), 0
        for hazard, own in self.model.split(inputs):
            last = self.kind == first + 1 + len(hazard.distribution.shapes)
            gap = np.where(last, gap * hazard.distribution.divisor(*own[1:]), gap)
            first += hazard.n_inputs
        return gap


@dataclass(frozen=True)
class ResidualQuantiles(RowQuantities):
    """Log quantiles of residual life. `log_needed` is log(-log(1 - quantile))."""

    log_t0: Array
    log_needed: Array

    def at(self, inputs: Inputs) -> Array:
        return self.model.log_residual(self.log_t0, self.log_needed, inputs) + self.log_unit

    def gap(self, inputs: Inputs, values: Array) -> Array:
        log_ahead = np.minimum(values - self.log_unit, FOREVER)
        return self.model.gap(self.log_t0, log_ahead, self.log_needed, inputs)

    def limits(self, params: Array) -> Array:
        """Return each row's chance of ever having the event."""
        forever = np.array([FOREVER])
        with np.errstate(all="ignore"):
            parts = [
                self.model.residual_hazard(part.log_t0, forever, part.inputs(params))
                for part in self.blocks()
            ]
        return -np.expm1(-np.concatenate(parts))
