"""Tests of one quantile. They are step functions, so their intervals need no search grid."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable

import numpy as np

from qrlearn._data.times import ROUNDING
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic, critical_value
from qrlearn._inference.variance import cluster_weight, influence_covariance
from qrlearn._parallel import Workers
from qrlearn._survival.curve import TOUCH, Curve, through_knots
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._survival.risk import RiskTable
from qrlearn._utils import Array, divide

_VARIANCE_KNOTS = 33  # each costs a pass over the rows; between them the ratio is nearly linear


class StepTest(Statistic):
    """The square of a signed root that never decreases with the hypothesised quantile.

    ``roots[k]`` holds just before ``times[k]``, and the last one after the last time. At a jump
    the root takes the value nearest 0 between its two sides, since a quantile may sit anywhere
    in an atom. The closed interval is therefore exactly the set that the test accepts.

    Parameters
    ----------
    curve : Curve
        The estimated distribution.
    quantile : float
        The quantile to test.
    roots : numpy.ndarray
        The signed root before the curve's first step, and from each step on.
    refine : callable, optional
        Gives ``roots[k]`` exactly, where that array is interpolated.
    """

    def __init__(
        self,
        curve: Curve,
        quantile: float,
        roots: Array,
        refine: Callable[[int], float] | None = None,
    ) -> None:
        self.estimate = np.array([curve.quantile(quantile)])
        self._refine, self._n_steps = refine, len(curve.times)
        self.times, below = curve.times, curve.crossing(quantile) + 1
        if below > self._n_steps:
            later, tail = _unreached_tail(curve, quantile)
            self.times = np.r_[self.times, later]
            roots = np.r_[roots[:-1], np.maximum(roots[-1], tail), 0.0]
            below = len(roots)
        # To reject a value is to reject all that lie farther from the estimate.
        self.roots = np.r_[
            np.minimum.accumulate(np.minimum(roots[:below], 0.0)[::-1])[::-1],
            np.maximum.accumulate(np.maximum(roots[below:], 0.0)),
        ]

    def profile(self, quantities: Quantities, values: Array) -> float:
        if values[0] < 0:
            return np.inf
        before = int(np.searchsorted(self.times, values[0] * (1 - ROUNDING)))
        after = int(np.searchsorted(self.times, values[0] * (1 + ROUNDING), "right"))
        return max(self._root(before), -self._root(after), 0.0) ** 2

    def interval(self, level: float) -> Array:
        """Return the two ends. The lower may be 0 and the upper inf."""
        bound, pieces = np.sqrt(critical_value(level)), range(len(self.roots))
        first = bisect_left(pieces, -bound, key=self._root)
        past = bisect_right(pieces, bound, first, key=self._root)
        return np.r_[0.0, self.times, np.inf][[first, past]]

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return np.tile(self.interval(level), (len(quantities), 1))

    def standard_errors(self, quantities: Quantities) -> Array:
        lower, upper = self.interval(0.95)
        return np.full(len(quantities), (upper - lower) / (2 * np.sqrt(critical_value(0.95))))

    def _root(self, piece: int) -> float:
        last = self._n_steps - np.isinf(self.estimate[0])  # an unreached tail is exact already
        if self._refine is not None and 0 < piece <= last:
            return self._refine(piece)
        return float(self.roots[piece])


def _unreached_tail(curve: Curve, quantile: float) -> tuple[Array, Array]:
    """Return the exit times after the last step, and a bound on the root just before each.

    As the risk set empties, the mass that the curve lacks could fall on one of these times
    without anybody being seen to fail. The bound is the likelihood ratio of that.
    """
    last_time, reached = curve.times.max(initial=0.0), curve.cdf.max(initial=0.0)
    rows = curve.survivors.take(curve.survivors.time > last_time)
    table = RiskTable.build(rows.time, np.ones(len(rows), dtype=bool), rows.entry)
    survival = curve.survival_at(np.r_[last_time, table.times][:-1])
    spared = np.maximum(divide(survival - (quantile - reached), survival), 0.0)
    with np.errstate(divide="ignore"):
        at_risk = table.at_risk(rows.weight) / cluster_weight(rows.sampling)
        return table.times, -np.sqrt(-2 * at_risk * np.log(spared))


def curve_variance(curve: Curve, centre: int) -> Array:
    """Return the variance of a curve's `cdf`, most exactly around the step `centre`."""
    if isinstance(curve, IncidenceCurve) and curve.sample.cluster is None:
        return curve.variance()
    return knot_variance(curve, centre)


