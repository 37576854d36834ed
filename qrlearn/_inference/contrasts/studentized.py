"""A contrast whose variance is estimated from few clusters."""

import numpy as np

from qrlearn._inference.contrasts.base import Contrast
from qrlearn._inference.few_clusters import Reference
from qrlearn._utils import Array


class StudentizedContrast(Contrast):
    """Another contrast, referred to Student's t."""

    def __init__(self, plain: Contrast, reference: Reference) -> None:
        super().__init__(plain.estimates, plain.ratio)
        self._plain, self._reference = plain, reference
        self.df, self.scale, self.rough = plain.df, plain.scale, plain.rough

    def statistic(self, value: float) -> float:
        return float(self._reference.statistic(self._plain.statistic(value), max(self.df, 1)))

    def interval(self, level: float) -> Array:
        highest = max(level, self._plain.highest_level)
        return self._plain.interval(min(self._reference.level(level), highest))


def studentized(contrast: Contrast, reference: Reference) -> Contrast:
    """Return the contrast whose test and interval allow for the degrees of freedom."""
    return contrast if np.isinf(reference.df) else StudentizedContrast(contrast, reference)
