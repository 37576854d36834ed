"""The functions that a formula can call: formulaic's, with defaults that suit prediction."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from qrlearn._data.columns import SCORING
from qrlearn._data.options import check_count
from qrlearn._utils import Array, counted, listing
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning

# These look at other rows, or work only inside formulaic's own model matrices.
_LEFT_OUT = ("lag", "hashed", "Q")


class Factor(NamedTuple):
    """What ``C`` returns: labels, and formulaic's contrasts for them if any were asked for."""

    values: pd.Categorical
    contrasts: Any


@cache
def namespace() -> dict[str, Any]:
    """Return all that a formula can name beside the columns of X.

    The caller's variables are not among it: a stored model could not find them again.
    """
    from formulaic.transforms import TRANSFORMS, stateful_transform

    ours = {
        "bs": _watched(TRANSFORMS["bs"], extrapolation="extend"),
        "ns": _watched(_natural_spline),
        # Uncentred, these bases add up to the intercept.
        **{name: _watched(TRANSFORMS[name], constraints="center") for name in ("cr", "cs", "cc")},
    }
    theirs = {name: function for name, function in TRANSFORMS.items() if name not in _LEFT_OUT}
    stateful = {name: stateful_transform(function) for name, function in ours.items()}
    return theirs | stateful | {"C": _factor, "pd": pd, "sqrt": np.sqrt, "log1p": np.log1p}


def _factor(values: Any, contrasts: Any = None, *, levels: Any = None) -> Factor:
    labels = pd.Categorical(values)
    if labels.categories.dtype.kind == "f" and (labels.categories % 1 == 0).all():
        labels = labels.rename_categories([int(level) for level in labels.categories])
    if levels is not None:  # they set the order, and what they omit is no missing value
        levels = list(levels)
        if omitted := [v for v in labels.remove_unused_categories().categories if v not in levels]:
            raise ValueError(f"levels leaves out {listing(omitted)}")
        labels = labels.set_categories(levels)
    return Factor(labels, contrasts)


def _watched(spline: Callable[..., Any], **defaults: Any) -> Callable[..., Any]:
    """Give a spline other defaults, and a warning for values beyond those it was fitted to."""

    def watched(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        values = np.asarray(x, dtype=float)
        if not np.isfinite(values).all():
            raise ValueError(
                f"its argument is missing or infinite in {counted((~np.isfinite(values)).sum())}"
            )
        if "range" not in _state:
            _state["range"] = float(values.min()), float(values.max())
        low, high = _state["range"]
        if ((values < low) | (values > high)).any() and not SCORING.get():
            warn(
                f"Some rows of X lie outside the range of a spline, {low:g} to {high:g}, where "
                "the data cannot check it. Beyond that range ns is linear, and bs cubic.",
                ExtrapolationWarning,
            )
        return spline(values, *args, _state=_state, **(defaults | options))

    return watched


def _natural_spline(
    x: Array, df: int | None = None, knots: Any = None, *, _state: dict[str, Any]
) -> Array:
    """Return a natural cubic spline with the knots of R's ``ns``.

    Each column is 1 at one knot and 0 at the others, and the lowest knot has none. So a
    coefficient is the effect at its knot, against the lowest value.
    """
    if "knots" not in _state:
        if (df is None) == (knots is None):
            raise ValueError("give ns either df or knots")
        if knots is None:
            knots = np.quantile(x, np.linspace(0, 1, check_count(df, "df") + 1))
        found = np.unique(np.r_[x.min(), knots, x.max()])
        if len(found) < 2:
            raise ValueError("its argument is constant")
        if df is not None and len(found) <= df:
            warn(
                f"Tied values leave a spline with df={df} only the knots {listing(found)}. Place "
                "them yourself with knots=[...]."
            )
        _state["knots"] = found.tolist()
    knots = _state["knots"]
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    within = np.clip(x, knots[0], knots[-1])
    return spline(within) + (x - within)[:, None] * spline(within, 1)
