"""The forest plot of coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from qrlearn._axes import (
    AS_WRITTEN,
    frame_limits,
    get_axes,
    group_style,
    legend_above,
    use_ratio_scale,
)
from qrlearn._data.calls import public_call
from qrlearn._data.routing import inner_model
from qrlearn._data.terms import Term
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._estimators.view import ModelView
from qrlearn._utils import Array, brief, listing

_FEWEST_DECIMALS, _MOST_DECIMALS = 2, 8  # as a paper writes a ratio; as many as still fit
_MODEST = np.log(10)  # a spline's coefficient up to this size is kept in the frame
_STEPS = 5  # of the last decimal, in the shortest interval


@public_call
@fill_docstring()
def plot_forest(
    models: Any,
    params: Sequence[str] | None = None,
    *,
    ratio: bool | None = None,
    confidence_level: float = 0.95,
    method: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw each coefficient with its interval, for one model or several side by side.

    Each effect is for one unit of its covariate, so their lengths are not comparable unless the
    units are. A factor's reference level is a hollow mark, an end that is open or off the scale is
    an arrow, and an aliased coefficient is named as such. A spline's single coefficients say
    little: see `plot_effect` for its shape, and ``term_tests`` for its test.

    Parameters
    ----------
    models : estimator or mapping of estimators
        A fitted regression, a pipeline or search that holds one, or several by name.
    params : sequence of str, optional
        The parameters to draw, from the top; by default the coefficients of ``X``.
    ratio : bool, optional
        Draw time or hazard ratios on a logarithmic axis; by default wherever the models have them.
    %(confidence_level)s
    method : str, optional
        The inference method; by default each model's first. A penalised fit has intervals only
        with ``"bootstrap"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from qrlearn import CoxQRL
    >>> from qrlearn.datasets import load_lung
    >>> from qrlearn.plotting import plot_forest
    >>> plot_forest(CoxQRL().fit(*load_lung(return_X_y=True))).get_xlabel()
    'Hazard ratio (95% interval)'
    """
    given = models if isinstance(models, Mapping) else {"": models}
    fits = {name: _fitted(model) for name, model in given.items()}
    effects = {
        n: v for m in fits.values() for n, v in ModelView(m).no_effect.items() if n in m.params_
    }
    names = list(effects) if params is None else [params] if isinstance(params, str) else [*params]
    known = list(dict.fromkeys(name for model in fits.values() for name in model.params_.index))
    if not names or not set(names) <= set(known):
        raise ValueError(f"Pass params=, with one or more of {listing(known, 30)}.")
    kinds = {ModelView(model).ratio_name for model in fits.values()}
    if len(kinds) > 1:
        raise ValueError(
            f"These models measure effects differently ({listing(sorted(map(str, kinds)))}), so "
            "one axis would mislead. Draw them in separate panels."
        )
    has_ratio = None not in kinds and set(names) <= set(effects)
    if ratio and not has_ratio:
        raise ValueError(f"ratio=True is for the coefficients of X, not {listing(names)}.")
    ratio = has_ratio if ratio is None else ratio

    terms = [ModelView(model).terms for model in fits.values()]
    every_term = [term for some in terms for term in some]
    names = _with_references(names, every_term)
    values = np.array([_rows(m, names, confidence_level, method) for m in fits.values()])
    is_reference = np.array([np.isin(names, [t.reference or "" for t in some]) for some in terms])
    minor = np.isin(names, [name for term in every_term if term.is_basis for name in term.names])
    minor &= not minor.all()
    # The wide intervals of a spline's coefficients must not flatten the others.
    frames = np.ones(values.shape, dtype=bool)
    frames[:, minor] = False
    frames[:, minor, 0] = np.abs(values[:, minor, 0]) < _MODEST
    with np.errstate(over="ignore"):
        values = np.exp(values) if ratio else values
    null = 1.0 if ratio else 0.0 if is_reference.any() else effects.get(names[0])
    low, high = frame_limits(values[frames], values[~frames], null, ratio)
    if ax is None:
        ax = get_axes(None)
        ax.figure.set_size_inches(7, 1.1 + len(names) * (0.16 + 0.12 * len(fits)))
    if ratio:
        use_ratio_scale(ax, "x", low, high)
    if null is not None:
        ax.axvline(null, color="0.4", linewidth=0.8)
    keys = []
    for k, (label, rows) in enumerate(zip(fits, values, strict=True)):
        place = np.arange(len(names)) + 0.6 * (k - (len(fits) - 1) / 2) / len(fits)
        style = group_style(k) | {"linestyle": "", "markersize": 4.5}
        keys.append((str(label), _draw_intervals(ax, place, rows, (low, high), style, str(label))))
        if len(hollow := place[is_reference[k]]):
            ax.plot([null] * len(hollow), hollow, markerfacecolor="white", **style)
    what = str(kinds.pop()).replace("_", " ").capitalize() if ratio else "Estimate"
    ax.set(xlim=(low, high), ylim=(len(names) - 0.5, -0.5))
    has_ends = not np.isnan(values[..., 1:]).all()
    ax.set_xlabel(what + f" ({100 * confidence_level:g}% interval)" * has_ends)
    short = {n: label for t in every_term for n, label in zip(t.names, t.labels, strict=True)}
    empty = np.isnan(values[..., 0]).all(axis=0)
    remarks = np.where(is_reference.any(axis=0), " (reference)", " (aliased)")
    labels = [short.get(n, n) + r * int(e) for n, r, e in zip(names, remarks, empty, strict=True)]
    ax.set_yticks(range(len(names)), labels, **AS_WRITTEN)
    ax.tick_params(axis="y", length=0, pad=7)
    if isinstance(models, Mapping):
        legend_above(ax, keys)
    else:
        spec = f".{_decimals(values[0, ~minor], null)}f"
        texts = [
            f"{null:{spec}}" if reference else _written(row, spec)
            for row, reference in zip(values[0].tolist(), is_reference[0], strict=True)
        ]
        numbers = ax.secondary_yaxis("right")
        numbers.set_ticks(range(len(names)), texts)
        numbers.tick_params(length=0, pad=9)
        numbers.spines[:].set_visible(False)
    return ax


