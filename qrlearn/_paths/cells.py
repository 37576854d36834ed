"""The cells of a path: their grid, their fits, and what they have to report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from qrlearn._comparison.fits import tied_to
from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._data.vectors import as_series
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._estimators.view import ModelView
from qrlearn._survival.scoring import weighted_quantile
from qrlearn._utils import Array
from qrlearn._warnings import Note, Notes, held_warnings, warn
from qrlearn.exceptions import NotIdentifiedError

MOST_CELLS = 1000  # each keeps a fitted model, with its rows
_DEFAULT_TIMES = 11  # ten equal steps draw a smooth enough curve
_ENTERED = 0.1  # the share that must have entered before a path starts, or its risk set is thin
_PASSED = 2 / 3  # the share of the events at which it ends, so that the last fit has some left


@dataclass(frozen=True)
class Cell:
    """One time and quantile. Where the fit failed, `model` is None and the last note says why."""

    t0: float
    quantile: float
    model: InferenceMixin | None
    notes: Notes

    @property
    def label(self) -> str:
        quantile = "" if np.isnan(self.quantile) else f", quantile={self.quantile:g}"
        return f"t0={self.t0:g}{quantile}"


def read_grid(
    estimator: InferenceMixin, sample: Sample, t0: Any, quantile: Any
) -> tuple[Array, Array]:
    """Return the times and the quantiles. An estimator of the mean has the one quantile NaN."""
    if t0 is None:
        t0 = _default_times(estimator, sample) if quantile is None else estimator.t0
    if quantile is not None and not hasattr(estimator, "quantile"):
        raise ValueError(f"{type(estimator).__name__} has no quantile. Pass t0 alone.")
    if (n_cells := np.size(t0) * np.size(quantile)) > MOST_CELLS:
        raise ValueError(
            f"The path would have {n_cells:,} cells, over the limit of {MOST_CELLS:,}. Use fewer "
            "values of t0 or quantile."
        )
    times = _axis(t0, "t0", options.check_number)
    if not hasattr(estimator, "quantile"):
        return times, np.array([np.nan])
    quantile = estimator.quantile if quantile is None else quantile
    return times, _axis(quantile, "quantile", options.check_probability)


def _axis(values: Any, name: str, check: Any) -> Array:
    listed = [values] if np.ndim(values) == 0 else as_series(values, name).tolist()
    axis = np.array([check(value, f"Each {name}") for value in listed])
    if not len(axis) or (np.diff(axis) <= 0).any():
        raise ValueError(f"{name} must hold one or more values in increasing order, each once.")
    return axis


def _default_times(estimator: InferenceMixin, sample: Sample) -> Array:
    """Run from the estimator's own t0 until two thirds of the later events have happened."""
    start = options.check_number(estimator.t0, "t0")
    if len(sample) and sample.entry.min() > start:
        start = weighted_quantile(sample.entry, sample.weight, _ENTERED)
    events = sample.take((sample.time > start) & (sample.event > 0))
    if not len(events):
        return np.array([start])
    return np.linspace(
        start, weighted_quantile(events.time, events.weight, _PASSED), _DEFAULT_TIMES
    )


def head_counts(sample: Sample, t0: float, cause: int | None) -> tuple[float, float]:
    """Count those under observation just after `t0`, and the events of interest beyond it.

    Frequency weights count subjects. Sampling weights do not, so each of their rows counts once.
    An event whose interval holds `t0` may lie on either side of it, and is in neither count.
    """
    rows = tied_to(sample, t0)
    alive = rows.counts * (rows.time > t0)
    if rows.lower is not None:
        alive *= rows.lower >= t0
    return float(alive @ (rows.entry <= t0)), float(alive @ (rows.event == (cause or 1)))


def fit_chain(
    estimator: InferenceMixin,
    X: Any,
    y: Any,
    sample_weight: Any,
    points: Sequence[tuple[float, float]],
) -> list[Cell]:
    """Fit adjacent cells in turn, each starting from the last that succeeded."""
    cells, neighbour = [], None
    for t0, quantile in points:
        model = clone(estimator).set_params(t0=t0)
        if not np.isnan(quantile):
            model.set_params(quantile=quantile)
        with held_warnings() as notes:
            try:
                neighbour = ModelView(model).fit_near(neighbour, X, y, sample_weight)
            except NotIdentifiedError as error:
                warn(str(error))
                model = None
        cells.append(Cell(t0, quantile, model, notes))
    return cells


def report(labels: Sequence[str], notes: Sequence[Notes], advice: str = "") -> None:
    """Pass on the cells' warnings: those that all share, and one of each other class."""
    shared = [note for note in notes[0] if all(note in others for others in notes)]
    for note in shared:
        note.relay()
    by_category: dict[type[Warning], dict[str, Note]] = {}
    for label, some in zip(labels, notes, strict=True):
        for note in some:
            if note not in shared:
                by_category.setdefault(note.category, {}).setdefault(label, note)
    for found in by_category.values():
        label, note = next(iter(found.items()))
        note.relay(f"{len(found)} of {len(labels)} cells gave a warning{advice}. At {label}: ")
