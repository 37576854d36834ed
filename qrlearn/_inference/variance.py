"""The one route from influences to a variance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qrlearn._data.sample import Sampling
from qrlearn._survival.risk import gram, scale_rows, sum_by
from qrlearn._utils import Array

_CANCELLED = 1e-12  # a share of the variance that is rounding


class Influence(NamedTuple):
    """The derivatives of some estimates, one a column of `values`, by the weights of some rows.

    `rows` holds their positions in the caller's data, as `Sample.rows` does.
    """

    rows: Array
    sampling: Sampling
    values: Array


def influence_covariance(
    influence: Array, sampling: Sampling, other: Array | None = None, *, diagonal: bool = False
) -> Any:
    """Return the covariance of estimates, given their derivatives by each row's weight.

    `influence` has a row for each row of `sampling`. A vector gives one variance. A matrix, with a
    column for each estimate, gives their covariance matrix; with `diagonal`, just its diagonal; and
    with a matrix `other` of the same rows, the covariances between the two sets of estimates.

    With clusters, the weighted influences are summed within each before they are squared.
    """
    influence, weight = independent_terms(influence, sampling)
    if other is not None:
        return (influence.T * weight) @ independent_terms(other, sampling)[0]
    if diagonal or influence.ndim == 1:
        return weight @ influence**2
    return gram(influence, weight)


def independent_terms(values: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Return the independent terms of the weighted sum of values, and how often each occurs."""
    if sampling.cluster is None:
        return values, sampling.weight
    totals = cluster_totals(values, sampling)
    return totals, np.ones(len(totals))


def stacked_covariance(influences: Array, sampling: Sampling) -> Array:
    """Return `influence_covariance` of each of a stack: sets, by estimates, by rows."""
    terms, weight = stacked_terms(influences, sampling)
    return (terms * weight) @ terms.swapaxes(1, 2)


def stacked_terms(values: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Return `independent_terms` of such a stack, in its shape."""
    terms, weight = independent_terms(values.reshape(-1, values.shape[2]).T, sampling)
    return terms.T.reshape(*values.shape[:2], -1), weight


def cluster_totals(values: Array, sampling: Sampling) -> Array:
    """Return the weighted sum of the rows of each cluster, by the cluster's number."""
    assert sampling.cluster is not None
    size = sampling.cluster.max(initial=-1) + 1
    return sum_by(sampling.cluster, scale_rows(sampling.weight, values), size)


def design_effect(influence: Array, sampling: Sampling) -> float:
    """Return the variance over what it would be if the weights counted independent rows.

    The columns of a matrix are pooled, and so must be on one scale. Where they do not vary, the
    rows of a cluster are taken to be copies.
    """
    if sampling.cluster is None:
        return 1.0
    robust = np.sum(influence_covariance(influence, sampling, diagonal=True))
    plain = np.sum(sampling.weight @ influence**2)
    return float(robust / plain) if robust > _CANCELLED * plain else cluster_weight(sampling)


def cluster_weight(sampling: Sampling) -> float:
    """Return the design effect if the rows of each cluster were copies: the most it can be."""
    if sampling.cluster is None or not sampling.weight.any():
        return 1.0
    totals = np.bincount(sampling.cluster, sampling.weight)
    return float(totals @ totals / totals.sum())


def cluster_correlation(influences: Sequence[Influence | None], cluster: Array) -> Array:
    """Correlate the estimates of fits that share clusters, from one column of influence each.

    `cluster` numbers the clusters of all the rows to which the influences refer. An estimate
    without an influence counts as independent of the others.
    """
    totals = np.zeros((cluster.max() + 1, len(influences)))
    for column, found in zip(totals.T, influences, strict=True):
        if found is not None and np.isfinite(found.values).all():
            terms = found.sampling.weight * found.values[:, 0]
            column[:] = np.bincount(cluster[found.rows], terms, len(totals))
    return correlation_of(totals.T @ totals)


def kept_apart(correlation: Array, n_events: Array) -> Array:
    """Allow each estimate the variance of half an event that the others do not share.

    Estimates that no event tells apart would otherwise seem perfectly correlated.
    """
    return correlation_of(correlation + np.diag(0.5 / np.maximum(n_events, 1.0)))


def correlation_of(covariance: Array) -> Array:
    """Scale to a unit diagonal. An estimate without variance is uncorrelated with the rest."""
    spread = np.sqrt(np.diag(covariance))
    spread = np.where(spread > 0, spread, 1.0)
    correlation = covariance / np.outer(spread, spread)
    np.fill_diagonal(correlation, 1.0)
    return correlation
