"""The multiplier bootstrap, and percentile inference from its replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri
from sklearn.utils import check_random_state

from qrlearn._data.sample import Sample
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic, mahalanobis
from qrlearn._parallel import Workers
from qrlearn._utils import Array, finite_rows
from qrlearn._warnings import held_warnings, warn
from qrlearn.exceptions import NotIdentifiedError

_MOST_VALUES = 2**22  # replicates times quantities held at once: 32 MiB


def draw_seed(random_state: Any) -> int:
    """Fix a seed up front, so that neither repeated calls nor workers change the replicates."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


@dataclass(frozen=True)
class Resampler:
    """Refits a model under random weights. The same seed always gives the same replicates."""

    n_resamples: int
    seed: int
    workers: Workers

    def run(
        self,
        refit: Callable[[Array], Array | None],
        sample: Sample,
        size: int,
        *,
        counts: bool = False,
    ) -> Array:
        """Return ``refit(weights)``, of length `size`, for each replicate; NaN where it failed.

        Each unit of weight gets an exponential multiplier. They are drawn for the distinct rows
        in sorted order, so row order and repeats do not change the result. With `counts`, for
        a model that takes no weights, the distinct rows get multinomial counts instead.
        Where there are clusters, each gets one multiplier or count, whatever its weight.
        """
        if sample.cluster is None:
            group = sample.distinct()[1]
            total = np.bincount(group, sample.weight)
        else:
            group = sample.cluster_ranks()
            total = np.ones(group.max() + 1)
        share = sample.weight / total[group]
        task = partial(_replicate, refit, self.seed, group, total, share, counts)
        results = self.workers.map(task, range(self.n_resamples), "Bootstrap")
        if failed := sum(result is None for result in results):
            warn(
                f"{failed} of {self.n_resamples} bootstrap refits have no solution. They count "
                "against both ends, which widens the intervals; the data barely support this fit."
            )
        return np.array([np.full(size, np.nan) if r is None else r for r in results])


def _replicate(
    refit: Callable[[Array], Array | None],
    seed: int,
    group: Array,
    total: Array,
    share: Array,
    counts: bool,
    number: int,
) -> Array | None:
    rng = np.random.default_rng([seed, number])
    if counts:
        drawn = rng.multinomial(round(total.sum()), total / total.sum()).astype(float)
    else:
        drawn = np.maximum(rng.gamma(total), 1e-12 * total)
    with held_warnings():  # the fit itself has already said it
        try:
            return refit(drawn[group] * share)
        except NotIdentifiedError:
            return None


def percentile_intervals(draws: Array, level: float) -> Array:
    """Return the percentile interval of each column. A NaN counts against both ends."""
    outside = int(np.floor((len(draws) + 1) * (1 - level) / 2 + 1e-9))
    if outside < 1:
        raise ValueError(
            f"{len(draws)} bootstrap replicates are too few for a level of {level:g}. Set "
            f"n_resamples to at least {int(np.ceil(2 / (1 - level)))}, and fit again."
        )
    failed = np.isnan(draws)
    lower = np.sort(np.where(failed, -np.inf, draws), axis=0)[outside - 1]
    upper = np.sort(np.where(failed, np.inf, draws), axis=0)[-outside]
    return np.column_stack([lower, upper])


def _joint_statistic(points: Array, estimate: Array, draws: Array) -> Array:
    """Measure by the finite replicates' covariance. The others count as beyond every point."""
    finite = finite_rows(draws)
    if finite.sum() <= len(estimate) or not np.isfinite(estimate).all():
        return np.zeros(len(points))
    statistic = mahalanobis(points - estimate, np.cov(draws[finite].T))
    if finite.all():
        return statistic
    return chdtri(len(estimate), 1 - finite.mean() * chdtr(len(estimate), statistic))


class Bootstrap(Statistic):
    """Percentiles for one quantity; the replicates' covariance for several at once."""

    def __init__(self, estimate: Array, draws: Array) -> None:
        self.estimate, self.draws = estimate, draws

    @property
    def n_resamples(self) -> float:
        return len(self.draws)

    def values(self, quantities: Quantities) -> Array:
        """Return the quantities in each replicate, one replicate a row."""
        failed = np.full(len(quantities), np.nan)
        return np.array(
            [failed if np.isnan(d).all() else quantities.evaluate(d) for d in self.draws]
        )

    def standard_errors(self, quantities: Quantities) -> Array:
        values = self.values(quantities)
        finite = np.isfinite(values).all(axis=0)
        return np.where(finite, np.where(finite, values, 0.0).std(axis=0, ddof=1), np.inf)

    def profile(self, quantities: Quantities, values: Array) -> float:
        return float(self.profile_many(quantities, values[None])[0])

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        values = self.values(quantities)
        if len(quantities) > 1:
            return _joint_statistic(points, quantities.evaluate(self.estimate), values)
        below, above = (~(points < values.T)).sum(axis=1), (~(points > values.T)).sum(axis=1)
        pvalue = 2 * (np.minimum(below, above) + 1) / (len(values) + 1)
        # A p-value of exactly 0.05 lies outside the 95% interval, however it is rounded.
        return chdtri(1, np.minimum(1.0, pvalue * (1 - 1e-10)))

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        index = np.arange(len(quantities))
        blocks = np.array_split(index, 1 + len(index) * len(self.draws) // _MOST_VALUES)
        return np.vstack(
            [percentile_intervals(self.values(quantities.take(block)), level) for block in blocks]
        )

    def rough_intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        return self.intervals(quantities, min(level, 1 - 2 / len(self.draws)), workers)
