"""Residual life by group and time, as a paper tabulates it."""

from typing import Any

import numpy as np
import pandas as pd

from qrlearn._comparison.fits import check_options
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.labels import read_labels
from qrlearn._data.reading import read_sample
from qrlearn._data.sample import Sample
from qrlearn._data.target import read_target
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._estimators.view import ModelView
from qrlearn._inference.results import Summary, annotated
from qrlearn._parallel import Workers
from qrlearn._paths.cells import MOST_CELLS, Cell, fit_chain, head_counts, read_grid, report
from qrlearn._paths.drawing import residual_life_label
from qrlearn._warnings import held_warnings, warn
from qrlearn.exceptions import NotIdentifiedError


class ResidualLifeTable(Summary):
    """A summary in which counts are whole, and an infinite residual life is put into words."""

    def _cell(self, value: Any, column: Any) -> str:
        if isinstance(value, float):
            if column in ("at_risk", "events") and value % 1 == 0:
                return f"{value:.0f}"
            if column in ("estimate", "own", "reference") and value == np.inf:
                return "not reached"
            if column == "homogeneity_pvalue":
                column = "pvalue"
        return super()._cell(value, column)


@public_call
@fill_docstring()
def residual_life_table(
    estimator: InferenceMixin,
    y: Any,
    groups: Any = None,
    *,
    t0: Any,
    quantile: Any = None,
    method: str | None = None,
    confidence_level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Tabulate residual life for each group and time, with the numbers behind it.

    Each row is the fit that the estimator gives to that group alone.

    Parameters
    ----------
    estimator : estimator
        A one-sample or parametric estimator. It is cloned.
    %(y)s
    groups : array-like of shape (n_samples,), optional
        Each row's group. Groups are in sorted order, or in the order of a categorical.
    t0 : float or increasing array-like
        The times already survived.
    quantile : float or increasing array-like, optional
        By default the estimator's own.
    %(method)s
    %(confidence_level)s
    %(sample_weight)s

    Returns
    -------
    pandas.DataFrame
        Indexed by ``group`` if there are groups, by ``t0``, and by ``quantile`` if that is a list.
        ``at_risk`` counts those under observation just after ``t0``, and ``events`` all later
        events of interest, those of late entrants too; sampling weights do not enter the counts,
        nor does an event whose interval holds ``t0``. Then come the ``estimate``, ``lower`` and
        ``upper``, counted from ``t0``, and a restricted mean's ``horizon``. A quantile that is not
        reached is ``inf``, and a fit that fails gives ``nan`` and a warning. The table prints
        rounded, and holds the full numbers.

    See Also
    --------
    compare_groups, compare_paths : The ratio or difference between groups, with its test.

    Examples
    --------
    >>> from qrlearn import KaplanMeierQRL, residual_life_table
    >>> times, arms = [1, 2, 3, 4, 5, 2, 4, 6, 8, 10], ["a"] * 5 + ["b"] * 5
    >>> table = residual_life_table(KaplanMeierQRL(), times, arms, t0=[0, 2])
    >>> table.loc[("b", 2), ["at_risk", "events", "estimate"]].tolist()
    [4.0, 4.0, 4.0]
    """
    check_options(estimator, "residual_life_table", method, None)
    level = options.check_probability(confidence_level, "confidence_level")
    y = read_target(y, intervals=True)
    sample = read_sample(y, sample_weight, intervals=True)
    codes, labels = np.zeros(len(y), int), [None]
    if groups is not None:
        codes, labels = read_labels(groups, "groups", len(y))
    if t0 is None:
        raise ValueError("t0 must hold the times already survived, such as t0=[0, 1, 2].")
    times, quantiles = read_grid(estimator, sample, t0, quantile)
    points = [(t, q) for t in times.tolist() for q in quantiles.tolist()]
    if len(labels) * len(points) > MOST_CELLS:
        raise ValueError(
            f"The table would have {len(labels) * len(points):,} rows, over the limit of "
            f"{MOST_CELLS:,}. Use fewer times, or cut a continuous variable into a few groups."
        )
    cause = ModelView(estimator).estimand.cause

    def fit_group(code: int) -> list[tuple[Cell, dict[str, Any]]]:
        own = sample.take(codes[sample.rows] == code)
        cells = [Cell(*point, None, []) for point in points]
        if len(own):
            cells = fit_chain(estimator, None, own.target(), own.weight, points)
        return [(cell, _row(cell, own, cause, level, method)) for cell in cells]

    found = Workers(1, estimator.verbose).map(fit_group, range(len(labels)), "Groups")
    cells, rows = zip(*(pair for group in found for pair in group), strict=True)
    fitted = [cell.model for cell in cells if cell.model is not None]
    if not fitted:
        reason = next((note.message for cell in cells for note in cell.notes[-1:]), "")
        raise NotIdentifiedError(f"No row of the table can be fitted. {reason}")
    names = [""] if groups is None else [f"group {label!r}, " for label in labels]
    places = [name + cell.label for name in names for cell in cells[: len(points)]]
    report(places, [cell.notes for cell in cells])

    index = pd.MultiIndex.from_product(
        [pd.CategoricalIndex(labels, labels) if groups is not None else [0], times, quantiles],
        names=["group", "t0", "quantile"],
    )
    unused = ["group"] * (groups is None) + ["quantile"] * (np.ndim(quantile) == 0)
    table = pd.DataFrame(list(rows), index.droplevel(unused))
    if not np.isfinite(table["horizon"]).any():
        del table["horizon"]
    heading = f"{residual_life_label(quantiles, None, cause)} ({type(estimator).__name__})"
    note = f"{100 * level:g}% pointwise intervals; method: {ModelView(fitted[0]).method(method)}"
    return annotated(ResidualLifeTable(table), [heading], [note])


def _row(
    cell: Cell, sample: Sample, cause: int | None, level: float, method: str | None
) -> dict[str, Any]:
    """Return a cell's line of the table. What it has to say joins the cell's notes."""
    at_risk, events = head_counts(sample, cell.t0, cause)
    estimate = lower = upper = np.nan
    with held_warnings() as notes:
        if cell.model is not None:
            estimate = cell.model.predict(None)[0]
            try:
                lower, upper = cell.model.predict_confidence_interval(None, level, method)[0]
            except NotIdentifiedError as error:
                warn(f"The interval is nan. {error}")
        elif not len(sample):
            warn("The group has no weight, or no time under observation.")
    cell.notes.extend(notes)
    ends = {"lower": lower, "upper": upper, "horizon": getattr(cell.model, "horizon_", np.nan)}
    return {"at_risk": at_risk, "events": events, "estimate": estimate, **ends}
