"""Drawing curves with their pointwise intervals and bands."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qrlearn._axes import (
    band_opacity,
    draw_legend,
    frame_limits,
    get_axes,
    group_style,
    legend_above,
    set_labels,
    use_ratio_scale,
    width_in_inches,
    with_unit,
    write_below,
)
from qrlearn._data.options import check_choice
from qrlearn._utils import Array

COLUMNS = ["estimate", "lower", "upper", "band_lower", "band_upper"]
_POINTWISE_OPACITY = 0.22
_MOST_MARKERS = 25  # on one curve; more would merge into a thick line
_INCHES_A_GROUP = 0.2  # for its numbers at risk and its share of the legend
_DIGITS_AN_INCH = 12  # in small type, with room to spare


class Curve(NamedTuple):
    """A table to draw, with its name in the legend and its number for `group_style`."""

    name: str
    frame: pd.DataFrame
    number: int


class AtRisk(NamedTuple):
    """A group's numbers at risk, indexed by t0."""

    name: str
    counts: pd.Series
    number: int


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
    curves: Sequence[Curve],
    against: str | None,
    level: float,
    unit: str | None,
    ylabel: str,
    *,
    at_risk: Sequence[AtRisk] = (),
    null: float | None = None,
    log: bool = False,
    floor: float | None = None,
    legend: bool = True,
    shared_legend: bool = False,
) -> Any:
    """Draw the tables of a path against t0 or the quantile."""
    first = curves[0].frame
    if against is None:
        against = "t0" if first["t0"].nunique() > 1 else "quantile"
        against = against if first[against].notna().all() else "t0"
    lines = _split(curves, check_choice(against, "against", ("t0", "quantile")))
    at_risk = at_risk if against == "t0" else ()
    if ax is None:
        ax = get_axes(None)
        more = _margin(at_risk), _INCHES_A_GROUP * len(at_risk)
        ax.figure.set_size_inches(ax.figure.get_size_inches() + more)
    keys = draw_curves(ax, lines, against, level, null=null, log=log, floor=floor)
    xlabel = with_unit("Time already survived, t₀", unit) if against == "t0" else "Quantile"
    set_labels(ax, xlabel, ylabel)
    if at_risk:
        _write_at_risk(ax, at_risk)
    if legend and shared_legend:
        draw_legend(ax.figure, keys, loc="outside upper center", fontsize="small", ncols=5)
    elif legend:
        legend_above(ax, keys, _margin(at_risk))
    return ax


def draw_curves(
    ax: Any,
    lines: Sequence[tuple[str, pd.DataFrame, dict[str, str]]],
    against: str,
    level: float | None,
    *,
    null: float | None = None,
    log: bool = False,
    floor: float | None = None,
    joined: bool = True,
) -> list[tuple[str, Any]]:
    """Draw named and styled tables, and return the keys of their legend.

    A table has the first three of `COLUMNS` or all five. An open end runs off the frame. A point
    without an estimate is marked at the top, and never among the values. Points that are not
    `joined` get a bar each.
    """
    values = np.vstack([frame.filter(COLUMNS).to_numpy() for _, frame, _ in lines])
    low, high = _limits(values, null, log)
    low = low if floor is None else floor
    if log:
        use_ratio_scale(ax, "y", low, high)
    if null is not None:
        ax.axhline(null, color="0.4", linewidth=0.8, zorder=1)
    opacity, alone = band_opacity(len(lines)), len(lines) == 1
    bottom, keys = 0 if log else -np.inf, []
    remarks: dict[str, str] = {}
    for place, (name, frame, style) in enumerate(lines):
        x, color, estimate = frame[against].to_numpy(), style["color"], frame["estimate"]
        # A quantile that is never reached still has a lower end.
        ends = frame.filter(COLUMNS[1:]).where(estimate.notna(), axis=0).to_numpy().T
        finite = estimate.where(frame["identified"])
        known = finite.notna().to_numpy()
        look: dict[str, Any] = style | {"markersize": 3.5}
        if not joined:
            look |= {"linestyle": "", "markersize": 5}
        elif len(x) > _MOST_MARKERS:
            look["markevery"] = _is_alone(known)  # such a point has no line to show it
        keys.append((name, ax.plot(x, finite, **look)[0]))
        if joined:
            _shade(ax, x, ends[-2:], low, high, color, opacity, outlined=not alone)
        else:
            ax.vlines(x, *np.clip(ends[-2:], low, high), color=color)
        if alone and len(ends) > 2:
            _shade(ax, x, ends[:2], low, high, color, _POINTWISE_OPACITY)
        aside = 6 * (place - (len(lines) - 1) / 2) * joined
        every = math.ceil(len(x) * len(lines) / _MOST_MARKERS) if len(x) > _MOST_MARKERS else 1
        for remark, where, edge, marker in [
            ("Open end", known & np.isposinf(ends[-1]), 1, "^"),
            ("Open end", known & (ends[-2] == bottom), 0, "v"),
            ("Off the scale", known & (high < ends[-1]) & (ends[-1] < np.inf), 1, "2"),
            ("Off the scale", known & (low > ends[-2]) & (ends[-2] > bottom), 0, "1"),
            ("Not reached", ~known & estimate.notna(), 1, "x"),
            ("No estimate", estimate.isna(), 1, "$?$"),
        ]:
            if where.any():
                _mark(ax, x[where][::every], edge, aside, marker, color)
                remarks.setdefault(remark, marker)
    ax.set_ylim(low, high)
    along = lines[0][1][against]
    ax.update_datalim([(along.min(), low), (along.max(), low)])  # with the unidentified cells
    ax.autoscale_view(scaley=False)
    color = lines[0][2]["color"] if alone else "0.3"
    shades = {"pointwise": opacity}
    if values.shape[1] == len(COLUMNS):
        shades = {"pointwise": opacity + _POINTWISE_OPACITY} if alone else {}
        shades["simultaneous"] = opacity
    if level is not None:
        keys += _interval_keys(shades if joined else None, level, color, outlined=not alone)
    return keys + _remark_keys(remarks, color)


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


