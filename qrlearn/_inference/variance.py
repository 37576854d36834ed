"""The one route from influences to a variance."""

from typing import Any, NamedTuple

import numpy as np

from qrlearn._data.sample import Sampling
from qrlearn._survival.risk import gram, scale_rows, sum_by
from qrlearn._utils import Array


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


def cluster_totals(values: Array, sampling: Sampling) -> Array:
    """Return the weighted sum of the rows of each cluster, by the cluster's number."""
    assert sampling.cluster is not None
    size = sampling.cluster.max(initial=-1) + 1
    return sum_by(sampling.cluster, scale_rows(sampling.weight, values), size)


def correlation_of(covariance: Array) -> Array:
    """Scale to a unit diagonal. An estimate without variance is uncorrelated with the rest."""
    spread = np.sqrt(np.diag(covariance))
    spread = np.where(spread > 0, spread, 1.0)
    correlation = covariance / np.outer(spread, spread)
    np.fill_diagonal(correlation, 1.0)
    return correlation
