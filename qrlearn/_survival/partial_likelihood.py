"""Cox's partial likelihood on any kind of risk set."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qrlearn._optimize.newton import Optimum, maximize, refine
from qrlearn._survival.risk import RiskTable, gram, scale_rows, sum_by
from qrlearn._utils import Array

_MOST_RISK = 1e100  # a diverging fit stops here, so that squares of hazards stay finite
_MOST_DRAWS = 2**20  # Efron's sum is a quadrature rule: huge weights need no node for each unit
_MOST_STEPS = 60  # a maximum takes under ten; the rest let a divergence level off
_TOLERANCE, _NEAR_TOLERANCE = 1e-11, 1e-9  # of the gain, for each event: from 0, and from a start
_LAST_GAIN = 1e-14  # for each event, where no Newton step follows: the coefficients err by its root


@dataclass(frozen=True)
class PartialLikelihood:
    """The partial likelihood at one value of the coefficients.

    Efron's rule spreads the failures at time k over ``splits[k]`` draws from a shrinking risk
    set. Without `splits` there is one draw, which is Breslow's rule. Arrays over the draws
    hold each time's first, and then all later ones.
    """

    table: RiskTable
    X: Array
    weight: Array
    coef: Array
    splits: Array | None = None

    def at(self, coef: Array) -> "PartialLikelihood":
        """Move to other coefficients, and keep what does not depend on them."""
        moved = replace(self, coef=coef)
        shared = ("failing",) if self.splits is None else ("failing", "_later", "_tied")
        vars(moved).update({name: getattr(self, name) for name in shared})
        return moved

    @cached_property
    def risk(self) -> Array:
        """Each row's hazard ratio, which never underflows to 0."""
        predictor = self.X @ self.coef
        return np.exp(np.maximum(predictor, -600.0, out=predictor), out=predictor)

    @cached_property
    def _later(self) -> tuple[Array, Array]:
        """For each draw but a time's first: its time, and the share of failures already gone."""
        assert self.splits is not None
        tied = np.flatnonzero(self.splits > 1)
        extra = self.splits[tied] - 1
        index = np.repeat(tied, extra)
        number = 1 + np.arange(len(index)) - np.repeat(np.cumsum(extra) - extra, extra)
        return index, number / self.splits[index]

    @cached_property
    def _tied(self) -> tuple[Array, Array]:
        """The rows that fail at a time with several draws, and the index of that time."""
        assert self.splits is not None
        rows = np.flatnonzero(self.table.failed & (self.splits > 1)[self.table.stop - 1])
        return rows, self.table.stop[rows] - 1

    def _per_draw(self, values: Array) -> Array:
        """Sum one value a row over the risk set of each draw."""
        total = self.table.at_risk(values)
        if self.splits is None:
            return total
        (index, gone), (rows, times) = self._later, self._tied
        failing = sum_by(times, values[rows], len(total))
        return np.concatenate([total, total[index] - gone * failing[index]])

    def per_time(self, values: Array) -> Array:
        """Add up the draws of each failure time."""
        if self.splits is None:
            return values
        n_times = len(self.splits)
        return values[:n_times] + sum_by(self._later[0], values[n_times:], n_times)

    @cached_property
    def failing(self) -> Array:
        """The weight that fails in each draw."""
        total = self.table.failures(self.weight)
        if self.splits is None:
            return total
        total /= self.splits
        return np.concatenate([total, total[self._later[0]]])

    @property
    def _mass(self) -> Array:
        return self.weight * self.risk

    @cached_property
    def exposure(self) -> Array:
        """The total hazard ratio at risk in each draw."""
        return self._per_draw(self._mass)

    @cached_property
    def mean(self) -> Array:
        """The mean of the covariates at risk in each draw."""
        mass = self._mass
        mean = np.empty((len(self.exposure), self.X.shape[1]), order="F")
        for column, result in zip(self.X.T, mean.T, strict=True):  # needs no second copy of X
            np.divide(self._per_draw(mass * column), self.exposure, out=result)
        return mean

    @cached_property
    def hazard(self) -> Array:
        """The baseline hazard of each draw."""
        return self.failing / self.exposure

    def _integral(self, per_draw: Array, window: Array | None = None) -> Array:
        """Give each row the sum of `per_draw` over the draws for which it is at risk."""
        sums = self.per_time(per_draw)
        total = self.table.while_at_risk(sums if window is None else scale_rows(sums, window))
        if self.splits is not None:
            (index, gone), (rows, times) = self._later, self._tied
            missed = sum_by(index, gone * per_draw[len(sums) :], len(sums))[times]
            total[rows] -= missed if window is None else scale_rows(missed, window[times])
        return total

    def _average(self, per_draw: Array) -> Array:
        sums = self.per_time(per_draw)
        return sums if self.splits is None else scale_rows(1 / self.splits, sums)

    @cached_property
    def _expected(self) -> Array:
        return self.risk * self._integral(self.hazard)

    def derivatives(self) -> tuple[float, Array, Array]:
        """Return the log partial likelihood, its gradient and the information."""
        information = gram(self.X, self.weight * self._expected) - gram(self.mean, self.failing)
        return self.value, self.residuals @ self.X, information

    @property
    def value(self) -> float:
        """The log partial likelihood."""
        observed = self.weight * self.table.failed
        return (observed @ self.X) @ self.coef - self.failing @ np.log(self.exposure)

    @property
    def residuals(self) -> Array:
        """Each row's weighted events less those expected: the slope in its linear predictor."""
        return self.weight * (self.table.failed - self._expected)

    def scores(self, columns: Array | None = None) -> Array:
        """Return the derivative of the gradient with respect to each row's weight.

        `columns`, which are combinations of the covariates, give the same combinations of it.
        """
        means: Iterable[Array]
        if columns is None:
            columns, means = self.X, self.mean.T
        else:
            means = (self._per_draw(self._mass * values) / self.exposure for values in columns.T)
        scores = scale_rows(self.table.failed - self._expected, columns)
        for column, mean in zip(scores.T, means, strict=True):
            column += self.risk * self._integral(self.hazard * mean)
            column -= self.table.at_failure(self._average(mean))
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
    if np.count_nonzero(table.failed) == len(table.times) and weight.max(initial=0.0) <= 1:
        return None
    failing = table.failures(weight)
    failing = failing * min(1.0, _MOST_DRAWS / max(failing.sum(), 1.0))
    # Rounding a shade below one half keeps sums of weights such as 1.5 off the boundary.
    splits = np.maximum(np.floor(failing + 0.4999), table.failures(np.ones(len(weight))))
    return splits.astype(np.intp) if splits.max(initial=1) > 1 else None


