"""A statistic is chi-squared under the truth. Inverting it gives every interval."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri

from qrlearn._inference.quantities import Quantities
from qrlearn._parallel import Workers
from qrlearn._utils import Array, finite_rows

NO_EVIDENCE = 1e-12  # a statistic that is 0 but for rounding
_FARTHEST = 4096.0  # still accepted this many steps away means that the end is open
_CAP = 1e4  # in critical values: keeps an infinite statistic from derailing the root finder
_OVERSHOOT = 1.1  # aims past the extrapolated end, so that the next step brackets it
_BLIND_STEP = 0.01  # of the estimate: the first step where there is no standard error to go by


def critical_value(level: float, df: int = 1) -> float:
    """Return the chi-squared quantile of a confidence level."""
    return float(chdtri(df, 1 - level))


def find_end(
    statistic: Callable[[float], float],
    centre: float,
    step: float,
    critical: float,
    tolerance: float = 1e-6,
    farthest: float = _FARTHEST,
) -> float:
    """Walk from an accepted `centre` to where the statistic first passes `critical`.

    `step` is a signed guess of the distance, and `tolerance` is relative to it. An end that is
    not met within `farthest` such steps is infinite.
    """
    root = np.sqrt(critical)
    known = {0.0: -root}

    def excess(distance: float) -> float:
        # The root of a statistic is nearly linear in the distance, which suits the secant rule.
        if distance not in known:
            value = statistic(centre + distance * step)
            known[distance] = np.sqrt(np.clip(value, 0.0, _CAP * critical)) - root
        return known[distance]

    inside, outside = 0.0, 1.0
    while excess(outside) <= 0:
        if outside > farthest:
            return np.copysign(np.inf, step)
        growth = _OVERSHOOT * root / max(excess(outside) + root, 0.55 * root)
        inside, outside = outside, outside * (growth if outside < 4 else 2.0)
    return centre + step * brentq(excess, inside, outside, xtol=tolerance, maxiter=200)


class Statistic(ABC):
    """An inference method. All values are on the working scale of the quantities.

    A subclass supplies `profile`. It may override `intervals` and `profile_many` where it has a
    closed or vectorised form, as long as the test and the interval still agree.

    `estimate` holds the working parameters, and `covariance` at least their rough covariance.
    """

    estimate: Array
    covariance: Array
    tolerance: float = 1e-6
    """The accuracy of an interval's ends, relative to its half width."""
    farthest: float = _FARTHEST
    """An end is open if a value this many Wald half widths away is accepted."""
    allows_for_leverage = False
    """Whether its variance already undoes the shrinking of residuals by the fit."""

    @property
    def n_resamples(self) -> float:
        """The replicates behind it, which bound the level of an interval; inf if there are none."""
        return np.inf

    @abstractmethod
    def profile(self, quantities: Quantities, values: Array) -> float:
        """Test that the quantities have these values, with all else left free."""

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        """Return `profile` at each row of `points`."""
        return np.array([self.profile(quantities, point) for point in points])

    def stack_size(self, n_tested: int) -> int | None:
        """Return how many points `profile_many` takes in one pass of large array operations.

        None if it has no such pass. Threads can share that work, and need no start-up.
        """
        return None

    def standard_errors(self, quantities: Quantities) -> Array:
        """Return the delta-method standard errors; inf for a quantity that has no gradient."""
        gradient = quantities.jacobian(self.estimate)
        finite = finite_rows(gradient)
        gradient = np.where(finite[:, None], gradient, 0.0)
        known = np.isfinite(self.covariance)
        finite &= ~gradient[:, ~known.diagonal()].any(axis=1)
        variance = ((gradient @ np.where(known, self.covariance, 0.0)) * gradient).sum(axis=1)
        return np.where(finite, np.sqrt(np.maximum(variance, 0.0)), np.inf)

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        """Return the lower and upper end for each quantity, one a row."""
        ends = workers.map(
            partial(self._interval, quantities, level), range(len(quantities)), "Intervals"
        )
        return np.reshape(ends, (-1, 2))

    def rough_intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        """Return intervals that are good enough to frame a grid."""
        return self.intervals(quantities, level, workers)

    def _interval(self, quantities: Quantities, level: float, index: int) -> list[float]:
        one, critical = quantities.take([index]), critical_value(level)
        centre = one.evaluate(self.estimate)[0]
        step = np.sqrt(critical) * self.standard_errors(one)[0] or _BLIND_STEP * (
            abs(centre) or 1.0
        )
        if not np.isfinite(centre + step):
            return [-np.inf, np.inf]

        def statistic(value: float) -> float:
            return self.profile(one, np.array([value]))

        search = critical, self.tolerance, self.farthest
        return [find_end(statistic, centre, side * step, *search) for side in (-1, 1)]


class Wald(Statistic):
    """The squared distance from the estimate, in the metric of its covariance."""

    def __init__(self, estimate: Array, covariance: Array) -> None:
        self.estimate, self.covariance = estimate, covariance

    def profile(self, quantities: Quantities, values: Array) -> float:
        return float(self.profile_many(quantities, values[None])[0])

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        gradient = quantities.jacobian(self.estimate)
        if not np.isfinite(self.standard_errors(quantities)).all():
            return np.zeros(len(points))
        difference = points - quantities.evaluate(self.estimate)
        covariance = np.where(np.isfinite(self.covariance), self.covariance, 0.0)
        return mahalanobis(difference, gradient @ covariance @ gradient.T)

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        centre = quantities.evaluate(self.estimate)
        half = np.sqrt(critical_value(level)) * self.standard_errors(quantities)
        centre = np.where(np.isfinite(half), centre, 0.0)
        return np.column_stack([centre - half, centre + half])


def mahalanobis(differences: Array, covariance: Array) -> Array:
    """Return the squared length of each row. Scaling first keeps it free of units.

    A step in a direction without variance is as good as infinitely long, and an infinite
    variance rejects nothing.
    """
    if not np.isfinite(covariance).all():
        return np.zeros(len(differences))
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-200))
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    finite = finite_rows(differences)
    with np.errstate(over="ignore"):
        scaled = (np.where(finite[:, None], differences, 0.0) / spread) @ axes
        return np.where(finite, (scaled**2 / np.maximum(variances, 1e-14)).sum(axis=1), np.inf)
