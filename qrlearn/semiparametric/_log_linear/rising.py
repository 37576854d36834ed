"""A profile that never falls, built from one that is only known roughly."""

from collections.abc import Callable

import numpy as np

_KNOTS = (1.5, 2.5, *(2.0**power for power in range(2, 14)))  # in standard errors
_HALVINGS = 3  # between knots: to an eighth of a standard error near the usual ends


class RisingProfile:
    """A statistic as a rising function of the distance from the estimate, in standard errors.

    A search for a minimum is noisy, so tests at nearby values could contradict each other and the
    interval. Here every question walks down the same tree of distances, and a node is held
    between the two that bracket it. Tests and intervals then agree exactly, at every level.
    """

    def __init__(self, statistic: Callable[[float], float]) -> None:
        self._statistic = statistic

    def at(self, distance: float) -> float:
        """Return the statistic."""
        near, low, far, high = self._bracket(lambda node, _: node < distance)
        if distance <= near or np.isinf(far) or low == high:
            return low
        return low + (high - low) * (distance - near) / (far - near)

    def reach(self, critical: float) -> float:
        """Return the greatest distance at which the statistic is at most `critical`."""
        near, low, far, high = self._bracket(lambda _, value: value <= critical)
        return far if np.isinf(far) else near + (far - near) * (critical - low) / (high - low)

    def _bracket(self, go_on: Callable[[float, float], bool]) -> tuple[float, float, float, float]:
        near = low = 0.0
        for far in _KNOTS:
            high = max(self._statistic(far), low)
            if not go_on(far, high):
                break
            near, low = far, high
        else:
            return near, low, np.inf, np.inf
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            value = min(max(self._statistic(middle), low), high)
            if go_on(middle, value):
                near, low = middle, value
            else:
                far, high = middle, value
        return near, low, far, high
