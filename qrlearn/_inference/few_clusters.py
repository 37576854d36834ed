"""Student's t in place of the normal, for a variance that is estimated from few clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri, fdtrc, stdtrit

from qrlearn._data.sample import Sample, Sampling
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.variance import Influence, cluster_totals, cluster_weight
from qrlearn._parallel import Workers
from qrlearn._survival.effective_size import whitening
from qrlearn._utils import Array, counted, divide, finite_rows
from qrlearn._warnings import warn

# With more clusters or degrees of freedom than the first, and more effective clusters than the
# second, the correction is a few percent at most. The interval is then that of R's survival: the
# robust variance with normal quantiles.
_FEW, _FEW_IN_EFFECT = 100, 50
_MOST_KEPT = (
    2000  # clusters, by leverage: the others' shares are too small to make a variance noisy
)
_BLOCK = 512  # quantities at a time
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
    n_parameters: int = 1

    @classmethod
    def of(cls, sampling: Sampling, n_parameters: int = 1) -> "Reference":
        """Treat few clusters as least squares treats few rows: each parameter uses up one."""
        if sampling.cluster is None or not (n_clusters := sampling.n_clusters):
            return cls()
        n_effective = float(sampling.weight.sum() / cluster_weight(sampling))
        if n_clusters == 1:
            return cls(0.0, 1.0)
        normal = cls(np.inf, n_effective, 1.0, n_parameters)
        return normal if n_clusters > _FEW and n_effective > _FEW_IN_EFFECT else normal._student()

    def _student(self, most: float = np.inf) -> "Reference":
        size = self.n_effective
        df = max(size - np.clip(_MOST_LOST * size, 1, self.n_parameters), 1.0)
        return replace(self, df=min(df, most), inflation=max(size / df, 1.0))

    def within(self, df: float) -> "Reference":
        """Return the reference for a variance in which the data show at most `df`."""
        return self if np.isinf(self.df) and df > _FEW else self._student(df)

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

    def applied_to(self, statistic: Statistic, shares: "Shares | None" = None) -> Statistic:
        """Return the statistic whose tests and intervals allow for the degrees of freedom."""
        self.check()
        if np.isinf(self.df) and shares is None:
            return statistic
        reference = replace(self, inflation=1.0) if statistic.allows_for_leverage else self
        return Studentized(statistic, reference, shares)


def is_simple_sample(subjects: Sample) -> bool:
    """Tell whether each cluster is one subject, or copies of one, and all weigh the same."""
    if subjects.cluster is None or not len(subjects):
        return True
    _, first, cluster = np.unique(subjects.cluster, return_index=True, return_inverse=True)
    totals, parts = (
        np.bincount(cluster, subjects.weight),
        (subjects.time, subjects.event, subjects.entry, *subjects.X.T),
    )
    return np.allclose(totals, totals[0], rtol=1e-9, atol=0) and all(
        np.array_equal(part, part[first[cluster]], equal_nan=True) for part in parts
    )


class Shares:
    """Each cluster's share in the robust variance of any function of the working parameters.

    A few clusters can make up most of it although all weigh the same, as the long survivors do
    among landmark rows. Satterthwaite's degrees of freedom are those of the chi-squared variable
    that is as noisy as such a sum. For several quantities it is a Wishart matrix.
    """

    def __init__(self, influence: Influence) -> None:
        totals = cluster_totals(influence.values, influence.sampling)
        totals = totals if np.isfinite(totals).all() else np.zeros_like(totals)
        scaled = divide(totals, np.linalg.norm(totals, axis=0))
        basis = scaled @ whitening(scaled.T @ scaled)
        self._n_clusters, self._coordinates = influence.sampling.n_clusters, totals.T @ basis
        self._basis = basis[np.argsort(-np.einsum("ij,ij->i", basis, basis))[:_MOST_KEPT]]

    def df_of_each(self, gradient: Array) -> Array:
        """Return the degrees of freedom for each row of `gradient`; inf if it has no variance."""
        blocks = np.array_split(self._directions(gradient), 1 + len(gradient) // _BLOCK)
        squares = [np.square(np.square(block @ self._basis.T)).sum(axis=1) for block in blocks]
        return self._df(np.concatenate(squares), 1)

    def joint_df(self, gradient: Array) -> float:
        """Return those of the covariance matrix of all its rows."""
        directions = self._directions(gradient).T
        tested = self._basis @ (directions @ whitening(directions.T @ directions))
        shares = np.einsum("ij,ij->i", tested, tested)
        return float(self._df(shares @ shares, tested.shape[1]))

    def _directions(self, gradient: Array) -> Array:
        directions = np.where(finite_rows(gradient)[:, None], gradient, 0.0) @ self._coordinates
        return divide(directions, np.linalg.norm(directions, axis=1, keepdims=True))

    def _df(self, squared_shares: Array, size: int) -> Array:
        """Round down, so that many quantities need few levels."""
        noise = squared_shares - size / self._n_clusters
        return np.where(noise > 0, np.floor(divide(size * (size + 1.0), noise)), np.inf)


class Studentized(Statistic):
    """Another statistic, referred to Student's t. With `shares`, each quantity has its own."""

    def __init__(self, plain: Statistic, reference: Reference, shares: Shares | None) -> None:
        self.plain, self.reference, self.shares = plain, reference, shares
        self.estimate = plain.estimate

    def profile(self, quantities: Quantities, values: Array) -> float:
        plain = self.plain.profile(quantities, values)
        return float(self._joint(quantities).statistic(plain, len(values)))

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        plain = self.plain.profile_many(quantities, points)
        return self._joint(quantities).statistic(plain, len(quantities))

    def stack_size(self, n_tested: int) -> int | None:
        return self.plain.stack_size(n_tested)

    def standard_errors(self, quantities: Quantities) -> Array:
        return self.plain.standard_errors(quantities)

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return self._by_level(self.plain.intervals, quantities, level, workers)

    def rough_intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return self._by_level(self.plain.rough_intervals, quantities, level, workers)

    def _joint(self, quantities: Quantities) -> Reference:
        if self.shares is None:
            return self.reference
        return self.reference.within(self.shares.joint_df(quantities.jacobian(self.estimate)))

    def _by_level(
        self,
        intervals: Callable[..., Array],
        quantities: Quantities,
        level: float,
        workers: Workers,
    ) -> Array:
        most = self.plain.n_resamples
        if self.shares is None or not len(quantities):
            return intervals(quantities, self.reference.level(level, most), workers)
        each = self.shares.df_of_each(quantities.jacobian(self.estimate))
        found, index = np.unique(each, return_inverse=True)
        levels = np.array([self.reference.within(df).level(level, most) for df in found])[index]
        ends = np.empty((len(quantities), 2))
        for own in np.unique(levels):
            some = np.flatnonzero(levels == own)
            ends[some] = intervals(quantities.take(some), own, workers)
        return ends
