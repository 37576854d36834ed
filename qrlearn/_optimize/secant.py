"""Least squares for a step function, which has a slope only across many of its steps."""

from collections.abc import Callable

import numpy as np

from qrlearn._utils import Array

_WIDTHS = (3.0, 2.0, 1.0)  # of the secants, in standard errors: wide at first, to span many steps
_DAMPING = np.linspace(0.8, 0.2, 8)  # falls, so that the noise of the steps averages out
_PROGRESS = 0.9  # a round that leaves more than this share of the sum has stalled
_MOST_CROSSES = 20  # this only polishes a point that is already near
_NARROWEST = 0.05  # in standard errors: a finer move changes no inference


def secant_least_squares(
    function: Callable[[Array], Array], start: Array, axes: Array, enough: float = 0.0
) -> tuple[Array, float]:
    """Return the best point that damped Gauss-Newton steps visit, and its sum of squares.

    `function` maps each column of parameters to a column of values. The columns of `axes` are
    the directions to move in, each about one standard error long. Steps go on through worse
    points, since the nearest dip of a step function is seldom its lowest.
    """
    best, value = start, function(start[:, None])[:, 0]
    least = float(value @ value)
    for width in _WIDTHS:
        point, before = best, least
        ahead, behind = (function(point[:, None] + sign * width * axes) for sign in (1, -1))
        inverse = np.linalg.pinv((ahead - behind) / (2 * width), 1e-6)
        value = function(point[:, None])[:, 0]
        for damping in _DAMPING:
            if least <= enough:
                return best, least
            step = damping * inverse @ value
            point = point - axes @ step / max(1.0, float(np.linalg.norm(step)) / 2)
            value = function(point[:, None])[:, 0]
            if value @ value < least * (1 - 1e-6):
                best, least = point, float(value @ value)
        if least > _PROGRESS * before:
            break
    return best, least


def compass_search(
    function: Callable[[Array], Array], start: Array, axes: Array, enough: float
) -> tuple[Array, float]:
    """Try a shrinking cross of points around the best so far, for a dip that slopes cannot see."""
    best, least = start, float((function(start[:, None]) ** 2).sum())
    cross, width = np.hstack([axes, -axes]), 1.0
    for _ in range(_MOST_CROSSES):
        if least <= enough or width < _NARROWEST:
            break
        squares = (function(best[:, None] + width * cross) ** 2).sum(axis=0)
        index = int(np.argmax(squares <= squares.min() * (1 + 1e-9)))
        if squares[index] < least * (1 - 1e-6):
            best, least = best + width * cross[:, index], float(squares[index])
        else:
            width /= 2
    return best, least