def _with_references(names: list[str], terms: list[Term]) -> list[str]:
    """Put each factor's reference level over the first of its levels."""
    rows: list[str] = []
    for name in names:
        references = [term.reference for term in terms if term.reference and name in term.names]
        rows += [*references, name]
    return list(dict.fromkeys(rows))


def _fitted(model: Any) -> InferenceMixin:
    if not isinstance(inner := inner_model(model), InferenceMixin):
        raise ValueError(f"Pass a fitted qrlearn estimator, or a dict of them, not {brief(model)}.")
    check_is_fitted(inner)
    return inner


def _rows(model: InferenceMixin, names: list[str], level: float, method: str | None) -> Array:
    """Return the estimate and ends for each name; NaN where it is aliased or absent."""
    estimates = model.params_.mask(ModelView(model).aliased)
    table = estimates.to_frame().assign(lower=np.nan, upper=np.nan)
    if ModelView(model).has_intervals or method is not None:
        table[["lower", "upper"]] = model.confidence_interval(level, method)
    return table.reindex(names).to_numpy()


def _draw_intervals(
    ax: Any, place: Array, rows: Array, limits: tuple[float, float], style: Any, label: str
) -> Any:
    (estimate, lower, upper), (low, high), color = rows.T, limits, style["color"]
    ax.hlines(place, np.clip(lower, low, high), np.clip(upper, low, high), color=color)
    (marks,) = ax.plot(estimate, place, label=label, **style)
    for edge, marker, beyond in [(low, "<", lower < low), (high, ">", upper > high)]:
        if beyond.any():
            ax.plot([edge] * beyond.sum(), place[beyond], marker, color=color, clip_on=False)
    return marks


def _decimals(rows: Array, null: float | None) -> int:
    """Return the decimals of all rows: enough to show the shortest interval's width."""
    with np.errstate(invalid="ignore"):
        width = rows[:, 2] - rows[:, 1]
    shortest = width[width > 0].min(initial=1.0)
    decimals = int(np.clip(np.ceil(np.log10(_STEPS / shortest)), _FEWEST_DECIMALS, _MOST_DECIMALS))
    # One more, if an end would be rounded on to the null and hide on which side of it it lies.
    return decimals + (
        null is not None and bool((abs(rows[:, 1:] - null) < 10.0**-decimals / 2).any())
    )


def _written(row: list[float], spec: str) -> str:
    if np.isnan(row[0]):
        return ""
    estimate, lower, upper = (f"{value:{spec if abs(value) < 1e5 else '.3g'}}" for value in row)
    text = estimate if np.isnan(row[1]) else f"{estimate} ({lower}, {upper})"
    return text.replace("inf", "∞").replace("-", "−")
