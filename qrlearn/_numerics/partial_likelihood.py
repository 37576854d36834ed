"""Cox's partial likelihood on any kind of risk set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrlearn._numerics.newton import Optimum, maximize
from qrlearn._numerics.risk import RiskTable, scale_rows, sum_by
from qrlearn._utils import Array

_MOST_DRAWS = 2**20  # Efron's sum is a quadrature rule: huge weights need no node for each unit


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

    def _integral(self, per_draw: Array, window: Array | None = None) -> Array:
        """Give each row the sum of `per_draw` over the draws for which it is at risk."""

        def per_time(values: Array) -> Array:
            sums = self.per_time(values)
            return sums if window is None else scale_rows(sums, window)

        total = self.table.while_at_risk(per_time(per_draw))
        if self.splits is None:
            return total
        return total - self.table.at_failure(per_time(scale_rows(self._draws[1], per_draw)))

    def _average(self, per_draw: Array) -> Array:
        sums = self.per_time(per_draw)
        return sums if self.splits is None else scale_rows(1 / self.splits, sums)

    @cached_property
    def _expected(self) -> Array:
        return self.risk * self._integral(self.hazard)

    def derivatives(self) -> tuple[float, Array, Array]:
        """Return the log partial likelihood, its gradient and the information."""
        observed = self.weight * self.table.failed
        expected = self.weight * self._expected
        value = (observed @ self.X) @ self.coef - self.failing @ np.log(self.exposure)
        information = (self.X.T * expected) @ self.X - (self.mean.T * self.failing) @ self.mean
        return value, (observed - expected) @ self.X, information

    def scores(self) -> Array:
        """Return the derivative of the gradient with respect to each row's weight."""
        scores = scale_rows(self.risk, self._integral(scale_rows(self.hazard, self.mean)))
        scores += scale_rows(self.table.failed - self._expected, self.X)
        scores -= self.table.at_failure(self._average(self.mean))
        return scores

    def hazard_scores(self, window: Array) -> Array:
        """Differentiate sums of the baseline hazard by each row's weight, at fixed coefficients.

        Each column of `window` marks the failure times of one sum.
        """
        own = self.table.at_failure(scale_rows(self._average(1 / self.exposure), window))
        return own - scale_rows(self.risk, self._integral(self.hazard / self.exposure, window))


def efron_splits(table: RiskTable, weight: Array) -> Array | None:
    """Give each time one draw for each failure, so that a weight acts as repeated rows.

    Without ties the result is None, since Efron's rule is then Breslow's.
    """
    failing = table.failures(weight)
    failing = failing * min(1.0, _MOST_DRAWS / max(failing.sum(), 1.0))
    # Rounding a shade below one half keeps sums of weights such as 1.5 off the boundary.
    splits = np.maximum(np.floor(failing + 0.4999), table.failures(np.ones(len(weight))))
    return splits.astype(np.intp) if splits.max(initial=1) > 1 else None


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
