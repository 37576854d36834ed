"""The likelihood-ratio test of a quantile of interval-censored lives."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qrlearn._inference.statistic import critical_value
from qrlearn._inference.step_test import StepTest
from qrlearn._inference.variance import cluster_weight, design_effect
from qrlearn._survival.curve import TOUCH
from qrlearn._utils import Array, divide
from qrlearn.nonparametric._interval_information import Information, running
from qrlearn.nonparametric._turnbull_curve import TurnbullCurve

# Banerjee and Wellner's limit has the 95% point 2.29, where chi-squared has 3.84. From 80 to 99%
# the ratio of their quantiles is the same to within 2%.
_CUBE_ROOT_SCALE = 2.29 / 3.84
_RESOLUTION = 0.4  # in standard errors: a comparison interpolates a root that moves less than this
_FAR = 3.0  # beyond this root, the resolution soon gets coarser


@dataclass(frozen=True)
class _TotalHazard:
    """The constraint that the hazards of some cells add up to `needed`."""

    cells: Array
    needed: float

    def normal(self, hazard: Array) -> Array:
        return self.cells.astype(float)

    def bent(self, information: Information, hazard: Array, multiplier: float) -> Information:
        return information

    def restore(self, hazard: Array) -> Array:
        total = hazard @ self.cells
        return np.where(self.cells, hazard * (self.needed / total if total else np.nan), hazard)


class TurnbullTest(StepTest):
    """The signed root of the likelihood ratio, over `null_scale`.

    It changes only at a bound of some row. Each piece takes a fit, and is solved when first needed.
    """

    def __init__(self, curve: TurnbullCurve, quantile: float) -> None:
        self.estimate, self._curve = np.array([curve.quantile(quantile)]), curve
        self._needed, self._scale = -np.log1p(-quantile), null_scale(curve, quantile)
        cells = curve.cells
        self._gaps = np.flatnonzero((cells.lower < cells.upper) & (cells.upper > curve.t0))
        self.times = cells.upper[self._gaps[:-1]] - curve.t0
        self._best = cells.events().value(np.where(np.isfinite(curve.hazard), curve.hazard, 0.0))
        self._known: dict[int, float] = {}

    def _root(self, piece: int) -> float:
        if piece not in self._known:
            self._known[piece] = self._solve(int(self._gaps[piece]))
        return self._known[piece]

    def _solve(self, cell: int) -> float:
        """Test a quantile within this cell, whose mass may lie on either side of it."""
        curve, hazard = self._curve, self._curve.hazard.copy()
        if hazard[curve.first : cell].sum() > self._needed * (1 + TOUCH):
            side, window = 1.0, curve.up_to(cell)
            hazard[window & np.isinf(hazard)] = self._needed
            events = curve.cells.events(finite=window)
        else:
            side, window, events = -1.0, curve.up_to(cell + 1), curve.cells.events()
            if (
                hazard[window].sum() >= self._needed * (1 - TOUCH)
                or not events.usable[window].all()
            ):
                return 0.0
            hazard[cell] += 0.0 if hazard[window].any() else self._needed
        hazard[np.isinf(hazard)] = 0.0
        value = events.maximize(hazard, _TotalHazard(window, self._needed))[1]
        return side * float(np.sqrt(max(2 * (self._best - value), 0.0) / self._scale))

    def interval(self, level: float) -> Array:
        bound = np.sqrt(critical_value(level))
        lower = self._first_past(range(self._centre, -1, -1), bound) + 1
        return np.r_[0.0, self.times, np.inf][[lower, self._first_past(self._above, bound)]]

    @property
    def _centre(self) -> int:
        """The piece that ends at the estimate."""
        return int(np.searchsorted(self.times, self.estimate[0]))

    @property
    def _above(self) -> range:
        return range(self._centre + 1, len(self._gaps))

    def _first_past(self, pieces: range, bound: float) -> int:
        """Return the first piece whose root passes the bound, looking near the estimate first."""
        inside, outside = 0, int(np.sqrt(len(pieces)))
        while outside < len(pieces) and abs(self._root(pieces[outside])) <= bound:
            inside, outside = outside + 1, 2 * outside + 1
        outside = min(outside, len(pieces))
        found = bisect_left(pieces, bound, inside, outside, key=lambda k: abs(self._root(k)))
        return pieces.start + found * pieces.step

    @cached_property
    def roots(self) -> Array:  # type: ignore[override]
        """The root on every piece. Where it hardly moves between two, it is interpolated."""
        last = len(self._gaps) - 1
        knots = sorted({0, self._centre, min(self._centre + 1, last), last})
        waiting = list(pairwise(knots))
        while waiting:
            left, right = waiting.pop()
            low, high = self._root(left), self._root(right)
            allowed = _RESOLUTION * max(1.0, min(abs(low), abs(high)) / _FAR) ** 3
            if right - left > 1 and high - low > allowed:
                knots.append(middle := (left + right) // 2)
                waiting += [(left, middle), (middle, right)]
        knots.sort()
        roots = np.maximum.accumulate([self._root(knot) for knot in knots])
        return np.interp(np.arange(last + 1), knots, roots)


def null_scale(curve: TurnbullCurve, quantile: float) -> float:
    """Return the multiple of chi-squared that the likelihood ratio follows.

    The estimate is flat wherever it pools neighbouring inspections. The error that comes from this
    pooling shrinks as the cube root of the rows, and makes the ratio follow Banerjee and Wellner's
    limit; the rest is normal, and makes it chi-squared. So the two are mixed by the pooled share of
    the variance. That is nearly all of it for one inspection at a random time, and none for exact
    times or for inspections that everyone shares. Clusters multiply the result by their design
    effect.
    """
    cells, hazard = curve.cells, np.where(np.isfinite(curve.hazard), curve.hazard, 0.0)
    support, step = hazard > 0, curve.crossing(quantile)
    ends = [end for end in curve.atoms[max(step - 1, 0) : step + 1] if support[end]]
    if not ends:
        return cluster_weight(curve.sample.sampling)
    # A flat stretch follows each cell with mass. If its inspections fall on k times, it pools by
    # 1 - 1/k²: the share of a uniform spread's variance that k points keep.
    stretch, size = running(curve.hazard > 0), len(hazard) + 1
    failed = cells.start < cells.stop
    seen = np.bincount(cells.start, cells.weight, size)
    seen += np.bincount(cells.stop[failed], cells.weight[failed], size)
    pooling = 1 - divide(np.bincount(stretch, seen**2), np.bincount(stretch, seen) ** 2) ** 2
    # An exact time holds an end of the stretch in place.
    pooling[1:] *= np.convolve((cells.lower < cells.upper)[curve.hazard > 0], [0.5, 0.5])[1:]
    pooled = np.zeros(len(hazard))
    information = cells.events().derivatives(hazard)[1].within(support)
    pooled[support] = pooling[stretch[1:][support]] / information.at_ends
    at_t0 = pooled[np.flatnonzero(support[: curve.first])[-1:]].sum()

    found = [cells.influence(hazard, curve.up_to(end + 1).astype(float)) for end in ends]
    share = (pooled[ends] + at_t0).sum() / sum(variance for _, variance in found)
    effect = np.mean([design_effect(influence, curve.sample.sampling) for influence, _ in found])
    return float(effect * (1 - (1 - _CUBE_ROOT_SCALE) * min(share, 1.0)))