def knot_variance(curve: Curve, centre: int) -> Array:
    """Return that variance from a few influence functions.

    Its ratio to the binomial variance changes slowly, and so can be interpolated.
    """
    binomial, sampling = curve.cdf * (1 - curve.cdf), curve.sample.sampling

    def ratio(steps: Array) -> Array:
        exact = [influence_covariance(curve.influence(step), sampling) for step in steps]
        return divide(exact, binomial[steps])

    inner = np.flatnonzero(binomial > TOUCH)
    variance = np.zeros(len(curve.cdf))
    variance[inner] = binomial[inner] * through_knots(ratio, inner, centre, _VARIANCE_KNOTS)
    return variance


def design_effects(curve: IncidenceCurve, centre: int) -> Array:
    """Return the variance over Greenwood's, before the first step and from each step on."""
    size = len(curve.times) + 1
    if curve.sample.cluster is None:
        return np.ones(size)
    robust, plain = knot_variance(curve, centre), curve.variance()
    known = np.flatnonzero((robust > TOUCH * plain) & (plain > 0))
    if not len(known):
        return np.full(size, cluster_weight(curve.sample.sampling))
    return np.interp(np.arange(-1, size - 1), known, robust[known] / plain[known])


def standardized(curve: Curve, quantile: float, variance: Array | float) -> Array:
    """Return the curve's distance from the quantile in standard errors, from time 0 on."""
    distance = np.r_[0.0, curve.cdf] - quantile
    distance[np.abs(distance) <= TOUCH * quantile] = 0.0
    with np.errstate(divide="ignore"):
        return distance / np.where(distance == 0, 1.0, np.sqrt(variance))


def score_roots(curve: Curve, quantile: float) -> Array:
    """Standardise by the variance that the curve would have if it stood at the quantile.

    That is the binomial variance at the effective sample size, as in Wilson's interval. Where
    the curve is 0 or 1 it has no variance, and the nearest step lends its effective size.
    """
    variance, binomial = (
        curve_variance(curve, curve.crossing(quantile)),
        curve.cdf * (1 - curve.cdf),
    )
    known = np.flatnonzero((binomial > TOUCH) & (variance > 0))
    if len(known):
        inverse_size = np.interp(
            np.arange(-1, len(variance)), known, variance[known] / binomial[known]
        )
    elif len(curve.times):  # all who were at risk failed at once
        rows, time = curve.survivors, curve.times[min(curve.crossing(quantile), len(variance) - 1)]
        at_risk = rows.weight @ ((rows.entry < time) & (time <= rows.time))
        inverse_size = np.full(len(variance) + 1, cluster_weight(rows.sampling) / (at_risk or 1.0))
    else:
        inverse_size = np.zeros(1)
    return standardized(curve, quantile, quantile * (1 - quantile) * inverse_size)


def score_test(curve: Curve, quantile: float) -> StepTest:
    """Build the score test of a curve's quantile."""
    return StepTest(curve, quantile, score_roots(curve, quantile))


def plain_test(curve: Curve, quantile: float) -> StepTest:
    """Build Brookmeyer and Crowley's test, which takes the curve's variance as estimated."""
    variance = np.r_[0.0, curve_variance(curve, curve.crossing(quantile))]
    return StepTest(curve, quantile, standardized(curve, quantile, variance))
