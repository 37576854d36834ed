"""The minimum of several step statistics, found exactly by merging their steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qrlearn._inference.contrast import RULED_OUT, Contrast
from qrlearn._inference.statistic import critical_value
from qrlearn._inference.steps import SAME_TIME, Steps
from qrlearn._utils import Array, divide

_MOST_TRIMMED = 0.25
"""How much of a jump interpolation may remove at each end, in standard errors.

The rest of a larger jump is an atom, and the quantile of tied times sits on an atom. At worst
the trimming moves a comparison of two groups by 0.35 standard errors.
"""

_ARC = np.linspace(0.0, np.pi / 2, 2001)
_SWEEPS = 100


@dataclass(frozen=True)
class _Polyline:
    """The graph of a signed root, jumps included: both coordinates never decrease."""

    times: Array
    roots: Array
    least: float
    """The least size that the root takes. Exact steps pass over 0, unless that is in an atom."""

    @classmethod
    def of(cls, steps: Steps, interpolate: bool) -> "_Polyline":
        levels = np.clip(steps.roots, -RULED_OUT, RULED_OUT)
        before, after = levels[:-1], levels[1:]
        if interpolate and len(before):
            trim = np.minimum((after - before) / 2, _MOST_TRIMMED)
            # The jump at the estimate keeps 0, so that the estimate is never rejected.
            before = np.minimum(before + trim, np.where(before <= 0, 0.0, np.inf))
            after = np.maximum(after - trim, np.where(after >= 0, 0.0, -np.inf))
            after[-1] = levels[-1]
        roots = np.r_[-RULED_OUT, levels[0], np.column_stack([before, after]).ravel()]
        nearest = float(np.abs(levels).min())
        least = 0.0 if interpolate or nearest > _MOST_TRIMMED else nearest
        return cls(np.repeat(np.r_[0.0, steps.times], 2), np.maximum.accumulate(roots), least)

    def at(self, times: Array) -> Array:
        return np.interp(times, self.times, self.roots)

    def last_within(self, roots: Array) -> Array:
        """Return the latest time at which the root is at most each of these."""
        return np.where(roots < self.roots[-1], np.interp(roots, self.roots, self.times), np.inf)

    def first_within(self, roots: Array) -> Array:
        """Return the earliest time at which the root is at least each of these, all 0 or less."""
        return np.interp(-roots, -self.roots[::-1], self.times[::-1])


class StepContrast(Contrast):
    """The minimum dispersion statistic of Jeong (2014), Theorem 4, for any number of samples.

    Parameters
    ----------
    steps : sequence of Steps
        The one-sample tests.
    ratio : bool
        Whether the contrast is a ratio or a difference.
    interpolate : bool
        Join the steps by straight lines. The minimum of exact steps picks the best corner of
        each, which makes its test conservative.
    correlation : numpy.ndarray, optional
        The correlation of the estimates, where they are not independent.
    """

    rough = True

    def __init__(
        self,
        steps: Sequence[Steps],
        ratio: bool,
        interpolate: bool,
        correlation: Array | None = None,
    ) -> None:
        super().__init__(np.array([one.estimate[0] for one in steps]), ratio)
        self._lines = [_Polyline.of(one, interpolate) for one in steps]
        self._zeros = np.array([line.first_within(np.zeros(1))[0] for line in self._lines])
        self.scale = float(self._zeros.mean()) or 1.0
        self._interpolate, self._independent = interpolate, correlation is None
        self._metric = np.eye(len(steps)) if correlation is None else np.linalg.inv(correlation)

    def statistic(self, value: float) -> float:
        factor, shift = self._null_line(value)
        corners = self._corners(factor, shift)
        times = factor[:, None] * corners + shift[:, None]
        slack = SAME_TIME * (np.abs(times) + abs(shift[-1])) + np.finfo(float).tiny
        low = np.array([line.at(t) for line, t in zip(self._lines, times - slack, strict=True)])
        high = np.array([line.at(t) for line, t in zip(self._lines, times + slack, strict=True)])
        roots = self._best_in_jumps(low, high)
        if self._interpolate:
            roots = np.hstack([roots, self._best_on_lines(high, low)])
        least = float((roots * (self._metric @ roots)).sum(axis=0).min())
        return np.inf if least > 0.1 * RULED_OUT**2 else least

    def interval(self, level: float) -> Array:
        first, second = self._lines
        radius = np.sqrt(critical_value(level))
        down, up = _arc(second, first, radius)
        lowest = self.between(first.last_within(up), second.first_within(-down))
        down, up = _arc(first, second, radius)
        highest = self.between(first.first_within(-down), second.last_within(up))
        if not len(lowest):  # a level so low that even the best steps are rejected
            return np.full(2, self.estimate)
        return np.array([lowest.min(), highest.max()])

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


def _arc(lowered: _Polyline, raised: _Polyline, radius: float) -> tuple[Array, Array]:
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
