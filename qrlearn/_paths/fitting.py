"""Fitting an estimator over a grid of times and quantiles."""

import math
from functools import partial
from numbers import Integral
from typing import Any

import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from qrlearn._comparison.fits import tied_to
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.columns import for_any_model
from qrlearn._data.reading import read_sample
from qrlearn._data.routing import fit_routed
from qrlearn._data.sample import Sample
from qrlearn._data.target import read_target
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._estimators.view import ModelView
from qrlearn._inference.bootstrap import draw_seed
from qrlearn._parallel import Workers
from qrlearn._paths.bands import sidak_level
from qrlearn._paths.cells import Cell, fit_chain, head_counts, read_grid, report
from qrlearn._paths.path import ResidualLifePath
from qrlearn._utils import brief
from qrlearn._warnings import held_warnings
from qrlearn.exceptions import NotIdentifiedError

_CHAIN = 4  # cells that share warm starts; fixed, so that n_jobs cannot change a result
_BEYOND_BAND = 4  # replicates outside the band: two a side, so that no single one sets an end


@public_call
@fill_docstring()
def residual_life_path(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    t0: Any = None,
    quantile: Any = None,
    method: str | None = None,
    confidence_level: float = 0.95,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: int | None = None,
) -> ResidualLifePath:
    """Fit an estimator at each of several times and quantiles.

    Each cell is the fit that the estimator would give alone, under its own assumptions. A cell
    that the data cannot identify is marked, and the rest go on. The survivors differ from one
    ``t0`` to the next, so a coefficient can change through selection alone.

    Parameters
    ----------
    estimator : estimator or Pipeline
        Any qrlearn estimator. It is cloned. A pipeline's earlier steps are fitted once.
    X : array-like or data frame of shape (n_samples, n_features), or None
        Covariates.
    %(y)s
    t0, quantile : float or increasing array-like, optional
        The grid. Where one is given, the other defaults to the estimator's own. With neither,
        11 times run from the estimator's ``t0`` until two thirds of the later events.
    method : str, optional
        One of the estimator's inference methods; by default its first. For ``"bootstrap"``,
        ``n_resamples`` is raised where the band needs more replicates.
    confidence_level : float, default=0.95
        The coverage of each pointwise interval, and of each band as a whole.
    %(sample_weight)s
    n_jobs : int, optional
        The number of joblib workers; by default the estimator's. It never changes a result.
    verbose : int, optional
        Show progress bars if positive, and none if 0; by default as the estimator does.

    Returns
    -------
    ResidualLifePath
        With ``to_frame``, ``predict``, ``predict_frame`` and ``plot``.

    See Also
    --------
    compare_paths : A path for each group, and their ratio or difference.

    Examples
    --------
    >>> from qrlearn import KaplanMeierQRL, residual_life_path
    >>> path = residual_life_path(KaplanMeierQRL(), None, range(1, 10), t0=[0, 2, 4])
    >>> path.predict(None).ravel()
    array([5., 4., 3.])
    """
    settings = t0, quantile, method, confidence_level, sample_weight, n_jobs, verbose
    return fit_path(estimator, X, y, *settings, notes_in="the path's .cells['note']")[0]


def fit_path(
    estimator: Any,
    X: Any,
    y: Any,
    t0: Any,
    quantile: Any,
    method: str | None,
    confidence_level: float,
    sample_weight: Any,
    n_jobs: int | None,
    verbose: int | None,
    *,
    notes_in: str,
    group_number: int = 0,
) -> tuple[ResidualLifePath, set[str]]:
    """Return the path, and the kinds of warning that its fits gave. `notes_in` says where.

    `group_number` gives the path its colour.
    """
    preprocessing = None
    if isinstance(estimator, Pipeline):
        steps: list[Any] = []
        while isinstance(estimator, Pipeline):
            steps, estimator = steps + estimator.steps[:-1], estimator.steps[-1][1]
        if steps:
            preprocessing = clone(Pipeline([(str(k), step) for k, (_, step) in enumerate(steps)]))
    if not isinstance(estimator, InferenceMixin):
        raise ValueError(
            "residual_life_path needs a qrlearn estimator with intervals, such as "
            f"KaplanMeierQRL(), or a pipeline that ends in one, not {brief(estimator)}."
        )
    y = read_target(y, intervals=True)
    if preprocessing is not None:
        X = fit_routed(preprocessing, for_any_model(X), y, sample_weight, method="fit_transform")
    level = options.check_probability(confidence_level, "confidence_level")
    with held_warnings():  # the fits repeat them
        sample = read_sample(y, sample_weight, intervals=True)
    method = ModelView(estimator).method(method)
    times, quantiles = read_grid(estimator, sample, t0, quantile)
    workers = Workers(
        estimator.n_jobs if n_jobs is None else n_jobs,
        estimator.verbose if verbose is None else verbose,
    )
    template = _template(estimator, method, sidak_level(level, times.size * quantiles.size))

    # The walk turns at the end of each row of the grid, so that every step is a short one.
    walk = [(t, q) for k, t in enumerate(times.tolist()) for q in quantiles.tolist()[:: (-1) ** k]]
    chains = [walk[start : start + _CHAIN] for start in range(0, len(walk), _CHAIN)]
    fits = workers.map(partial(fit_chain, template, X, y, sample_weight), chains, "Path")
    cells = sorted((cell for chain in fits for cell in chain), key=lambda c: (c.t0, c.quantile))
    if all(cell.model is None for cell in cells):
        first, reason = cells[0], cells[0].notes[-1].message
        raise NotIdentifiedError(f"No cell can be fitted. At {first.label}: {reason}")
    report([c.label for c in cells], [c.notes for c in cells], f" (all are in {notes_in})")
    table = pd.DataFrame(
        [_describe(cell, sample, getattr(estimator, "cause", 1)) for cell in cells]
    )
    at_risk = pd.Series([head_counts(sample, t, None)[0] for t in times], times)
    path = ResidualLifePath(
        cells, table, len(y), method, level, workers, preprocessing, at_risk, group_number
    )
    return path, {note.kind for cell in cells for note in cell.notes}


def _template(estimator: InferenceMixin, method: str, highest_level: float) -> InferenceMixin:
    """Return a quiet, serial copy with one seed, and replicates enough for the band."""
    template = clone(estimator).set_params(n_jobs=1, verbose=0)
    if not isinstance(estimator.random_state, Integral):
        template.set_params(random_state=draw_seed(estimator.random_state))
    if method == "bootstrap":
        given = options.check_count(estimator.n_resamples, "n_resamples", 2)
        template.set_params(n_resamples=max(given, math.ceil(_BEYOND_BAND / (1 - highest_level))))
    return template


def _describe(cell: Cell, sample: Sample, cause: int) -> dict[str, Any]:
    survivors, events = tied_to(sample, cell.t0).census(cell.t0, cause or 1)
    return {
        "t0": cell.t0,
        "quantile": cell.quantile,
        "survivors": survivors,
        "events": events,
        "identified": cell.model is not None and bool(cell.model.params_.lt(math.inf).all()),
        "note": " ".join(note.message for note in cell.notes),
    }
