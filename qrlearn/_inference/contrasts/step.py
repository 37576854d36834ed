"""The minimum of several step statistics, found exactly by merging their steps."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from qrlearn._data.times import ROUNDING
from qrlearn._inference.contrasts.base import Contrast, inf_if_ruled_out
from qrlearn._inference.contrasts.polyline import Polyline
from qrlearn._inference.statistic import critical_value
from qrlearn._inference.step_test import StepTest
from qrlearn._utils import Array, divide

_WINDOW = 2.576  # a root's slope is measured across its 99% interval
MOST_RAISED = 0.5  # standard errors by which balancing may exceed the minimum
_ARC = np.linspace(0.0, np.pi / 2, 2001)
_SWEEPS = 100  # of coordinate descent, which slows down as correlations near 1
_NARROWEST = 1e-3  # of the widest width, so that an atom has a finite slope


class StepContrast(Contrast):
    """The minimum dispersion statistic of Jeong (2014), Theorem 4, for any number of samples.

    Parameters
    ----------
    steps : sequence of StepTest
        The one-sample tests.
    ratio : bool
        Whether the contrast is a ratio or a difference.
    interpolate : bool
        The minimum of rough functions is too small, because it picks out their chance dips. With
        this, the steps are joined by straight lines and the sum is taken where it would be least
        if the roots were straight: where they balance, weighted by their slopes.
    correlation : numpy.ndarray, optional
        The correlation of the estimates, where they are not independent.
    """

    rough = True

    def __init__(
        self,
        steps: Sequence[StepTest],
        ratio: bool,
        interpolate: bool,
        correlation: Array | None = None,
    ) -> None:
        super().__init__(np.array([one.estimate[0] for one in steps]), ratio)
        self._lines = [Polyline.of(one, interpolate) for one in steps]
        self._zeros = np.array([line.first_within(np.zeros(1))[0] for line in self._lines])
        self.scale = float(self._zeros.mean()) or 1.0
        self._interpolate, self._independent = interpolate, correlation is None
        self._metric = np.eye(len(steps)) if correlation is None else np.linalg.inv(correlation)
        self._widths = _widths(self._lines) if interpolate else None
        self._most_raised = MOST_RAISED * np.sqrt(np.linalg.eigvalsh(self._metric)[-1])

    def statistic(self, value: float) -> float:
        factor, shift = self._null_line(value)
        corners = self._corners(factor, shift)
        times = factor[:, None] * corners + shift[:, None]
        slack = ROUNDING * (np.abs(times) + abs(shift[-1])) + np.finfo(float).tiny
        low = np.array([line.at(t) for line, t in zip(self._lines, times - slack, strict=True)])
        high = np.array([line.at(t) for line, t in zip(self._lines, times + slack, strict=True)])
        roots = self._best_in_jumps(low, high)
        if self._interpolate:
            roots = np.hstack([roots, self._best_on_lines(high, low)])
        least = float((roots * (self._metric @ roots)).sum(axis=0).min())
        if self._widths is not None:
            balanced = self._balanced(low, high, factor / self._widths)
            least = min(balanced, (np.sqrt(max(least, 0.0)) + self._most_raised) ** 2)
        return inf_if_ruled_out(least)

    def interval(self, level: float) -> Array:
        if not self._independent:
            return super().interval(level)
        radius = np.sqrt(critical_value(level))
        if self._widths is None:
            return self._range(radius)
        ends = [self._balanced_end(radius, raised, self._widths) for raised in (0, 1)]
        if radius > self._most_raised:
            ends += self._range(radius - self._most_raised).tolist()
        return np.array([min(ends), max(ends)])

    def _range(self, radius: float) -> Array:
        """Return the contrasts whose minimum is within the square of `radius`."""
        first, second = self._lines
        down, up = _arc(second, first, radius)
        lowest = self.between(first.last_within(up), second.first_within(-down))
        down, up = _arc(first, second, radius)
        highest = self.between(first.first_within(-down), second.last_within(up))
        if not len(lowest):  # a level so low that even the best steps are rejected
            return np.full(2, self.estimate)
        return np.array([lowest.min(), highest.max()])

    def _balanced(self, low: Array, high: Array, slopes: Array) -> float:
        """Return the statistic where the roots balance, given their bounds at the corners."""
        pull = self._metric @ slopes
        weights = np.maximum(pull, 0.0)
        past = min(int(np.searchsorted(weights @ high, 0.0)), high.shape[1] - 1)
        if past and weights @ low[:, past] > 0:  # on the line that leads to this corner
            path = np.column_stack([high[:, past - 1], low[:, past]])
        else:  # within its jumps, along the roots nearest 0 for each value of the balance
            bottom, top = low[:, [past]], high[:, [past]]
            turns = np.sort(np.r_[bottom, top].ravel() / np.tile(slopes, 2))
            path = np.clip(np.outer(slopes, turns), bottom, top)
        roots = np.array([np.interp(0.0, weights @ path, root) for root in path])
        return max(float(roots @ self._metric @ roots - (pull @ roots) ** 2 / (pull @ slopes)), 0.0)

    def _balanced_end(self, radius: float, raised: int, widths: Array) -> float:
        """Move one quantile up and the other down, in balance, until the test rejects."""

        def point(angle: float) -> tuple[Array, Array]:
            up, down = radius * np.array([[np.sin(angle)], [np.cos(angle)]])
            late = self._lines[raised].last_within(up)
            early = self._lines[1 - raised].first_within(-down)
            order = [1 - raised, raised]
            return np.r_[-down, up][order], np.r_[early, late][order]

        def balance(angle: float) -> float:
            roots, times = point(angle)
            scale = np.clip(times, 1e-9 * self.scale, 1e9 * self.scale) if self.ratio else 1.0
            return float(np.sum(roots * scale / widths))

        roots, times = point(brentq(balance, 0.0, np.pi / 2, xtol=1e-13))
        end = float(self.between(times[0], times[1]))
        if self.ratio:  # where a root is level, the balance and not the root fixes the time
            implied = float(-roots[0] * widths[1] / (roots[1] * widths[0]))
            return end if abs(end - implied) < 1e-6 * implied else implied
        return end

    def _corners(self, factor: Array, shift: Array) -> Array:
        """Return the values of the first quantile at which any of the roots bends."""
        zeros = (self._zeros - shift) / factor
        parts = [zeros]
        for line, by, plus in zip(self._lines, factor, shift, strict=True):
            times = line.times[::2]
            if self._independent:  # outside the estimates, all terms fall towards them
                ends = np.searchsorted(times, by * np.array([zeros.min(), zeros.max()]) + plus)
                times = times[max(ends[0] - 1, 0) : ends[1] + 1]
            parts.append((times - plus) / by)
        return np.unique(np.concatenate(parts))

    def _best_in_jumps(self, low: Array, high: Array) -> Array:
        """Choose each root within its jump, by coordinate descent if they are correlated."""
        roots = np.clip(0.0, low, high)
        if self._independent:
            return np.maximum(np.abs(roots), [[line.least] for line in self._lines])
        for _ in range(_SWEEPS):
            previous = roots.copy()
            for index, row in enumerate(self._metric):
                best = roots[index] - row @ roots / row[index]
                roots[index] = np.clip(best, low[index], high[index])
            if np.abs(roots - previous).max() < 1e-7:
                break
        return roots

    def _best_on_lines(self, high: Array, low: Array) -> Array:
        """Minimise between neighbouring corners, where the statistic is a parabola."""
        start, rise = high[:, :-1], low[:, 1:] - high[:, :-1]
        pulled = self._metric @ rise
        share = divide(-(start * pulled).sum(axis=0), (rise * pulled).sum(axis=0))
        return start + np.clip(share, 0.0, 1.0) * rise


def _widths(lines: Sequence[Polyline]) -> Array | None:
    """Return the time over which each root rises by a set amount: the inverse of its slope.

    A root that levels off first, as at the end of follow-up, has no slope to balance by.
    """
    window = np.array([_WINDOW])
    ends = np.array([np.r_[line.first_within(-window), line.last_within(window)] for line in lines])
    if not (np.isfinite(ends).all() and ends.all()):
        return None
    widths = ends[:, 1] - ends[:, 0]  # 0 where one atom holds the whole interval
    return np.maximum(widths, _NARROWEST * (widths.max() or ends.max()))


def _arc(lowered: Polyline, raised: Polyline, radius: float) -> tuple[Array, Array]:
    """List ways to share the critical value between two roots.

    They include every corner of either polyline, which is where exact steps have their extreme.
    """
    down = np.r_[lowered.least, -lowered.roots[(-radius <= lowered.roots) & (lowered.roots <= 0)]]
    up = np.r_[raised.least, raised.roots[(raised.roots >= 0) & (raised.roots <= radius)]]
    down, up = (
        np.r_[radius * np.cos(_ARC), down, np.sqrt(np.maximum(radius**2 - up**2, 0.0))],
        np.r_[radius * np.sin(_ARC), np.sqrt(np.maximum(radius**2 - down**2, 0.0)), up],
    )
    taken = (down >= lowered.least) & (up >= raised.least) & (np.maximum(down, up) <= radius)
    return down[taken], up[taken]
