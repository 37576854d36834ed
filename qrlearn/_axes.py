"""What all plots share. matplotlib is imported only when something is drawn."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._utils import Array

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS = "osDPXhp"  # for print in grey; triangles are kept for what runs off the scale
_LINES = ["-", "--", ":", "-."]
MOST_CURVES = 12  # a plot cannot tell more apart
_LETTERS_AN_INCH, _LETTERS_A_KEY = 16, 7  # in a legend's small type
_ROW = 11  # points from one line of that type to the next
COLUMNS = ["estimate", "lower", "upper", "band_lower", "band_upper"]
_POINTWISE_OPACITY = 0.22
_MOST_MARKERS = 25  # on one curve; more would merge into a thick line
_MOST_TICKS = 200  # in a rug; more would merge
AS_WRITTEN = {"parse_math": False}
"""The properties of any text that holds the user's words, in which $ starts no formula."""


def get_axes(ax: Any) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def group_style(number: int, variant: int = 0) -> dict[str, str]:
    """Return the look of a group in every plot. A `variant` is another curve of that group."""
    turn, place = divmod(number, len(COLORS))
    line = _LINES[(variant + turn) % len(_LINES)]
    return {"color": COLORS[place], "marker": _MARKERS[place], "linestyle": line}


def group_numbers(values: Any, labels: Sequence[Any]) -> list[int]:
    """Number the groups for `group_style`. In a categorical, an absent group keeps its number."""
    categories = list(getattr(getattr(values, "dtype", None), "categories", labels))
    order = categories if len(categories) <= MOST_CURVES else list(labels)
    return [order.index(label) for label in labels]


def width_in_inches(ax: Any) -> float:
    """Return the width of the axes, before any layout has moved them."""
    return ax.bbox.width / ax.figure.dpi


def write_below(
    ax: Any, text: str, x: float, system: str, row: int = 0, aside: float = 0.0, **style: Any
) -> None:
    """Write small type under the x label: at `x` in a coordinate system, and `aside` points on."""
    place = {"xycoords": (system, ax.xaxis.label), "textcoords": "offset points"}
    style |= {"va": "top", "fontsize": "small", "annotation_clip": False, **AS_WRITTEN}
    ax.annotate(text, (x, 0), (aside, -4 - _ROW * row), **place, **style)


def with_unit(label: str, unit: str | None) -> str:
    """Add the unit of time to an axis label."""
    return f"{label} ({unit})" if unit else label


def set_labels(ax: Any, x: Any = None, y: Any = None) -> None:
    """Label the axes, with the text as it is written."""
    for axis, label in [(ax.xaxis, x), (ax.yaxis, y)]:
        if label is not None:
            axis.set_label_text(label, **AS_WRITTEN)


def draw_legend(parent: Any, keys: Sequence[tuple[str, Any]] | None = None, **style: Any) -> None:
    """Give axes or a figure a legend of labels and their artists, with the text as it is written.

    By default it has the axes' labelled artists.
    """
    if keys is None:
        keys = list(zip(*parent.get_legend_handles_labels()[::-1], strict=True))
    # matplotlib leaves out a label that starts with _, so the labels go in afterwards.
    legend = parent.legend(
        [artist for _, artist in keys], ["-"] * len(keys), frameon=False, **style
    )
    for text, (label, _) in zip(legend.get_texts(), keys, strict=True):
        text.set(text=label, **AS_WRITTEN)


def legend_above(ax: Any, keys: Sequence[tuple[str, Any]] | None = None, lost: float = 0.0) -> None:
    """Put the legend over the axes, where it hides no data. The layout may take `lost` inches."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1.02), "borderaxespad": 0}
    labels = ax.get_legend_handles_labels()[1] if keys is None else [label for label, _ in keys]
    room = (width_in_inches(ax) - lost) * _LETTERS_AN_INCH
    n_columns = next((n for n in range(len(labels), 1, -1) if _legend_width(labels, n) <= room), 1)
    draw_legend(ax, keys, fontsize="small", columnspacing=1.2, ncols=n_columns, **place)


def _legend_width(labels: Sequence[str], n_columns: int) -> int:
    """Count the letters across a legend, which matplotlib fills column by column."""
    columns = np.array_split([len(label) for label in labels], n_columns)
    return sum(column.max() + _LETTERS_A_KEY for column in columns)


def frame_limits(main: Array, extra: Array, null: float | None, log: bool) -> tuple[float, float]:
    """Return axis limits that hold the finite `main` values, and `extra` unless it is far out."""
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = np.r_[main.ravel(), np.nan if null is None else null], extra.ravel()
        main, extra = (np.log(part) if log else part for part in parts)
    main, extra = main[np.isfinite(main)], extra[np.isfinite(extra)]
    low, high = (main.min(), main.max()) if len(main) else (0.0, 1.0)
    span = high - low or abs(high) or 1.0
    low = max(extra.min(initial=low), low - span / 2) - 0.06 * span
    high = min(extra.max(initial=high), high + span / 2) + 0.06 * span
    return tuple(np.exp(np.clip([low, high], -200, 200))) if log else (low, high)


def use_ratio_scale(ax: Any, axis: str, low: float, high: float) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers that suit this range."""
    from matplotlib import ticker

    ax.set(**{f"{axis}scale": "log"})
    scale = getattr(ax, f"{axis}axis")
    if high < 2.5 * low:
        scale.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        steps = (1, 1.5, 2, 3, 5, 7) if high < 20 * low else (1, 2, 5) if high < 500 * low else (1,)
        scale.set_major_locator(ticker.LogLocator(subs=steps, numticks=9 if steps[1:] else 5))
    scale.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    scale.set_minor_locator(ticker.NullLocator())


def draw_rug(ax: Any, observed: Array, grid: Sequence[Any] | Array) -> None:
    """Show where the rows lie, by evenly spaced ranks of them."""
    observed = np.sort(observed[(grid[0] <= observed) & (observed <= grid[-1])])
    ticks = observed[:: 1 + len(observed) // _MOST_TICKS]
    style = {"color": "0.3", "alpha": 0.35, "linewidth": 0.7}
    ax.vlines(ticks, 0, 0.025, transform=ax.get_xaxis_transform(), **style)


def pointwise_curve(x: Array, values: Array) -> pd.DataFrame:
    """Return a table for `draw_curves` against "x", from estimates and their two ends."""
    return pd.DataFrame(values, columns=COLUMNS[:3]).assign(x=x, identified=values[:, 0] < np.inf)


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
    opacity, alone = _band_opacity(len(lines)), len(lines) == 1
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


def _band_opacity(n_curves: int) -> float:
    """Return a shade that stays light where all the curves' bands overlap."""
    return min(0.15, 0.24 / n_curves)
