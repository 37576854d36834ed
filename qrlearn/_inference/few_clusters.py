"""Student's t in place of the normal, for a variance that is estimated from few clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri, fdtrc, stdtrit

from qrlearn._data.sample import Sampling
from qrlearn._inference.bootstrap import Bootstrap
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._parallel import Workers
from qrlearn._utils import Array

_FEW = 100  # clusters; with more, t is within about 1% of the normal, which R's survival uses
_HIGHEST_LEVEL = 1 - 1e-15  # the last that a float tells from 1


@dataclass(frozen=True)
class Reference:
    """Turns levels and statistics into those that make the chi-squared distribution right.

    `df` is the degrees of freedom of the variance. Where it is infinite nothing changes.
    """

    df: float = np.inf

    @classmethod
    def of(cls, sampling: Sampling) -> "Reference":
        """Give few clusters one degree of freedom less than their number."""
        if sampling.cluster is None or not 0 < sampling.n_clusters <= _FEW:
            return cls()
        return cls(sampling.n_clusters - 1)

    def level(self, level: float, n_resamples: float = np.inf) -> float:
        """Return the level at which a normal interval is as wide as Student's at this one.

        For a bootstrap, it is not raised beyond the outermost of `n_resamples` replicates.
        """
        if np.isinf(self.df):
            return level
        raised = float(chdtr(1, stdtrit(self.df, (1 + level) / 2) ** 2)) if self.df else 1.0
        return max(level, min(raised, 1 - 2 / (n_resamples + 1), _HIGHEST_LEVEL))

    def statistic(self, statistic: Any, n_tested: int = 1) -> Any:
        """Return the chi-squared value that has the p-value of Hotelling's T²."""
        if np.isinf(self.df):
            return statistic
        if (left := self.df - n_tested + 1) < 1:
            return np.zeros_like(statistic, dtype=float)[()]
        ratio = np.maximum(statistic, 0.0) * left / (n_tested * self.df)
        return chdtri(n_tested, fdtrc(n_tested, left, ratio))

    def applied_to(self, statistic: Statistic) -> Statistic:
        """Return the statistic whose tests and intervals allow for the degrees of freedom."""
        return statistic if np.isinf(self.df) else Studentized(statistic, self)


class Studentized(Statistic):
    """Another statistic, referred to Student's t."""

    def __init__(self, plain: Statistic, reference: Reference) -> None:
        self.plain, self.reference, self.estimate = plain, reference, plain.estimate

    def profile(self, quantities: Quantities, values: Array) -> float:
        return float(self.reference.statistic(self.plain.profile(quantities, values), len(values)))

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        plain = self.plain.profile_many(quantities, points)
        return self.reference.statistic(plain, len(quantities))

    def standard_errors(self, quantities: Quantities) -> Array:
        return self.plain.standard_errors(quantities)

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return self.plain.intervals(quantities, self._level(level), workers)

    def rough_intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return self.plain.rough_intervals(quantities, self._level(level), workers)

    def _level(self, level: float) -> float:
        n_resamples = len(self.plain.draws) if isinstance(self.plain, Bootstrap) else np.inf
        return self.reference.level(level, n_resamples)
