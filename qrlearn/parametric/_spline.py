"""Royston and Parmar's law: log H is a natural cubic spline in log time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from qrlearn._optimize.autodiff import HyperDual, exp, log, value_of, where
from qrlearn._utils import Array, counted
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.parametric._distributions import Distribution

_LEAST_SLOPE = 1e-3  # of log H on log t: a tenfold time then adds 0.2% to H, which is flat
_STIFFNESS = 10 / _LEAST_SLOPE  # a row pulls on a slope by about 1, which leaves it above 0
_NO_HAZARD = 1e-300  # stands for a falling H, so that it costs an event dearly and others nothing
_TIE = 1e-9  # a share of the weight that reaches a quantile but for rounding


@dataclass(frozen=True)
class Spline(Distribution):
    """Works in log H at time 1, and in the slope of the chord between each pair of `knots`.

    The knots are log times, from `placed`. Beyond the outer ones the spline is straight.
    """

    edge = (
        "The best spline would let the cumulative hazard fall, so it is held flat in places. If "
        "that is in its tail, predictions there are too long to trust. Use fewer n_knots, or a "
        "distribution with a cured fraction, such as 'gompertz'."
    )
    n_inner: int
    knots: tuple[float, ...] = ()

    @property
    def shapes(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"gamma{number}" for number in range(1, self.n_inner + 2))

    @property
    def logs(self) -> list[bool]:
        return [False] * len(self.shapes)

    def placed(self, log_times: Array, weight: Array) -> "Spline":
        """Put the knots at even quantiles; if ties join any, at those of the distinct times."""
        distinct, index = np.unique(log_times, return_inverse=True)
        if len(distinct) < self.n_inner + 2:
            raise NotIdentifiedError(
                f"The events have {counted(len(distinct), 'distinct time')}, too few for a spline "
                f"with n_knots={self.n_inner}, which needs {self.n_inner + 2}. Use fewer knots, or "
                "distribution='weibull'."
            )
        levels = np.linspace(0, 1, self.n_inner + 2)
        share = np.cumsum(np.bincount(index, weight)) / weight.sum()
        places = np.r_[np.searchsorted(share, levels[:-1] - _TIE), len(distinct) - 1]
        if (np.diff(places) == 0).any():
            places = np.rint(levels * (len(distinct) - 1)).astype(np.intp)
        return replace(self, knots=tuple(distinct[places].tolist()))

    @cached_property
    def _basis(self) -> CubicSpline:
        """One natural spline for each chord, which rises with slope 1 there and is 0 at time 1."""
        knots = np.array(self.knots)
        heights = np.tril(np.ones((len(knots), len(knots) - 1)), -1) * np.diff(knots)
        rough, inside = CubicSpline(knots, heights, bc_type="natural"), np.clip(0, *knots[[0, -1]])
        at_one = rough(inside) - inside * rough(inside, 1)
        return CubicSpline(knots, heights - at_one, bc_type="natural")

    def curves(self, log_time: Any, *params: Any) -> tuple[Any, Any]:
        level, *chords = params
        x = value_of(log_time)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        orders = range(4 if isinstance(log_time, HyperDual) else 2)
        basis = [np.moveaxis(self._basis(inside, order), -1, 0) for order in orders]
        height, slope = (_combined(chords, part) for part in basis[:2])
        height = level + height + slope * (x - inside)
        if isinstance(log_time, HyperDual):  # Taylor's formula carries the derivatives in time
            bend, twist = (_combined(chords, part * (x == inside)) for part in basis[2:])
            move = log_time - x
            half_square = move.chain(0.0, 0.0, 1.0)
            height = height + slope * move + half_square * value_of(bend)
            slope = slope + bend * move + half_square * value_of(twist)
        return exp(height), height + log(where(value_of(slope) > 0, slope, _NO_HAZARD)) - log_time

    def penalty(self, *params: Any) -> Any:
        """Penalise the slope wherever it has a minimum that is below the least allowed."""
        chords, knots = params[1:], np.array(self.knots)
        slopes, bends = self._basis(knots, 1), self._basis(knots, 2)
        values = np.array([value_of(chord) for chord in chords])
        lowest = [_combined(chords, slopes[end]) for end in (0, -1)]
        bent = np.r_[0.0, bends[1:-1] @ values, 0.0]
        may_dip = slopes[:-1] @ values + bent[:-1] * np.diff(knots) / 2 < _LEAST_SLOPE
        for piece in np.flatnonzero(may_dip & (bent[:-1] < 0) & (bent[1:] >= 0)):
            first = _combined(chords, bends[piece])
            rise = _combined(chords, bends[piece + 1] - bends[piece])
            dip = first * first * exp(-log(rise)) * ((knots[piece + 1] - knots[piece]) / 2)
            lowest.append(_combined(chords, slopes[piece]) - dip)
        short = [slope - _LEAST_SLOPE for slope in lowest if value_of(slope) < _LEAST_SLOPE]
        return sum(gap * gap * (_STIFFNESS / 2) for gap in short)

    def starts(self, log_rate: float, log_last: float) -> list[list[float]]:
        return [[log_rate] + [1.0] * len(self.shapes)]

    def intercept(self, effect: str, log_unit: float, predictor: Any, *params: Any) -> Any:
        """Return γ₀. An accelerated spline has other knots, so there it is the baseline's."""
        first = self.knots[0]
        line = self._basis(first) - (first + log_unit) * self._basis(first, 1)
        return params[0] + _combined(params[1:], line) + (predictor if effect == "ph" else 0.0)

    def report(self, log_unit: float, *params: Any) -> list[Any]:
        # γ₁ is the slope before the first knot. Each other γ multiplies the cube of the time past
        # its knot, and so is the jump of the cubic coefficient there.
        rows = [self._basis(self.knots[0], 1), *np.diff(self._basis.c[0], axis=0)]
        return [_combined(params[1:], row) for row in rows]


def _combined(chords: Any, basis: Array) -> Any:
    terms = [chord * part for chord, part in zip(chords, basis, strict=True)]
    return sum(terms[1:], terms[0])
