"""A step statistic's signed root as a graph, which can be read in both directions."""

from dataclasses import dataclass

import numpy as np

from qrlearn._inference.contrasts.base import RULED_OUT
from qrlearn._inference.step_test import StepTest
from qrlearn._utils import Array

_MOST_TRIMMED = 0.25
"""How much of a jump interpolation may remove at each end, in standard errors.

The rest of a larger jump is an atom, and the quantile of tied times sits on an atom. At worst
the trimming moves a comparison of two groups by 0.35 standard errors.
"""


@dataclass(frozen=True)
class Polyline:
    """The graph of a signed root, jumps included: both coordinates never decrease."""

    times: Array
    roots: Array
    least: float
    """The least size that the root takes. Exact steps pass over 0, unless that is in an atom."""

    @classmethod
    def of(cls, steps: StepTest, interpolate: bool) -> "Polyline":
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
        """Return the root; at a jump, its value just after."""
        return np.interp(times, self.times, self.roots)

    def last_within(self, roots: Array) -> Array:
        """Return the latest time at which the root is at most each of these."""
        return np.where(roots < self.roots[-1], np.interp(roots, self.roots, self.times), np.inf)

    def first_within(self, roots: Array) -> Array:
        """Return the earliest time at which the root is at least each of these, all 0 or less."""
        return np.interp(-roots, -self.roots[::-1], self.times[::-1])
