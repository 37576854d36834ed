"""The shrinking grid of Jeong (2014) for the survivor equation."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from qrlearn._numerics.survivor_equation import SurvivorEquation
from qrlearn._utils import Array

_POINTS = (0.0, -0.5, 0.5, -1.0, 1.0)
_MOST_AXES = 4  # a full grid grows exponentially, so further axes take turns
_MOST_CELLS = 2**18  # rows times grid points, in one vectorised block
_ROUNDS = 10

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


def search_grid(
    equation: SurvivorEquation, start: Array, covariance: Array, run: Map
) -> tuple[Array, float]:
    """Return the point of least norm, and that norm. `run` maps a function over blocks.

    The first grid spans 3 standard errors on each side of `start`, along uncorrelated axes.
    Each later one is centred on the best point so far, and is smaller.
    """
    axes = 3 * np.linalg.cholesky(covariance)
    groups = np.array_split(axes, -(-len(start) // _MOST_AXES), axis=1)
    size = max(1, _MOST_CELLS // len(equation.jump))
    beta, best = start, np.inf
    for number, group in product(range(_ROUNDS), groups):
        shifts = np.array(list(product(_POINTS, repeat=group.shape[1]))) * 0.6**number
        points = beta + shifts @ group.T
        blocks = [points[first : first + size] for first in range(0, len(points), size)]
        norms = np.concatenate(run(partial(_norms, equation), blocks))
        best = float(norms.min())
        # The norm is a step function. Among equal points, take the middle of the nearest.
        distance = np.where(norms <= best * (1 + 1e-9) + 1e-18, (shifts**2).sum(axis=1), np.inf)
        nearest = points[distance <= distance.min() * (1 + 1e-9)]
        middle = nearest.mean(axis=0)
        beta = middle if _norms(equation, middle[None])[0] <= best * (1 + 1e-9) else nearest[0]
    return beta, best


def _norms(equation: SurvivorEquation, points: Array) -> Array:
    return equation.norm(equation.value(points.T))
