"""Wald inference for coefficients, and for a quantile by testing its curve at each time."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrlearn._estimators.hazard_curves import CurveQuantiles
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Wald, critical_value
from qrlearn._parallel import Workers
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._hazards.curves import HazardCurves
from qrlearn.semiparametric._hazards.model import HazardErrors


class Reading(NamedTuple):
    """Some rows' curves at the indices of `steps`. Both functions take rows and an index each."""

    steps: HazardCurves
    crossing: Array
    reached: Callable[[Array, Array], Array]
    """The hazard so far, over the hazard that the quantile needs."""
    log_variance: Callable[[Array, Array], Array]


class CurveWald(Wald):
    """The interval of a quantile holds the times at which the curve may just have reached it."""

    @property
    @abstractmethod
    def coefficient_influence(self) -> Array:
        """The derivative of the estimate by each row's weight."""

    @abstractmethod
    def log_influence(self, asked: CurveQuantiles, stop: Array) -> Array:
        """Differentiate the log of each row's hazard up to an index by each weight."""

    @abstractmethod
    def _unbounded(self, gradient: Array) -> Array:
        """Tell which rows of `gradient` the likelihood does not bound."""

    @abstractmethod
    def _reading(self, asked: CurveQuantiles) -> Reading:
        """Prepare to test the curves of these rows."""

    def influence(self, quantities: Quantities) -> Array:
        """Return the derivatives by each row's weight, each column up to a positive factor."""
        if not isinstance(quantities, CurveQuantiles):
            return self.coefficient_influence @ quantities.jacobian(self.estimate).T
        steps, crossing, *_ = self._reading(quantities)
        return -self.log_influence(quantities, np.minimum(crossing, steps.span(quantities.X)[1]))

    def standard_errors(self, quantities: Quantities) -> Array:
        unbounded = self._unbounded(quantities.jacobian(self.estimate))
        return np.where(unbounded, np.inf, super().standard_errors(quantities))

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        if not isinstance(quantities, CurveQuantiles):
            return super().intervals(quantities, level, workers)
        steps, crossing, reached, log_variance = self._reading(quantities)
        X, critical = quantities.X, critical_value(level)
        start, last = steps.index(X, quantities.start), steps.span(X)[1]

        def accepted(rows: Array, stop: Array) -> Array:
            distance = np.log(np.maximum(reached(rows, stop), 1e-300))
            return distance**2 <= critical * log_variance(rows, stop)

        lower = _walk(accepted, crossing, start, -1)
        upper = _walk(accepted, crossing - 1, last + 1, 1) + 1
        ends = np.column_stack([steps.time(X, lower), steps.time(X, upper)])
        ends[:, 0] = np.minimum(ends[:, 0], steps.follow_up(X)[1])
        ends = np.maximum(ends - quantities.start[:, None], 0.0)
        # Before the first failure the log hazard is -inf. Those times stand if the failures
        # expected there are so few that seeing none is no surprise.
        rows = np.flatnonzero((lower == start + 1) & (lower <= last))
        variance = log_variance(rows, lower[rows])
        expected = divide(1.0, variance * np.maximum(reached(rows, lower[rows]), 1e-100))
        ends[rows[np.exp(-expected) > (1 - level) / 2], 0] = 0.0
        return ends


class HazardWald(CurveWald):
    """For the curves of one hazard."""

    def __init__(self, errors: HazardErrors) -> None:
        super().__init__(errors.fit.coef, errors.covariance)
        self.errors = errors

    @property
    def coefficient_influence(self) -> Array:
        return self.errors.coefficient_influence

    def _unbounded(self, gradient: Array) -> Array:
        return self.errors.fit.unbounded(gradient)

    def log_influence(self, asked: CurveQuantiles, stop: Array) -> Array:
        curves = asked.curves
        assert isinstance(curves, HazardCurves)
        start = curves.index(asked.X, asked.start)
        return self.errors.log_influence(curves.design(asked.X), start, stop)

    def _reading(self, asked: CurveQuantiles) -> Reading:
        fit, curves = self.errors.fit, asked.curves
        assert isinstance(curves, HazardCurves)
        X, start = curves.design(asked.X), curves.index(asked.X, asked.start)
        share = fit.risk(X) / -np.log1p(-asked.quantile)
        return Reading(
            curves,
            curves.crossing(asked.X, asked.start, asked.quantile),
            lambda rows, stop: share[rows] * (fit.baseline[stop] - fit.baseline[start[rows]]),
            lambda rows, stop: self.errors.log_variance(X[rows], start[rows], stop),
        )


def _walk(accepted: Callable[[Array, Array], Array], inside: Array, wall: Array, way: int) -> Array:
    """Return each row's last accepted index on the way from `inside` to `wall`.

    Strides double until one is rejected, and bisection follows. Neither end is tested.
    """
    inside, wall, stride = inside.copy(), wall.copy(), 1
    while len(rows := np.flatnonzero(way * (wall - inside) > 1)):
        trial = inside[rows] + way * np.minimum(stride, way * (wall - inside)[rows] // 2)
        passed = accepted(rows, trial)
        inside[rows[passed]], wall[rows[~passed]] = trial[passed], trial[~passed]
        stride = min(2 * stride, 2**30)
    return inside
