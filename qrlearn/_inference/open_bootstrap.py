"""Percentile inference for one quantity whose replicates may be known only within bounds."""

import numpy as np

from qrlearn._inference.bootstrap import Bootstrap, percentile_intervals
from qrlearn._inference.quantities import Quantities
from qrlearn._parallel import Workers
from qrlearn._utils import Array


class OpenBootstrap(Bootstrap):
    """Replicate i lies between ``least[i]`` and ``draws[i]``; both have one column.

    A replicate that never reaches its quantile says only that it is beyond follow-up. Taking
    that for infinity would give the interval (inf, inf), which covers nothing.
    """

    def __init__(self, estimate: Array, least: Array, draws: Array) -> None:
        super().__init__(estimate, draws)
        self.least = least

    def interval(self, level: float) -> Array:
        """Return the two ends, each from the bounds that make it widest."""
        return percentile_intervals(np.hstack([self.least, self.draws]), level).diagonal()

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return np.tile(self.interval(level), (len(quantities), 1))

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        middle = len(self.draws) // 2
        too_low = points[:, 0] < np.sort(self.least[:, 0])[middle]
        too_high = points[:, 0] > np.sort(self.draws[:, 0])[middle]
        from_below = Bootstrap(self.estimate, self.least).profile_many(quantities, points)
        return np.select(
            [too_low, too_high], [from_below, super().profile_many(quantities, points)]
        )
