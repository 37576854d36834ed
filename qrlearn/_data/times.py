"""Reading a column of times: numbers, or timedeltas with a unit."""

from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.events import SWAPPED
from qrlearn._data.vectors import (
    DATES,
    DURATIONS,
    NUMERIC,
    as_floats,
    as_series,
    kind_of,
    read_numbers,
)
from qrlearn._utils import Array, brief, counted, listing

ROUNDING = 1e-11  # times this close, relative to their size, differ by arithmetic alone
_DAY = 86400.0
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY}
_SECONDS |= {"month": 365.25 * _DAY / 12, "year": 365.25 * _DAY}
_SHORT_UNITS = {"s": "second", "min": "minute", "h": "hour", "D": "day", "d": "day"}
_SHORT_UNITS |= {"W": "week", "Y": "year", "y": "year"}
# A time is seldom missing at random, so dropping its row is the last resort.
_IF_NONE = {
    "time": "A censored row needs the time at which it was last seen: to drop such rows would "
    "bias every estimate. Drop only those of which nothing is known.",
    "entry": "A row that was observed from the start has an entry of 0. Drop only those whose "
    "entry is unknown.",
}
_NOT_EVENTS = "Both bounds are times. For a time and an event, use make_target."


def read_times(values: Any, name: str, unit: str | None) -> Array:
    """Return finite times that are not negative."""
    series, is_numeric = _as_numbers(values, name, unit)
    if is_numeric and (bad := np.count_nonzero(~np.isfinite(as_floats(series)))):
        raise ValueError(f"{name} is missing (NaN) or infinite in {counted(bad)}. {_IF_NONE[name]}")
    return read_numbers(series, name)


def read_bounds(values: Any, name: str, unit: str | None, open_end: float) -> Array:
    """Return such times, with NaN for those that are missing or at `open_end`."""
    if (missing := as_series(values, name).isna()).all():  # of no type, or of the wrong one
        return np.full(len(missing), np.nan)
    series, is_numeric = _as_numbers(values, name, unit)
    if not is_numeric:
        read_numbers(series.dropna(), name)  # raises, and quotes what is no number
    numbers = as_floats(series)
    is_open = np.isnan(numbers) | (numbers == open_end)
    return np.where(is_open, np.nan, read_numbers(np.where(is_open, 0.0, numbers), name))


def read_moments(values: Any, name: str, unit: str | None) -> Array:
    """Return the finite times of a table of visits, which may lie before the origin."""
    series = as_series(values, name)
    if kind_of(series) not in NUMERIC | DURATIONS | DATES:
        raise ValueError(f"{name} must hold numbers or timedeltas, not {listing(series[:3])}.")
    numbers = as_floats(_as_numbers(series, name, unit, "make_landmarks")[0])
    read_numbers(np.abs(numbers), name)  # raises if any is missing
    return numbers


def _as_numbers(
    values: Any, name: str, unit: str | None, maker: str = ""
) -> tuple[pd.Series, bool]:
    """Count timedeltas in the unit, and tell whether the column then holds numbers."""
    series = as_series(values, name)
    kind = kind_of(series)
    is_bound = name not in _IF_NONE
    maker = maker or ("make_interval_target" if is_bound else "make_target")
    if kind in DATES:
        raise ValueError(
            f"{name} holds dates. Subtract each row's start date, and pass the differences to "
            f"{maker} with unit='days' or unit='years'."
        )
    if kind == "boolean":
        raise ValueError(f"{name} holds booleans. {_NOT_EVENTS if is_bound else SWAPPED}")
    if kind in DURATIONS:
        word = str(unit)
        seconds = _SECONDS.get(_SHORT_UNITS.get(word, word.lower().removesuffix("s")))
        if seconds is None:
            raise ValueError(
                f"{name} holds timedeltas, so {maker} needs unit= to count them in: one of "
                f"{listing(key + 's' for key in _SECONDS)}, not {brief(unit)}."
            )
        series = pd.Series(as_floats(pd.to_timedelta(series).dt.total_seconds()) / seconds)
    return series, kind in NUMERIC | DURATIONS


def restore_ties(times: Array, t0: float) -> Array:
    """Make equal again, in place, the times that rounding has parted from each other or `t0`.

    Differences of decimal dates give 0.30000000000000004 beside 0.3. Left apart, they would put
    censorings before tied events, and count a row that ends at `t0` as a survivor.
    """
    ordered = np.sort(times)
    gap = np.diff(ordered)
    close = np.flatnonzero((gap > 0) & (gap <= ROUNDING * ordered[1:]))
    if len(close):
        lower, upper = ordered[close], ordered[close + 1]
        starts_run = np.r_[True, lower[1:] != upper[:-1]]
        smallest = lower[starts_run][np.cumsum(starts_run) - 1]
        position = pd.Index(upper).get_indexer(times)
        times[position >= 0] = smallest[position[position >= 0]]
    if 0 < t0 < np.finfo(np.float32).max.item():
        times[(np.abs(times - t0) <= ROUNDING * t0) | (times == float(np.float32(t0)))] = t0
    return times
