"""A model's held-out curves, set against what happened to the subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qrlearn._data.censoring import candidates, working_covariates
from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Standardizer
from qrlearn._estimators.whole_curve import WholeCurveMixin
from qrlearn._survival.censoring import KaplanMeierCensoring, fit_censoring
from qrlearn._survival.effective_size import subject_weight
from qrlearn._utils import Array, blocks
from qrlearn.ensemble._recalibration import MOST_HAZARD, Recalibration, Residuals

_JUST_BEFORE = 1 - 1e-9  # of a time: clears the margin by which curves catch a jump
_MOST_LEVEL = 1 - 1e-15
_MOST_CENSORING_HAZARD = 3.0  # no subject stands for more than 20
_INDEX_RANGE = 1e-6, 20.0  # of a hazard whose log is a covariate of censoring
_SQUARE = 32  # rows at once, of a model that takes the same times for all
_BLOCK = 2**16  # rows at once, of one that takes each row's own
_TABLE_ROWS = 2**14  # rows at once, of the table with a weight for each in each cell


def hazards_by_row(model: WholeCurveMixin, X: Array, ages: Array, times: Array) -> Array:
    """Return each coded row's cumulative hazard from its age, at its own row of `times`."""
    hazard = np.zeros(times.shape)
    takes_rows = len(model._jumps()) or np.isfinite(model._curve_end(X[:1])).all()
    used = np.flatnonzero(times.any(axis=0))
    size = _BLOCK if takes_rows else _SQUARE
    for first in range(0, len(X) if len(used) else 0, size):
        rows = slice(first, first + size)
        own = times[rows, used]
        if takes_rows:
            found = model._hazard_by_row(X[rows], ages[rows], own)
        else:
            every = model._cumulative_hazard(X[rows], ages[rows], own.ravel())
            found = np.einsum("iij->ij", every.reshape(len(own), *own.shape))
        hazard[rows, used] = found
    return np.minimum(hazard, MOST_HAZARD)


def level_of(hazard: Array) -> Array:
    """Return the quantile at which a curve has accumulated a hazard."""
    return np.clip(-np.expm1(-hazard), 1 - _MOST_LEVEL, _MOST_LEVEL)


@dataclass(frozen=True)
class Fold:
    """A model, and the survivors that it has not seen: their positions, codes and weights."""

    model: WholeCurveMixin
    rows: Array
    X: Array
    weight: Array


def recalibrate(
    folds: list[Fold], survivors: Sample, X: Any, t0: float, cause: int
) -> Recalibration:
    """Estimate the map from all folds' survivors. `X` is the user's, for the model of censoring.

    Each is followed to its own horizon, after which too few like it are left to stand for the
    others. After a competing event it stays at risk until then, as in a cumulative incidence.
    """
    rows = np.concatenate([fold.rows for fold in folds])
    unit = subject_weight(survivors, covariates=False)
    survivors = survivors.replace(weight=survivors.weight / unit)
    weight = np.concatenate([fold.weight for fold in folds]) / unit
    bounds = np.cumsum([len(fold.rows) for fold in folds])[:-1]

    def hazards(times: Array) -> Array:
        parts = zip(folds, np.split(times[rows], bounds), strict=True)
        return np.vstack([hazards_by_row(f.model, f.X, np.full(len(t), t0), t) for f, t in parts])

    typical = np.average(survivors.time, weights=survivors.weight)
    index = np.log(np.clip(hazards(np.full((len(survivors), 1), typical))[:, 0], *_INDEX_RANGE))
    censoring = _censoring_model(survivors, X, _by_subject(survivors, rows, weight, index))
    horizon = np.minimum(censoring.horizon(), survivors.time.max())
    competing = (survivors.event > 0) & (survivors.event != cause)
    leaves = np.where(competing, horizon, np.minimum(survivors.time, horizon))
    failed = (survivors.event == cause) & (survivors.time <= horizon)
    times = np.column_stack([np.minimum(survivors.entry, leaves), leaves * _JUST_BEFORE, leaves])
    entry, before, exit = hazards(times).T
    residuals = Residuals(entry, before, exit, failed[rows], weight)

    edges = residuals.edges()
    levels = level_of((edges[1:] + edges[:-1]) / 2)
    until = np.where(competing, np.minimum(survivors.time, horizon), horizon)
    totals = np.zeros((3, len(levels)))
    for fold, first, risk in zip(folds, np.r_[0, bounds], np.split(index, bounds), strict=True):
        order = np.argsort(risk)  # neighbours then look up nearby times, which stay in cache
        for part in (order[block] for block in blocks(len(order), _TABLE_ROWS)):
            own = fold.rows[part]
            middles = fold.model._quantile_table(fold.X[part], np.full(len(part), t0), levels).T
            inverse = _stands_for(censoring, own, survivors.entry, np.minimum(middles, until[own]))
            totals += residuals.take(first + part).totals(edges, weight[first + part] * inverse)
    return Recalibration.of(edges, totals)


def _stands_for(censoring: KaplanMeierCensoring, rows: Array, entry: Array, times: Array) -> Array:
    """Return the inverse of some rows' chances of being uncensored, at each line of `times`."""
    lost = censoring.finite_cumulative[censoring.position(times, before=True)]
    lost -= censoring.finite_cumulative[censoring.position(entry[rows])]
    return np.exp(np.clip(censoring.risk[rows] * lost, 0.0, _MOST_CENSORING_HAZARD))


def _by_subject(survivors: Sample, rows: Array, weight: Array, values: Array) -> Array:
    """Average the folds' values for each survivor, with its repeats as under one weight."""
    group = survivors.distinct()[1] if survivors.cluster is None else np.arange(len(survivors))
    sums = (np.bincount(group[rows], part, len(survivors)) for part in (weight * values, weight))
    total, mass = (part[group] for part in sums)
    return total / mass


def _censoring_model(survivors: Sample, X: Any, index: Array) -> KaplanMeierCensoring:
    """Fit a Cox model if censoring may depend on X, or on the model's own view of the risk."""
    index = index - np.average(index, weights=survivors.weight)
    design = np.column_stack([working_covariates(X, survivors), index, index**2])
    design = Standardizer.learn(design, survivors.weight).transform(design)[:, 1:]
    censored = (survivors.event == 0) & (survivors.successors() < 0)
    model = candidates(design, survivors)
    found = fit_censoring(
        survivors.time, censored, survivors.weight, entry=survivors.entry, **model
    )
    assert isinstance(found, KaplanMeierCensoring)
    return found