def fit_from_pilot(
    table: RiskTable, X: Array, weight: Array, splits: Array | None, pilot: Optimum, share: float
) -> tuple[PartialLikelihood, Optimum]:
    """Maximise the partial likelihood from the maximum of a pilot, with this `share` of the events.

    More rows only add to the curvature, so a maximum exists. Where gradients alone reach it, the
    information that is returned is the pilot's, scaled up.
    """
    model = PartialLikelihood(table, X, weight, pilot.point, splits)
    information, tolerance = pilot.information / share, _LAST_GAIN * (weight @ table.failed)
    point, is_maximum = refine(
        lambda coef: model.at(coef).residuals @ X, pilot.point, information, tolerance
    )
    if not is_maximum:
        return fit_partial_likelihood(table, X, weight, splits, point)
    model = model.at(point)
    return model, Optimum(point, model.value, information, None)


def fit_partial_likelihood(
    table: RiskTable,
    X: Array,
    weight: Array,
    splits: Array | None = None,
    start: Array | None = None,
    ridge: float = 0.0,
) -> tuple[PartialLikelihood, Optimum]:
    """Maximise the partial likelihood, less ``ridge * coef @ coef / 2``.

    From a `start` near the maximum, the search ends on a step of up to 3e-5. That leaves the
    coefficients within about its square, and the information within about its length.
    """
    null = PartialLikelihood(table, X, weight, np.zeros(X.shape[1]), splits)

    def objective(coef: Array) -> tuple[float, Array, Array]:
        model = null.at(coef)
        lowest = model.exposure.min() / weight.max()
        if not (model.risk.max() < _MOST_RISK and lowest > 1 / _MOST_RISK):
            return -np.inf, np.zeros(len(coef)), np.eye(len(coef))
        value, gradient, information = model.derivatives()
        slope = ridge * coef
        value -= float(slope @ coef) / 2
        return value, gradient - slope, information + ridge * np.eye(len(coef))

    optimum = maximize(
        objective,
        null.coef if start is None else start,
        tolerance=(_TOLERANCE if start is None else _NEAR_TOLERANCE) * (weight @ table.failed),
        max_iterations=_MOST_STEPS,
    )
    return null.at(optimum.point), optimum
