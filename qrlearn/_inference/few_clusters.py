"""Student's t in place of the normal, for a variance that is estimated from few clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri, fdtrc, stdtrit

from qrlearn._data.sample import Sampling
from qrlearn._inference.bootstrap import Bootstrap
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.variance import cluster_weight
from qrlearn._parallel import Workers
from qrlearn._utils import Array, counted, warn

_FEW = 100  # clusters; with more, t is within about 1% of the normal, which R's survival uses
_TOO_FEW = 10  # effective clusters; with fewer, t no longer makes up for the variance's bias
_HIGHEST_LEVEL = 1 - 1e-15  # the last that a float tells from 1


@dataclass(frozen=True)
class Reference:
    """Turns levels and statistics into those that make the chi-squared distribution right.

    `df` is the degrees of freedom of the variance. Where it is infinite nothing changes.
    """

    df: float = np.inf
    n_effective: float = np.inf
    """The number of equally heavy clusters that those of the fit are worth."""

    @classmethod
    def of(cls, sampling: Sampling) -> "Reference":
        """Give few clusters one degree of freedom less than their number."""
        if sampling.cluster is None or not (n_clusters := sampling.n_clusters):
            return cls()
        n_effective = sampling.weight.sum() / cluster_weight(sampling)
        return cls(n_clusters - 1 if n_clusters <= _FEW else np.inf, n_effective)

    def check(self) -> None:
        """Warn if the variance rests on too few clusters for any reference to mend."""
        if round(min(self.n_effective, _TOO_FEW)) < _TOO_FEW:
            warn(
                f"The robust variance rests in effect on {counted(self.n_effective, 'cluster')}, "
                "so intervals may be much too short. That comes of few clusters, or of a few "
                "clusters or rows with most of the weight. Trim extreme weights, and make sure "
                "that cluster names the smallest independent units."
            )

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
        self.check()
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
