"""The score test of the quantiles at some values of a marker."""

from collections.abc import Callable

import numpy as np

from qrlearn._estimators.hazard_curves import CurveQuantiles
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic, mahalanobis
from qrlearn._inference.step_test import StepTest, score_test
from qrlearn._inference.variance import correlation_of, influence_covariance
from qrlearn._parallel import Workers
from qrlearn._utils import Array
from qrlearn.nonparametric._local_curves import LocalCurves


def local_influence(curves: LocalCurves, asked: CurveQuantiles) -> Array:
    """Return each row's influence on the quantiles, each up to a positive factor."""
    influence = np.zeros((len(curves.sample), len(asked)))
    for rows, curve in curves.curves(asked.X, asked.start):
        own = curve.quantile_influence(asked.quantile)
        influence[np.ix_(curve.sample.rows, rows)] = own[:, None]
    return influence


class LocalScore(Statistic):
    """Each window's own score test. Several are joined by the correlation that overlap brings.

    `on_curves` says where on the curves some quantities lie.
    """

    def __init__(
        self, curves: LocalCurves, on_curves: Callable[[Quantities], CurveQuantiles]
    ) -> None:
        self.curves, self.estimate, self._on_curves = curves, curves.params, on_curves

    def _tests(self, asked: CurveQuantiles) -> list[StepTest]:
        tests: dict[int, StepTest] = {}
        for rows, curve in self.curves.curves(asked.X, asked.start):
            tests |= dict.fromkeys(rows.tolist(), score_test(curve, asked.quantile))
        return [tests[row] for row in range(len(asked))]

    def profile(self, quantities: Quantities, values: Array) -> float:
        return float(self.profile_many(quantities, values[None])[0])

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        asked = self._on_curves(quantities)
        roots = np.empty(points.shape)
        for root, test, values in zip(roots.T, self._tests(asked), points.T, strict=True):
            root[:] = np.sqrt([test.profile(quantities, value) for value in values[:, None]])
            root[values < test.estimate[0]] *= -1
        influence = local_influence(self.curves, asked)
        covariance = influence_covariance(influence, self.curves.sample.sampling)
        return mahalanobis(roots, correlation_of(covariance))

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        asked, ends = self._on_curves(quantities), np.empty((len(quantities), 2))
        for rows, curve in self.curves.curves(asked.X, asked.start):
            ends[rows] = score_test(curve, asked.quantile).interval(level)
        return ends

    def standard_errors(self, quantities: Quantities) -> Array:
        one = quantities.take([0])
        return np.concatenate(
            [t.standard_errors(one) for t in self._tests(self._on_curves(quantities))]
        )
