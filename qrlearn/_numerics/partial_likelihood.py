"""Cox's partial likelihood on any kind of risk set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrlearn._numerics.newton import Optimum, maximize
from qrlearn._numerics.risk import RiskTable, scale_rows, sum_by
from qrlearn._utils import Array

_MOST_SPLITS = 1000  # Efron's sum is a quadrature rule: more nodes than this change little


@dataclass(frozen=True)
class PartialLikelihood:
    """The partial likelihood at one value of the coefficients.

    Efron's rule spreads the failures at time k over ``splits[k]`` draws from a shrinking risk
    set. Without `splits` there is one draw, which is Breslow's rule.
    """

    table: RiskTable
    X: Array
    weight: Array
    coef: Array
    splits: Array | None = None

    @cached_property
    def risk(self) -> Array:
        """Each row's hazard ratio."""
        return np.exp(self.X @ self.coef)

    @cached_property
    def _draws(self) -> tuple[Array, Array]:
        """Each draw's time index, and the share of that time's failures already gone."""
        assert self.splits is not None
        index = np.repeat(np.arange(len(self.splits)), self.splits)
        first = np.cumsum(self.splits) - self.splits
        return index, (np.arange(len(index)) - first[index]) / self.splits[index]

    def _per_draw(self, values: Array) -> Array:
        total = self.table.at_risk(values)
        if self.splits is None:
            return total
        index, gone = self._draws
        return total[index] - scale_rows(gone, self.table.failures(values)[index])

    def per_time(self, values: Array) -> Array:
        """Add up the draws of each failure time."""
        if self.splits is None:
            return values
        return sum_by(self._draws[0], values, len(self.splits))

    @cached_property
    def failing(self) -> Array:
        """The weight that fails in each draw."""
        total = self.table.failures(self.weight)
        return total if self.splits is None else (total / self.splits)[self._draws[0]]

    @cached_property
    def exposure(self) -> Array:
        """The total hazard ratio at risk in each draw."""
        return self._per_draw(self.weight * self.risk)

    @cached_property
    def mean(self) -> Array:
        """The mean of the covariates at risk in each draw."""
        return self._per_draw(scale_rows(self.weight * self.risk, self.X)) / self.exposure[:, None]

    @cached_property
    def hazard(self) -> Array:
        """The baseline hazard of each draw."""
        return self.failing / self.exposure

    def _integral(self, per_draw: Array) -> Array:
        total = self.table.while_at_risk(self.per_time(per_draw))
        if self.splits is None:
            return total
        return total - self.table.at_failure(self.per_time(scale_rows(self._draws[1], per_draw)))

    def derivatives(self) -> tuple[float, Array, Array]:
        """Return the log partial likelihood, its gradient and the information."""
        observed = self.weight * self.table.failed
        expected = self.weight * self.risk * self._integral(self.hazard)
        value = (observed @ self.X) @ self.coef - self.failing @ np.log(self.exposure)
        information = (self.X.T * expected) @ self.X - (self.mean.T * self.failing) @ self.mean
        return value, (observed - expected) @ self.X, information

    def scores(self) -> Array:
        """Return the derivative of the gradient with respect to each row's weight."""
        mean = self.per_time(self.mean)
        mean = mean if self.splits is None else mean / self.splits[:, None]
        residual = self.table.failed - self.risk * self._integral(self.hazard)
        drift = scale_rows(self.risk, self._integral(scale_rows(self.hazard, self.mean)))
        return scale_rows(residual, self.X) - self.table.at_failure(mean) + drift


def efron_splits(table: RiskTable, weight: Array) -> Array:
    """Give each time one draw for each failure, so that a weight acts as repeated rows."""
    return np.clip(np.ceil(table.failures(weight) - 1e-9), 1, _MOST_SPLITS).astype(np.intp)


def fit_partial_likelihood(
    table: RiskTable,
    X: Array,
    weight: Array,
    splits: Array | None = None,
    start: Array | None = None,
) -> tuple[PartialLikelihood, Optimum]:
    """Maximise the partial likelihood over the coefficients."""
    optimum = maximize(
        lambda coef: PartialLikelihood(table, X, weight, coef, splits).derivatives(),
        np.zeros(X.shape[1]) if start is None else start,
        tolerance=1e-11 * weight[table.failed].sum(),
        max_iterations=60,
    )
    return PartialLikelihood(table, X, weight, optimum.point, splits), optimum
