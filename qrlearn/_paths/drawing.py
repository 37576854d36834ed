"""Drawing curves with their pointwise intervals and bands."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._axes import (
    COLORS,
    draw_legend,
    frame_limits,
    get_axes,
    legend_above,
    set_labels,
    use_ratio_scale,
    with_unit,
)
from qrlearn._data.options import check_choice
from qrlearn._utils import Array

COLUMNS = ["estimate", "lower", "upper", "band_lower", "band_upper"]
_LINES = ["-", "--", ":", "-."]


def residual_life_label(quantiles: Array, unit: str | None, cause: int | None) -> str:
    """Name what is estimated, for an axis."""
    label = "Residual life"
    if len(quantiles) == 1:
        name = "Median" if quantiles[0] == 0.5 else f"{quantiles[0]:g}-quantile"
        label = f"{'Mean' if np.isnan(quantiles[0]) else name} residual life"
    return with_unit(f"{label}, cause {cause}" if cause else label, unit)


def panels(axes: Any, count: int) -> list[Any]:
    """Return the caller's axes, or those of a new figure with up to three in a row."""
    if axes is not None:
        if np.size(axes) < count:
            raise ValueError(f"ax must be one Axes, or at least {count}: one for each parameter.")
        return list(np.ravel(axes)[:count])
    import matplotlib.pyplot as plt

    n_columns = 2 if count == 4 else min(count, 3)
    n_rows = math.ceil(count / n_columns)
    figure = plt.figure(figsize=(3.4 * n_columns, 2.7 * n_rows + 0.4), layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def draw_paths(
    ax: Any,
    frames: Sequence[tuple[str, pd.DataFrame]],
    against: str | None,
    level: float,
    unit: str | None,
    ylabel: str,
    *,
    null: float | None = None,
    log: bool = False,
    floor: float | None = None,
    legend: bool = True,
    shared_legend: bool = False,
) -> Any:
    """Draw named tables of a path. An open end runs off the edge; a missing cell is marked."""
    if against is None:
        against = "t0" if frames[0][1]["t0"].nunique() > 1 else "quantile"
        against = against if frames[0][1][against].notna().all() else "t0"
    curves = _curves(frames, check_choice(against, "against", ("t0", "quantile")))
    ax = get_axes(ax)
    values = np.vstack([frame[COLUMNS].to_numpy() for _, frame, _ in curves])
    low, high = _limits(values, null, log)
    low = low if floor is None else floor
    if log:
        use_ratio_scale(ax, "y", low, high)
    if null is not None:
        ax.axhline(null, color="0.4", linewidth=0.8, zorder=1)
    keys: list[tuple[str, Any]] = []
    for place, (name, frame, style) in enumerate(curves):
        x, color, estimate = frame[against].to_numpy(), style["color"], frame["estimate"]
        # A quantile that is never reached still has a lower end.
        ends = frame[COLUMNS[1:]].where(estimate.notna(), axis=0).to_numpy().T
        finite = estimate.where(frame["identified"])
        keys.append((name, ax.plot(x, finite, marker="o", markersize=3.5, **style)[0]))
        _shade(ax, x, ends[2:], low, high, color, 0.15)
        if len(curves) == 1:
            _shade(ax, x, ends[:2], low, high, color, 0.22)
        aside = 6 * (place - (len(curves) - 1) / 2)
        _mark(ax, x[ends[3] > high], 1.0, aside, "^", color)
        _mark(ax, x[ends[2] < low], 0.0, aside, "v", color)
        _mark(ax, x[~frame["identified"].to_numpy()], 0.0, aside, "x", color)
    xlabel = with_unit("Time already survived, t₀", unit) if against == "t0" else "Quantile"
    set_labels(ax, xlabel, ylabel)
    ax.set_ylim(low, high)
    along = frames[0][1][against]
    ax.update_datalim([(along.min(), low), (along.max(), low)])  # with the unidentified cells
    ax.autoscale_view(scaley=False)
    if legend:
        _legend(ax, keys, values, (low, high), level, shared_legend)
    return ax


def _limits(values: Array, null: float | None, log: bool) -> tuple[float, float]:
    """Frame every estimate, but let no very wide interval flatten the rest."""
    with np.errstate(divide="ignore", invalid="ignore"):
        width = np.diff(np.log(values[:, 1:3]) if log else values[:, 1:3]).ravel()
    bounded = width[np.isfinite(width)]
    usual = width <= 4 * (np.median(bounded) if len(bounded) else 0.0)
    half_open = values[np.isinf(width), 1:3].ravel()
    main = np.r_[values[:, 0], values[usual, 1:3].ravel(), half_open]
    # An open end needs room to show that it is open.
    room = values[:, 1:]
    if np.isposinf(room).any():
        room = np.append(room, 1.2 * main[np.isfinite(main)].max(initial=0.0))
    return frame_limits(main, room, null, log)


def _curves(
    frames: Sequence[tuple[str, pd.DataFrame]], against: str
) -> list[tuple[str, pd.DataFrame, dict[str, str]]]:
    """Split each table by the other axis. Colour tells the tables apart, if there are several."""
    other, curves = "quantile" if against == "t0" else "t0", []
    for j, (name, frame) in enumerate(frames):
        parts = list(frame.groupby(frame[other].fillna(0.0)))  # a mean has no quantile
        for k, (value, part) in enumerate(parts):
            which = f"Quantile {value:g}" if other == "quantile" else f"t₀ = {value:g}"
            names = [name] * (len(frames) > 1) + [which] * (len(parts) > 1)
            color, line = (j, k + j // len(COLORS)) if len(frames) > 1 else (k, k // len(COLORS))
            style = {"color": COLORS[color % len(COLORS)], "linestyle": _LINES[line % len(_LINES)]}
            curves.append((", ".join(names) or "Estimate", part, style))
    return curves


def _shade(
    ax: Any, x: Array, ends: Array, low: float, high: float, color: str, alpha: float
) -> None:
    bottom = np.where(np.isneginf(ends[0]) | ((ends[0] == 0) & (low > 0)), low, ends[0])
    bottom = np.minimum(bottom, high)
    top = np.where(np.isposinf(ends[1]), high, ends[1])
    ax.fill_between(x, bottom, top, color=color, alpha=alpha, linewidth=0)
    known = np.r_[False, ~np.isnan(top), False]
    alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a single cell has no area to fill
    ax.vlines(x[alone], bottom[alone], top[alone], color=color, alpha=1.5 * alpha, linewidth=6)


def _mark(ax: Any, x: Array, edge: float, aside: float, marker: str, color: str) -> None:
    """Put marks on the lower (0) or upper (1) edge, `aside` points along so that all show."""
    from matplotlib.transforms import offset_copy

    if len(x):
        shifted = offset_copy(ax.get_xaxis_transform(), ax.figure, x=aside, units="points")
        style = {"color": color, "markersize": 5, "clip_on": False, "zorder": 3}
        ax.plot(x, np.full(len(x), edge), marker, transform=shifted, **style)


def _legend(
    ax: Any,
    keys: list[tuple[str, Any]],
    values: Array,
    limits: tuple[float, float],
    level: float,
    shared: bool,
) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    alone, known = len(keys) == 1, np.isfinite(values[:, 0])
    color = COLORS[0] if alone else "0.3"
    if alone:
        keys.append((f"{100 * level:g}% pointwise", Patch(color=color, alpha=0.34, linewidth=0)))
    keys.append((f"{100 * level:g}% simultaneous", Patch(color=color, alpha=0.15, linewidth=0)))
    ends = values[~np.isnan(values[:, 0]), 3:]
    outside = ends[(ends < limits[0]) | (ends > limits[1])]
    is_open = (np.isinf(outside) | (outside == 0)).all()
    for name, marker, needed in [
        ("Open end" if is_open else "End off the scale", "^", len(outside)),
        ("Not identified", "x", not known.all()),
    ]:
        if needed:
            keys.append((name, Line2D([], [], color=color, marker=marker, markersize=5, ls="")))
    if shared:
        draw_legend(ax.figure, keys, loc="outside upper center", fontsize="small", ncols=5)
    else:
        legend_above(ax, keys)