def _split(curves: Sequence[Curve], against: str) -> list[tuple[str, pd.DataFrame, dict[str, str]]]:
    """Split each table by the other axis. Colour tells the tables apart, if there are several."""
    other, lines = "quantile" if against == "t0" else "t0", []
    several = len(curves) > 1
    for name, frame, number in curves:
        parts = list(frame.groupby(frame[other].fillna(0.0)))  # a mean has no quantile
        for k, (value, part) in enumerate(parts):
            which = f"Quantile {value:g}" if other == "quantile" else f"t₀ = {value:g}"
            names = [name] * several + [which] * (len(parts) > 1)
            style = group_style(number, k) if several else group_style(number + k)
            lines.append((", ".join(names) or "Estimate", part, style))
    return lines


def _shade(
    ax: Any,
    x: Array,
    ends: Array,
    low: float,
    high: float,
    color: str,
    alpha: float,
    outlined: bool = False,
) -> None:
    """Fill a band. Thin edges let the eye follow one that overlaps others."""
    from matplotlib.collections import LineCollection

    bottom = np.where(np.isneginf(ends[0]) | ((ends[0] == 0) & (low > 0)), low, ends[0])
    bottom = np.minimum(bottom, high)
    top = np.where(np.isposinf(ends[1]), high, ends[1])
    ax.fill_between(x, bottom, top, color=color, alpha=alpha, linewidth=0)
    alone = _is_alone(~np.isnan(top))  # a single cell has no area to fill
    ax.vlines(x[alone], bottom[alone], top[alone], color=color, alpha=0.3, linewidth=6)
    if outlined:
        edges = [np.column_stack([x, edge]) for edge in (bottom, top)]
        ax.add_collection(LineCollection(edges, colors=color, linewidths=0.6, alpha=0.7), False)


def _is_alone(known: Array) -> Array:
    padded = np.r_[False, known, False]
    return known & ~padded[:-2] & ~padded[2:]


def _mark(ax: Any, x: Array, edge: float, aside: float, marker: str, color: str) -> None:
    """Put marks on the lower (0) or upper (1) edge, `aside` points along so that all show."""
    from matplotlib.transforms import offset_copy

    shifted = offset_copy(ax.get_xaxis_transform(), ax.figure, x=aside, units="points")
    style = {"color": color, "markersize": 5, "clip_on": False, "zorder": 3, "linestyle": ""}
    ax.plot(x, np.full(len(x), edge), marker=marker, transform=shifted, **style)


def _interval_keys(
    shades: dict[str, float] | None, level: float, color: str, outlined: bool
) -> list[tuple[str, Any]]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if shades is None:
        bar = Line2D([], [], color=color, marker="|", markersize=10, markeredgewidth=1.5, ls="")
        return [(f"{100 * level:g}% interval", bar)]
    edge: dict[str, Any] = {"edgecolor": color, "linewidth": 0.6 * outlined}
    return [
        (f"{100 * level:g}% {kind}", Patch(facecolor=(color, alpha), **edge))
        for kind, alpha in shades.items()
    ]


def _remark_keys(remarks: dict[str, str], color: str) -> list[tuple[str, Any]]:
    from matplotlib.lines import Line2D

    return [
        (remark, Line2D([], [], color=color, marker=marker, markersize=5, linestyle=""))
        for remark, marker in remarks.items()
    ]


def _margin(groups: Sequence[AtRisk]) -> float:
    """Return the inches that the layout will take from the axes for the groups' names."""
    return max((len(group.name) for group in groups), default=0) / _DIGITS_AN_INCH


def _write_at_risk(ax: Any, groups: Sequence[AtRisk]) -> None:
    """Write a line of counts for each group under the axis, at as many times as have room."""
    times = groups[0].counts.index.to_numpy()
    texts = [[f"{count:,.0f}" for count in group.counts] for group in groups]
    widest = max(len(text) for line in texts for text in line)
    digits = _DIGITS_AN_INCH * (width_in_inches(ax) - _margin(groups))
    gap, shown = np.ptp(ax.get_xlim()) * (widest + 1) / max(digits, 1), [0]
    for k, time in enumerate(times):
        if time - times[shown[-1]] >= gap:
            shown.append(k)

    write = partial(write_below, ax)
    several = len(groups) > 1
    half_a_count = 36 * (widest + 2) / _DIGITS_AN_INCH  # in points, with a space
    margin: dict[str, Any] = {"ha": "right", "aside": -half_a_count}
    if several:
        write("At risk", times[0], "data", 0, **margin)
    for row, (group, line) in enumerate(zip(groups, texts, strict=True), several):
        color = group_style(group.number)["color"] if several else "black"
        write(group.name if several else "At risk", times[0], "data", row, color=color, **margin)
        for k in shown:
            write(line[k], times[k], "data", row, ha="center", color=color)
