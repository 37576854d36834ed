"""Damped Newton maximisation that tells a maximum from a divergence to infinity."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qrlearn._utils import Array

Objective = Callable[[Array], tuple[float, Array, Array]]
"""Maps parameters to the value, the gradient and the information (minus the Hessian)."""

ARMIJO = 1e-4  # the share of the promised gain that a step must deliver: the usual value
MOST_BACKTRACKS = 30  # each cuts the step to a third, which ends at rounding error
_LONGEST_STEP = 4.0  # parameters are standardised, so this is already far
_SHORTEST_DIVERGENCE = 1e-4  # a strong effect of a rare group moves in steps not much longer
_STALLED = 1e5  # in tolerances: a search that ends with this much left to gain found no maximum
_MOST_REFINEMENTS = 8  # from a pilot's fit each gains a digit or more
_CONTRACTION = 0.25  # of the gain: where steps shrink more slowly, Newton's are worth their price


@dataclass(frozen=True)
class Optimum:
    """Where Newton stopped.

    Where no maximum exists, `divergence` is the step that it still wants and `gain` the slope along
    that step: nothing to speak of if the objective has levelled off.
    """

    point: Array
    value: float
    information: Array
    divergence: Array | None
    gain: float = 0.0

    @property
    def covariance(self) -> Array:
        """The inverse of the information, very large along a flat direction."""
        return positive_inverse(self.information)


def positive_inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix, with its eigenvalues made positive first."""
    values, vectors = np.linalg.eigh(matrix)
    floor = max(1e-14 * np.abs(values).max(initial=0.0), 1e-100)
    return (vectors / np.maximum(np.abs(values), floor)) @ vectors.T


def maximize(
    objective: Objective,
    start: Array,
    *,
    tolerance: float,
    max_iterations: int = 200,
    retract: Callable[[Array], Array] | None = None,
) -> Optimum:
    """Take steps until a full step would gain less than `tolerance`.

    A point where the objective is not finite is outside its domain. `retract` pulls each trial
    point back on to a constraint.
    """
    point = np.asarray(start, dtype=float)
    value, gradient, information = _evaluate(objective, point)
    if not np.isfinite(value):
        return Optimum(point, -np.inf, np.zeros((len(point), len(point))), np.ones(len(point)))
    settled_size = radius = np.inf
    for _ in range(max_iterations):
        step = positive_inverse(information) @ gradient
        gain, size = gradient @ step, np.abs(step).max(initial=0.0)
        # At a maximum the step vanishes with the gain. Along a divergence it keeps its length.
        if gain > tolerance:
            settled_size = np.inf
        elif size <= _SHORTEST_DIVERGENCE or size > settled_size / 2:
            break
        else:
            settled_size = size
        length = min(1.0, min(radius, max(_LONGEST_STEP, np.abs(point).max())) / size)
        for _ in range(MOST_BACKTRACKS):
            trial = point + length * step
            trial = trial if retract is None else retract(trial)
            found = _evaluate(objective, trial)
            if found[0] >= value + ARMIJO * length * gain - 1e-14 * abs(value):
                break
            length /= 3
        else:
            break
        point, (value, gradient, information) = trial, found
        radius = np.inf if length == 1 else 3 * length * size  # spares the next line search
    if size > _SHORTEST_DIVERGENCE or gain > _STALLED * tolerance:
        return Optimum(point, value, information, step, gain)
    if gain <= tolerance and retract is None:
        point, value = point + step, value + gain / 2
    return Optimum(point, value, information, None)


def refine(
    gradient: Callable[[Array], Array], start: Array, information: Array, tolerance: float
) -> tuple[Array, bool]:
    """Take BFGS steps, given the information roughly. Tell too whether they met the tolerance.

    A gradient costs a fraction of the information. Steps that do not shrink fast are not kept.
    """
    inverse = positive_inverse(information)
    with np.errstate(all="ignore"):
        point, slope = start, gradient(start)
        for _ in range(_MOST_REFINEMENTS):
            step = inverse @ slope
            gain, new_slope = slope @ step, gradient(point + step)
            change = slope - new_slope
            turn = np.eye(len(step)) - np.outer(step, change) / (step @ change)
            new_gain = new_slope @ inverse @ new_slope
            if not new_gain < _CONTRACTION * gain:
                break
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
            point, slope = point + step, new_slope
            if new_gain**2 < tolerance * gain:  # the next step leaves about the same share again
                return point + inverse @ slope, True
    return point, False


def _evaluate(objective: Objective, point: Array) -> tuple[float, Array, Array]:
    with np.errstate(all="ignore"):
        value, gradient, information = objective(point)
    finite = np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(information).all()
    return (float(value) if finite else -np.inf), gradient, information
