"""The mean and the mean square of remaining life, as areas under survival curves.

E min(T, L)^m is the integral of m t^(m-1) S(t) up to L.
"""

from collections.abc import Callable

import numpy as np

from qrlearn._utils import Array

CumulativeHazard = Callable[[Array], Array]
"""Maps times, one row for all curves or a row for each, to -log S with a row for each curve."""

_MOST_JUMPS = 2048  # more are thinned, which moves a mean by about 1e-4 of itself
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_FAR = 300.0  # log of the time, in typical lives, that stands for infinity: its square is finite
_NEAR = 40.0  # log of how far below a typical life the area starts
_TOLERANCE = 1e-9  # of a panel's error, relative to the area
_MOST_HALVINGS, _MOST_PANELS = 20, 128  # a curve with jumps would never meet the tolerance
_DIVERGENT = 1e-6  # a tail whose t^m S(t) is still this large at infinity has no moment


def thin(jumps: Array) -> Array:
    """Keep enough sorted jumps to follow the curve: evenly by rank and by time, and the last."""
    if len(jumps) <= _MOST_JUMPS:
        return jumps
    by_rank = np.linspace(0, len(jumps) - 1, _MOST_JUMPS // 2).astype(np.intp)
    by_time = jumps.searchsorted(np.linspace(jumps[0], jumps[-1], _MOST_JUMPS // 4))
    return jumps[np.unique(np.r_[by_rank, by_time, len(jumps) - 1 - np.arange(_MOST_JUMPS // 4)])]


def step_moments(hazard: CumulativeHazard, edges: Array) -> Array:
    """Return both areas, for curves that are level between the times in their row of `edges`."""
    middle = (edges[:, 1:] + edges[:, :-1]) / 2
    area = np.exp(-hazard(middle)) * np.diff(edges)
    return np.array([area.sum(axis=1), 2 * (area * middle).sum(axis=1)])


def smooth_moments(hazard: CumulativeHazard, start: Array, stop: Array, typical: float) -> Array:
    """Return both areas from `start` to `stop`, which hold one time for all curves or one each.

    `stop` is finite throughout or infinite throughout. Gauss's rule runs in log time, on panels
    that are halved until they agree with their halves.
    """
    is_open = bool(np.isinf(stop).any())
    span = np.full(1, typical) if is_open else stop - start
    centre = 0.0 if is_open else np.log(typical / max(span.max(), typical))
    top = _FAR if is_open else 0.0

    def integrand(place: Array) -> Array:
        ahead = span[:, None] * np.exp(place)
        times = start[:, None] + ahead
        with np.errstate(all="ignore"):  # a formula that overflows in the tail has ended there
            area = np.exp(np.log(ahead / typical) - np.nan_to_num(hazard(times), nan=np.inf))
            return np.array([area, 2 * area * (times / typical)])

    def gauss(left: Array, width: Array) -> Array:
        values = integrand((left[:, None] + width[:, None] * (_NODES + 1) / 2).ravel())
        values = np.where(diverges[..., None], 0.0, values)
        return values.reshape(*diverges.shape, -1, len(_NODES)) @ _WEIGHTS * width / 2

    diverges = is_open & (integrand(np.array([top]))[..., 0] > _DIVERGENT)
    doubling = 2.0 ** np.arange(np.log2(_FAR) + 1)
    edges = np.unique(np.clip(centre + np.r_[-doubling, 0, doubling, np.inf], centre - _NEAR, top))
    left, width = edges[:-1], np.diff(edges)
    panels, total = gauss(left, width), np.zeros(diverges.shape)
    for _ in range(_MOST_HALVINGS):
        left, width = np.c_[left, left + width / 2].ravel(), np.repeat(width / 2, 2)
        halves = gauss(left, width)
        error = np.abs(halves[..., ::2] + halves[..., 1::2] - panels)
        allowed = _TOLERANCE * (total + halves.sum(axis=2))[..., None]
        rough = np.repeat((error > allowed).any(axis=(0, 1)), 2)
        total += halves[..., ~rough].sum(axis=2)
        left, width, panels = left[rough], width[rough], halves[..., rough]
        if not 0 < len(left) <= _MOST_PANELS:
            break
    total += panels.sum(axis=2)
    return np.where(diverges, np.inf, total) * np.array([[typical], [typical**2]])
