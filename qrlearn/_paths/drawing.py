"""Drawing paths: their panels, their curves and the numbers at risk."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qrlearn._axes import (
    draw_curves,
    draw_legend,
    get_axes,
    group_style,
    legend_above,
    set_labels,
    width_in_inches,
    with_unit,
    write_below,
)
from qrlearn._data.options import check_choice
from qrlearn._utils import Array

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
