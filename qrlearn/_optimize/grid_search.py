"""The shrinking grid of Jeong (2014), for the least value of a step function."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from qrlearn._utils import Array

_POINTS = (0.0, -0.5, 0.5, -1.0, 1.0)
_MOST_AXES = 4  # a full grid grows exponentially, so further axes take turns
_MOST_CELLS = 2**18  # rows times grid points, in one vectorised block
_REACH = 3.0  # standard errors on each side, which hold any plausible root
_SHRINK = 0.6  # above the points' spacing, so that a new grid covers the best one's neighbours
_ROUNDS = 10  # the last grid's points are then 0.015 standard errors apart

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


def search_grid(
    function: Callable[[Array], Array], n_rows: int, start: Array, covariance: Array, run: Map
) -> tuple[Array, float]:
    """Return the point of least value, and that value.

    `function` gives a norm for each row of a block of points, in one pass over `n_rows` rows of
    data. `run` maps it over the blocks.

    The first grid lies around `start`, along uncorrelated axes. Each later one is centred on the
    best point so far, and is smaller.
    """
    axes = _REACH * np.linalg.cholesky(covariance)
    groups = np.array_split(axes, -(-len(start) // _MOST_AXES), axis=1)
    size = max(1, _MOST_CELLS // n_rows)
    beta, best = start, np.inf
    for number, group in product(range(_ROUNDS), groups):
        shifts = np.array(list(product(_POINTS, repeat=group.shape[1]))) * _SHRINK**number
        points = beta + shifts @ group.T
        blocks = [points[first : first + size] for first in range(0, len(points), size)]
        norms = np.concatenate(run(function, blocks))
        best = float(norms.min())
        # The norm is a step function. Among equal points, take the middle of the nearest.
        distance = np.where(norms <= best * (1 + 1e-9) + 1e-18, (shifts**2).sum(axis=1), np.inf)
        nearest = points[distance <= distance.min() * (1 + 1e-9)]
        middle = nearest.mean(axis=0)
        beta = middle if function(middle[None])[0] <= best * (1 + 1e-9) else nearest[0]
    return beta, best
