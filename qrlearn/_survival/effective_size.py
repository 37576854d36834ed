"""How many independent subjects some dependent or unequally weighted rows are worth.

A variance does not depend on the unit of sampling weights. A horizon, a ridge or a bandwidth does:
it reads a sum of weights as a number of subjects. So whatever has one takes its rows from
`at_effective_size`.
"""

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._data.start_stop import numbered
from qrlearn._survival.risk import RiskTable, gram, scale_rows, sum_by
from qrlearn._utils import Array, divide
from qrlearn._warnings import held_warnings

_NEGLIGIBLE = 1e-9  # of the largest eigenvalue, or of a cumulative hazard: rounding


def at_effective_size(rows: Sample, *, covariates: bool = True) -> Sample:
    """Scale sampling weights so that those of the subjects add up to their effective number.

    Without `covariates` that number is the outcome's alone, and so the same for every model.
    """
    if rows.cluster is None:
        return rows
    return rows.replace(weight=rows.weight / subject_weight(rows, covariates=covariates))


def subject_weight(rows: Sample, *, covariates: bool = True) -> float:
    """Return the weight that is worth one independent subject."""
    if rows.cluster is None or not len(rows):
        return 1.0
    with held_warnings():  # it does not matter here which row continues which
        subjects = (rows if covariates else rows.replace(X=rows.X[:, :0])).joined()
    return float(subjects.weight.sum()) / effective_size(subjects)


def effective_size(rows: Sample) -> float:
    """Return the number of independent rows on which a regression would be as precise.

    It lies between Kish's effective number of clusters, if their rows are copies, and that of the
    rows. Each direction of the design has its own, from the variance that its score would have
    among copies over the variance that it has. The result is their mean.
    """
    assert rows.cluster is not None
    cluster, weight = np.unique(rows.cluster, return_inverse=True)[1], rows.weight
    totals = np.bincount(cluster, weight)
    least = float(weight.sum() ** 2 / (totals @ totals))
    if len(totals) == len(rows):
        return least
    most = max(least, float(weight.sum() ** 2 / (weight @ weight)) / _common_repeats(rows, cluster))
    if rows.X.shape[1] >= len(totals):  # too few clusters to show a dependence
        return most
    scores = _scores(rows)
    scores = scores @ whitening(gram(scores, weight * totals[cluster]))
    if not scores.size:
        return most
    sums = sum_by(cluster, scale_rows(weight, scores), len(totals))
    shares = np.linalg.eigvalsh(sums.T @ sums)
    return float(np.mean(least / np.clip(shares, least / most, 1.0)))


def _scores(rows: Sample) -> Array:
    """Return each row's term in the least squares of its martingale residual on the covariates."""
    weight, failed = rows.weight, rows.event > 0
    table = RiskTable.build(rows.time, failed, rows.entry if rows.entry.any() else None)
    failures, remaining = table.counts(weight)
    residuals: Array = failed - table.while_at_risk(divide(failures, failures + remaining))
    known = ~np.isnan(rows.X)
    X = np.where(known, rows.X - divide(weight @ np.where(known, rows.X, 0), weight @ known), 0.0)
    varies = np.fmax.reduce(rows.X) > np.fmin.reduce(rows.X)
    Z = np.column_stack([np.ones(len(X)), X[:, varies] / np.abs(X[:, varies]).max(axis=0)])
    Z = Z @ whitening(gram(Z, weight))
    residuals = residuals - Z @ ((weight * residuals) @ Z)
    return scale_rows(np.where(np.abs(residuals) > _NEGLIGIBLE, residuals, 0.0), Z)


def whitening(moments: Array) -> Array:
    """Return the combinations of columns whose second moments are the identity."""
    values, axes = np.linalg.eigh(moments)
    kept = values > _NEGLIGIBLE * values.max(initial=0.0)
    return axes[:, kept] / np.sqrt(values[kept])


def _common_repeats(rows: Sample, cluster: Array) -> int:
    """Return the largest number that divides how often each row occurs within its cluster."""
    kind, repeats = cluster, len(rows)
    for column in (rows.time, rows.event, rows.entry, *rows.X.T):
        kind = numbered(kind, column)
        if (repeats := int(np.gcd.reduce(np.bincount(kind)))) == 1:
            break
    return repeats
