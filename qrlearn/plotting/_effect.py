"""Predicted residual life against one covariate."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from qrlearn._axes import (
    AS_WRITTEN,
    MOST_CURVES,
    draw_curves,
    draw_rug,
    get_axes,
    group_numbers,
    group_style,
    legend_above,
    pointwise_curve,
    set_labels,
    width_in_inches,
    write_below,
)
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.columns import as_table, column_names
from qrlearn._data.labels import is_blank, read_labels
from qrlearn._data.routing import last_step
from qrlearn._data.vectors import NUMERIC, as_series, kind_of
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.base import BaseQRL
from qrlearn._estimators.view import ModelView
from qrlearn._paths.drawing import residual_life_label
from qrlearn._utils import brief, listing

_POINTS = 40  # draw a smooth enough curve; each can cost the inversion of a test
_FEW_VALUES = 5  # a column with no more is drawn as levels, since nothing lies between them
_TAIL = 0.01  # of the rows at each end are left out: a few outliers would take up the axis
_MOST_LEVELS = 30  # their names no longer fit under the axis
_MOST_HELD = 8  # columns named in the caption
_LETTERS_AN_INCH = 15  # in the caption
_SPREAD = 0.5  # of the distance between levels, over which the groups' bars stand


@public_call
@fill_docstring()
def plot_effect(
    estimator: Any,
    X: Any,
    column: str | int,
    *,
    by: str | int | None = None,
    at: Mapping[Any, Any] | None = None,
    values: Any = None,
    confidence_level: float | None = 0.95,
    method: str | None = None,
    unit: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw predicted residual life against one covariate, with its pointwise band.

    The other columns are held at their median, or at their commonest level, and the caption says
    so. The curve thus describes one typical subject, and not an average over the rows. Labels, and
    numbers with up to five values, get a point and an interval each.

    Parameters
    ----------
    estimator : estimator
        A fitted regression, a pipeline that ends in one, or a fitted search over either.
    X : array-like or data frame of shape (n_samples, n_features)
        Rows in the form that the model takes, usually those of the fit.
    column : str or int
        The name or position in ``X`` of the covariate.
    by : str or int, optional
        Another column, which gets a curve for each of its values. This shows an interaction.
    at : mapping, optional
        Values at which to hold other columns, by name or position.
    values : array-like, optional
        Where to predict; by default at up to 40 of the column's own values, without the outer 1%
        at each end.
    confidence_level : float or None, default=0.95
        The coverage of the band at each point. With None there is no band. A penalised or
        boosted fit has one only with ``method="bootstrap"``.
    %(method)s
    unit : str, optional
        The unit of time, for the axis label.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from qrlearn import CoxQRL
    >>> from qrlearn.datasets import load_lung
    >>> from qrlearn.plotting import plot_effect
    >>> X, y = load_lung(return_X_y=True)
    >>> model = CoxQRL(formula="ns(age, df=2) + sex").fit(X, y)
    >>> plot_effect(model, X, "age", by="sex", unit="years").get_ylabel()
    'Median residual life (years)'
    """
    final, is_piped = _unwrap(estimator)
    view, table = ModelView(final), as_table(X)
    frame = pd.DataFrame(table).set_axis(column_names(table), axis=1)
    if not len(frame):
        raise ValueError("X has no rows. Pass the rows of the fit, or others like them.")
    used = [] if is_piped else view.columns  # a pipeline may use any column
    name, group = (None if c is None else _find(frame, c, used) for c in (column, by))
    fixed = {_find(frame, key, used): value for key, value in dict(at or {}).items()}
    if name is None or name == group or {name, group} & set(fixed):
        raise ValueError("column must name one column of X, and by and at only others.")
    level = None
    if confidence_level is not None and (view.has_intervals or method is not None):
        if not hasattr(final, "predict_confidence_interval"):
            raise ValueError(f"{type(final).__name__} has no intervals. Leave method out.")
        level = options.check_probability(confidence_level, "confidence_level")

    grid, joined = _grid(frame[name], values)
    labels = [None] if group is None else _levels(frame[group], MOST_CURVES)
    typical = {other: _typical(frame[other]) for other in frame} | fixed
    varied = {name: list(grid) * len(labels)}
    varied |= {} if group is None else {group: [label for label in labels for _ in grid]}
    size = len(grid) * len(labels)
    rows: Any = pd.DataFrame(
        {c: _like(frame[c], varied.get(c, [typical[c]] * size)) for c in frame.columns}
    )
    rows = rows.set_axis(table.columns, axis=1) if hasattr(table, "columns") else rows.to_numpy()
    rows = last_step(estimator, rows)[1]
    found = np.full((size, 3), np.nan)
    found[:, 0] = final.predict(rows)
    if level is not None:
        found[:, 1:] = final.predict_confidence_interval(rows, level, method)

    numbers = [0] if group is None else group_numbers(frame[group], labels)
    lines = []
    for k, (label, part) in enumerate(zip(labels, np.split(found, len(labels)), strict=True)):
        aside = _SPREAD * (k - (len(labels) - 1) / 2) / len(labels)
        x = np.array(grid, dtype=float) if joined else np.arange(len(grid)) + aside
        curve, style = pointwise_curve(x, part), group_style(numbers[k])
        lines.append(("Estimate" if group is None else _stated(group, label), curve, style))
    ax = get_axes(ax)
    keys = draw_curves(ax, lines, "x", level, floor=0.0, joined=joined)
    if joined:
        draw_rug(ax, frame[name].dropna().to_numpy(float), grid)
    else:
        ax.set_xticks(range(len(grid)), [_shown(value) for value in grid], **AS_WRITTEN)
        ax.set_xlim(-0.5, len(grid) - 0.5)
    quantile = np.array([np.nan if view.is_mean else view.estimand.quantile])
    set_labels(ax, name, residual_life_label(quantile, unit, view.estimand.cause))
    legend_above(ax, keys)
    held = [_stated(c, typical[c]) for c in used or frame.columns if c not in varied]
    if view.is_mean and np.isfinite(horizon := getattr(final, "horizon_", np.inf)):
        held.insert(0, f"restricted to {_shown(horizon)}")
    _write_caption(ax, [_stated("t₀", view.estimand.t0), *held])
    return ax


