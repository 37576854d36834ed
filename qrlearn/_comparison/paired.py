"""Groups that share clusters, such as the treated and the other eye of each patient."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from qrlearn._comparison.fits import Fit, bounds, fit_clone
from qrlearn._data.sample import Sample
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._inference.few_clusters import Reference
from qrlearn._inference.variance import cluster_correlation, kept_apart
from qrlearn._utils import Array, counted


def least_reference(fits: Sequence[Fit]) -> Reference:
    """Take the degrees of freedom of the fit with the fewest, which is safe if they differ."""
    return min((fit.view.reference for fit in fits), key=lambda one: (one.df, one.n_effective))


def n_shared(parts: Sequence[Sequence[Sample]]) -> int:
    """Count the clusters that lie in more than one part. Each part is some samples."""
    found = [[rows.cluster for rows in part if rows.cluster is not None] for part in parts]
    if not all(found):
        return 0
    present = np.concatenate([np.unique(np.concatenate(clusters)) for clusters in found])
    return int(np.count_nonzero(np.bincount(present) > 1))


def check_nested(strata: dict[Any, list[Sample]]) -> None:
    """Refuse strata that are not independent, since their statistics are added."""
    if shared := n_shared(list(strata.values())):
        raise ValueError(
            f"strata cannot allow for a cluster that lies in several of them, and y has "
            f"{counted(shared, 'such cluster')}. Stratify by something that is constant within a "
            "cluster, or use a regression."
        )


def paired_correlation(fits: Sequence[Fit], groups: Sequence[Sample]) -> Array:
    """Correlate the groups' estimates through their influence functions."""
    everyone, members = _pooled(groups)
    influences = []
    for fit, rows in zip(fits, members, strict=True):
        found = fit.view.influence_at(fit.row["estimate"])
        influences.append(found and found._replace(rows=rows[found.rows]))
    assert everyone.cluster is not None
    n_events = np.array([fit.row["events"] for fit in fits])
    return kept_apart(cluster_correlation(influences, everyone.cluster), n_events)


def paired_replicates(
    estimator: InferenceMixin, fits: Sequence[Fit], groups: Sequence[Sample]
) -> tuple[Array, Array]:
    """Refit all groups under one multiplier a cluster, and return the bounds of the replicates."""
    everyone, members = _pooled(groups)
    resampler = min((fit.view.resampler for fit in fits), key=lambda one: one.seed)
    draws = resampler.run(partial(_refit, estimator, everyone, members), everyone, len(fits))
    follow_up = np.array([rows.time.max() - fits[0].view.estimand.t0 for rows in groups])
    return bounds(np.where(np.isinf(draws), np.maximum(follow_up, 0.0), draws), draws)


def _pooled(groups: Sequence[Sample]) -> tuple[Sample, list[Array]]:
    """Return the rows of all groups, and the positions of each group's among them."""
    names = [name for name, column in vars(groups[0]).items() if column is not None]
    columns = {name: np.concatenate([getattr(one, name) for one in groups]) for name in names}
    everyone = groups[0].replace(**columns)
    return everyone, np.split(np.arange(len(everyone)), np.cumsum([len(g) for g in groups[:-1]]))


def _refit(
    estimator: InferenceMixin, everyone: Sample, members: list[Array], weight: Array
) -> Array:
    everyone = everyone.replace(weight=weight)
    models = [fit_clone(estimator, everyone.take(rows), random_state=0) for rows in members]
    return np.concatenate([model.predict(None) for model in models])
