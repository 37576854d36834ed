"""Student's t in place of the normal, for a variance that is estimated from few clusters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri, fdtrc, stdtrit

from qrlearn._data.sample import Sampling
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.variance import cluster_weight
from qrlearn._parallel import Workers
from qrlearn._utils import Array, counted, warn

# With more clusters than these, in number and in effect, the correction is a few percent at most.
# The interval is then that of R's survival: the robust variance with normal quantiles.
_FEW, _FEW_IN_EFFECT = 100, 50
_MOST_LOST = 1 / 3  # of the clusters: many parameters are seldom all constant within clusters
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
    inflation: float = 1.0
    """The factor that undoes the shrinking of the clusters' residuals by the fit."""

    @classmethod
    def of(cls, sampling: Sampling, n_parameters: int = 1) -> "Reference":
        """Treat few clusters as least squares treats few rows: each parameter uses up one."""
        if sampling.cluster is None or not (n_clusters := sampling.n_clusters):
            return cls()
        n_effective = float(sampling.weight.sum() / cluster_weight(sampling))
        if n_clusters > _FEW and n_effective > _FEW_IN_EFFECT:
            return cls(np.inf, n_effective)
        if n_clusters == 1:
            return cls(0.0, 1.0)
        df = max(n_effective - np.clip(_MOST_LOST * n_effective, 1, n_parameters), 1.0)
        return cls(df, n_effective, max(n_effective / df, 1.0))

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
        critical = self.inflation * stdtrit(self.df, (1 + level) / 2) ** 2 if self.df else np.inf
        raised = float(chdtr(1, critical))
        return max(level, min(raised, 1 - 2 / (n_resamples + 1), _HIGHEST_LEVEL))

    def statistic(self, statistic: Any, n_tested: int = 1) -> Any:
        """Return the chi-squared value that has the p-value of Hotelling's T²."""
        if np.isinf(self.df):
            return statistic
        if (left := self.df - n_tested + 1) <= 0:
            return np.zeros_like(statistic, dtype=float)[()]
        ratio = np.maximum(statistic, 0.0) * left / (n_tested * self.df * self.inflation)
        return chdtri(n_tested, fdtrc(n_tested, left, ratio))

    def applied_to(self, statistic: Statistic) -> Statistic:
        """Return the statistic whose tests and intervals allow for the degrees of freedom."""
        self.check()
        if np.isinf(self.df):
            return statistic
        return Studentized(
            statistic, replace(self, inflation=1.0) if statistic.allows_for_leverage else self
        )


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
        return self.reference.level(level, self.plain.n_resamples)