def _unwrap(model: Any) -> tuple[Any, bool]:
    """Return the regression in any pipelines and searches, and whether steps come before it."""
    is_piped = False
    while isinstance(model, Pipeline) or hasattr(model, "best_estimator_"):
        is_piped |= isinstance(model, Pipeline) and len(model) > 1
        model = model[-1] if isinstance(model, Pipeline) else model.best_estimator_
    if not isinstance(model, BaseQRL) or ModelView(model).covariates == "ignored":
        raise ValueError(
            f"Pass a fitted qrlearn regression, not {brief(model)}. For one sample in several "
            "groups use residual_life_table or compare_paths."
        )
    check_is_fitted(model)
    return model, is_piped


def _find(frame: pd.DataFrame, column: Any, used: list[str]) -> str:
    names = list(frame.columns)
    if isinstance(column, int | np.integer) and 0 <= column < len(names):
        column = names[column]
    if not isinstance(column, str) or column not in names:
        raise ValueError(f"X has no column {brief(column)}. Its columns are {listing(names)}.")
    if used and column not in used:
        raise ValueError(f"The model does not use {column!r}, but only {listing(used)}.")
    return column


def _known(series: pd.Series) -> pd.Series:
    series = series.dropna()
    if kind_of(series) in NUMERIC:
        return series
    return series[[not is_blank(value) for value in series]]


def _levels(series: pd.Series, most: int) -> list[Any]:
    known = _known(series)
    levels = read_labels(known, str(series.name), len(known))[1]
    if not 0 < len(levels) <= most:
        raise ValueError(
            f"{series.name!r} has {len(levels):,} values, and the plot can show 1 to {most}. Pass "
            "the rows of a few of them as X."
        )
    return levels


def _grid(series: pd.Series, values: Any) -> tuple[list[Any], bool]:
    """Return where to predict, and whether a line joins those points."""
    known = _known(series)
    joined = kind_of(known) in NUMERIC and known.nunique() > _FEW_VALUES
    if values is not None:
        given = as_series(np.atleast_1d(values) if np.ndim(values) == 0 else values, "values")
        if not len(given) or given.isna().any():
            raise ValueError("values must hold one or more values of the column, none missing.")
        joined = kind_of(given) in NUMERIC and (joined or len(given) > _FEW_VALUES)
        return (given.sort_values() if joined else given).tolist(), joined
    if not joined:
        return _levels(series, _MOST_LEVELS), False
    # The column's own values suit any model, also one that takes these numbers for labels.
    ordered = np.sort(known.to_numpy(float))
    outer = int(_TAIL * len(ordered))
    low, high = ordered[outer], ordered[-1 - outer]
    if low == high:
        low, high = ordered[0], ordered[-1]
    even = np.linspace(low, high, _POINTS)
    return np.unique(ordered[np.searchsorted(ordered, even)]).tolist(), True


def _typical(series: pd.Series) -> Any:
    """Return the median that some row has, or the commonest label."""
    known = _known(series)
    if not len(known):
        return series.iloc[0]
    if kind_of(known) in NUMERIC:
        return known.sort_values().iloc[(len(known) - 1) // 2]
    texts = known.astype(str)
    return known[(texts == texts.mode().iloc[0]).to_numpy()].iloc[0]


def _like(series: pd.Series, values: list[Any]) -> pd.Series:
    """Return the values in the column's own type, if that changes none of them."""
    given = pd.Series(values)
    categories = getattr(series.dtype, "categories", None)
    if categories is not None and not given.isin(categories).all():
        return given
    try:
        cast = given.astype(series.dtype)
    except (TypeError, ValueError):
        return given
    return cast if cast.tolist() == given.tolist() else given


def _shown(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{value:.4g}"


def _stated(name: str, value: Any) -> str:
    return f"{name} = {_shown(value)}"


def _write_caption(ax: Any, held: list[str]) -> None:
    rest = f" and {len(held) - _MOST_HELD} more" if len(held) > _MOST_HELD else ""
    unbroken = [part.replace(" ", "\N{NO-BREAK SPACE}") for part in held[:_MOST_HELD]]
    width = max(int(width_in_inches(ax) * _LETTERS_AN_INCH), 1)
    lines = textwrap.wrap(f"At {', '.join(unbroken)}{rest}", width, break_on_hyphens=False)
    text = "\n".join(lines).replace("\N{NO-BREAK SPACE}", " ")
    write_below(ax, text, 0.5, "axes fraction", ha="center", color="0.3")
