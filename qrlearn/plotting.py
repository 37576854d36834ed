"""Plots of fitted models. Paths, regions, diagnostics and comparisons draw themselves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from qrlearn._axes import AS_WRITTEN, COLORS, frame_limits, get_axes, legend_above, use_ratio_scale
from qrlearn._data.calls import public_call
from qrlearn._data.routing import final_step
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._estimators.view import ModelView
from qrlearn._utils import Array, brief, listing

__all__ = ["plot_forest"]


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
    units are. An open end is an arrow, and an aliased coefficient is named as such.

    Parameters
    ----------
    models : estimator or mapping of estimators
        A fitted regression, a pipeline that ends in one, or several by name.
    params : sequence of str, optional
        The parameters to draw, from the top; by default the coefficients of ``X``.
    ratio : bool, optional
        Draw time or hazard ratios on a logarithmic axis; by default wherever the models have them.
    %(confidence_level)s
    method : str, optional
        The inference method; by default each model's first.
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
    fits = {name: _final_step(model) for name, model in given.items()}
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

    values = np.array([_rows(m, names, confidence_level, method) for m in fits.values()])
    with np.errstate(over="ignore"):
        values = np.exp(values) if ratio else values
    null = 1.0 if ratio else effects.get(names[0])
    low, high = frame_limits(values, np.empty(0), null, ratio)
    if ax is None:
        ax = get_axes(None)
        ax.figure.set_figheight(1.1 + len(names) * (0.22 + 0.14 * len(fits)))
    if ratio:
        use_ratio_scale(ax, "x", low, high)
    if null is not None:
        ax.axvline(null, color="0.4", linewidth=0.8)
    keys = []
    for k, (label, rows) in enumerate(zip(fits, values, strict=True)):
        place = np.arange(len(names)) + 0.6 * (k - (len(fits) - 1) / 2) / len(fits)
        marks = _draw_intervals(ax, place, rows, (low, high), COLORS[k % len(COLORS)], str(label))
        keys.append((str(label), marks))
    what = str(kinds.pop()).replace("_", " ").capitalize() if ratio else "Estimate"
    ax.set(xlim=(low, high), ylim=(len(names) - 0.5, -0.5))
    ax.set_xlabel(f"{what} ({100 * confidence_level:g}% interval)")
    aliased = np.isnan(values[..., 0]).all(axis=0)
    labels = [name + " (aliased)" * int(flag) for name, flag in zip(names, aliased, strict=True)]
    ax.set_yticks(range(len(names)), labels, **AS_WRITTEN)
    ax.tick_params(axis="y", length=0, pad=7)
    if isinstance(models, Mapping):
        legend_above(ax, keys)
    else:
        numbers = ax.secondary_yaxis("right")
        numbers.set_ticks(range(len(names)), _written(values[0], null))
        numbers.tick_params(length=0, pad=9)
        numbers.spines[:].set_visible(False)
    return ax


def _final_step(model: Any) -> InferenceMixin:
    model = final_step(model)
    if not isinstance(model, InferenceMixin):
        raise ValueError(f"Pass a fitted qrlearn estimator, or a dict of them, not {brief(model)}.")
    check_is_fitted(model)
    return model


def _rows(model: InferenceMixin, names: list[str], level: float, method: str | None) -> Array:
    """Return the estimate and ends for each name; NaN where it is aliased or absent."""
    estimates = model.params_.mask(ModelView(model).aliased)
    table = pd.concat([estimates, model.confidence_interval(level, method)], axis=1)
    return table.reindex(names).to_numpy()


def _draw_intervals(
    ax: Any, place: Array, rows: Array, limits: tuple[float, float], color: str, label: str
) -> Any:
    (estimate, lower, upper), (low, high) = rows.T, limits
    ax.hlines(place, np.maximum(lower, low), np.minimum(upper, high), color=color)
    (marks,) = ax.plot(estimate, place, "s", color=color, markersize=4.5, label=label)
    for edge, marker, beyond in [(low, "<", lower < low), (high, ">", upper > high)]:
        if beyond.any():
            ax.plot([edge] * beyond.sum(), place[beyond], marker, color=color, clip_on=False)
    return marks


def _written(rows: Array, null: float | None) -> list[str]:
    """Write each estimate and interval with the decimals that the interval's width calls for."""
    texts = []
    for estimate, lower, upper in rows.tolist():
        # No end may be rounded on to the null, which would hide on which side of it it lies.
        gaps = [
            upper - lower,
            *(10 * abs(end - null) for end in (lower, upper) if null is not None),
        ]
        width = min([10.0, *(gap for gap in gaps if gap > 0)])
        decimals = int(np.clip(1 - np.floor(np.log10(width)), 2, 8))
        spec = f".{decimals}f" if abs(estimate) < 1e5 else ".3g"
        text = f"{estimate:{spec}} ({lower:{spec}}, {upper:{spec}})".replace("inf", "∞")
        texts.append("" if np.isnan(estimate) else text.replace("-", "−"))
    return texts
