"""What all plots share. matplotlib is imported only when something is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qrlearn._utils import Array

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS = "osDPXhp"  # for print in grey; triangles are kept for what runs off the scale
_LINES = ["-", "--", ":", "-."]
MOST_CURVES = 12  # a plot cannot tell more apart
_LETTERS_AN_INCH, _LETTERS_A_KEY = 16, 7  # in a legend's small type
_ROW = 11  # points from one line of that type to the next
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


def band_opacity(n_curves: int) -> float:
    """Return a shade that stays light where all the curves' bands overlap."""
    return min(0.15, 0.24 / n_curves)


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
