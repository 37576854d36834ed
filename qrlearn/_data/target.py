"""The survival target: building it, and reading the forms in which people have it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from qrlearn._data.vectors import (
    DATES,
    DURATIONS,
    NUMERIC,
    as_floats,
    as_pandas,
    as_series,
    check_length,
    kind_of,
    read_numbers,
    spelling,
)
from qrlearn._utils import Array, counted, listing, warn

ROUNDING = 1e-11  # times this close, relative to their size, differ by arithmetic alone
_DAY = 86400.0
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY}
_SECONDS |= {"month": 365.25 * _DAY / 12, "year": 365.25 * _DAY}
_SHORT_UNITS = {"s": "second", "min": "minute", "h": "hour", "D": "day", "d": "day"}
_SHORT_UNITS |= {"W": "week", "Y": "year", "y": "year"}
_TIME_NAMES = ("time", "duration")
_MOST_CODES = 20  # more kinds of event than this are probably times
_SWAPPED = "Are time and event swapped? The order is make_target(time, event)."


def make_target(
    time: Any,
    event: Any = None,
    *,
    entry: Any = None,
    censored: Any = None,
    causes: Sequence[Any] | None = None,
    unit: str | None = None,
) -> Array:
    """Build the ``y`` that every estimator takes.

    Parameters
    ----------
    time : array-like of shape (n_samples,)
        Time of the event or of censoring: numbers, or timedeltas with ``unit``.
    event : array-like of shape (n_samples,), optional
        Booleans, 0/1, or 0 for censored and 1..K for competing causes. Any other coding needs
        ``censored`` or ``causes``. Without it nothing is censored.
    entry : array-like of shape (n_samples,), optional
        When each row came under observation, on the same clock as ``time``.
    censored : label or list of labels, optional
        The label of ``event`` that means censored.
    causes : list, optional
        The labels that become causes 1..K, in order. A nested list joins labels in one cause.
    unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, optional
        The unit in which to count timedeltas. A year has 365.25 days and 12 equal months.

    Returns
    -------
    numpy.ndarray
        A structured array with the fields ``event``, ``time`` and, if given, ``entry``. With
        one kind of event, ``event`` is boolean, as scikit-survival expects.

    Examples
    --------
    >>> from qrlearn import make_target
    >>> make_target([5, 8], ["dead", "alive"], censored="alive").tolist()
    [(True, 5.0), (False, 8.0)]
    """
    return _assemble(time, event, entry, censored=censored, causes=causes, unit=unit)


def read_target(y: Any, *, coded: bool = False) -> Array:
    """Return any accepted form of `y` as a checked copy in the form of `make_target`.

    With `coded`, events 1/2 without a 0 are two causes: a fold may happen to hold no censoring.
    """
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Call fit(X, y), "
            "with X=None if there are no covariates."
        )
    y = as_pandas(y)
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields:
        if len(fields) == 2 and fields[0] not in _TIME_NAMES and fields[1] != "event":
            return _assemble(y[fields[1]], y[fields[0]], None, coded=True)
        return _from_columns(y, list(fields), coded=True)
    if isinstance(y, Mapping | pd.DataFrame):
        names = list(y)
        if len(names) > 1 or isinstance(y, Mapping):
            return _from_columns(y, names, coded=coded)
    if isinstance(y, pd.Series | np.ma.MaskedArray) and y.ndim == 1:
        return _assemble(y, None, None)
    y = np.asarray(y)
    if y.ndim == 2 and y.shape[1] == 1:
        warn(
            "A column-vector y was passed when a 1d array was expected. It is read as uncensored "
            "times; pass shape (n_samples,) instead.",
            DataConversionWarning,
        )
        y = y[:, 0]
    if y.ndim != 1:
        raise ValueError(
            f"y has shape {y.shape}, so it is unclear which part is the time and which the event. "
            "Build it with make_target(time, event)."
        )
    return _assemble(y, None, None)


def _from_columns(y: Any, names: list[Any], *, coded: bool) -> Array:
    times = [name for name in _TIME_NAMES if name in names]
    if len(times) != 1 or "event" not in names:
        raise ValueError(
            f"y needs the columns 'event' and one of 'time' or 'duration', but it has "
            f"{listing(names)}. Rename them, or build y with make_target(time, event)."
        )
    if unused := [name for name in names if name not in ("event", "entry", *times)]:
        warn(f"The columns {listing(unused)} of y are not used. Late entry must be named 'entry'.")
    return _assemble(y[times[0]], y["event"], y["entry"] if "entry" in names else None, coded=coded)


def _assemble(
    time: Any,
    event: Any,
    entry: Any,
    *,
    censored: Any = None,
    causes: Any = None,
    unit: str | None = None,
    coded: bool = False,
) -> Array:
    times = _read_times(time, "time", unit)
    if event is None:
        if censored is not None or causes is not None:
            raise ValueError("censored= and causes= describe the labels of event: pass event too.")
        events: Array = np.ones(len(times), dtype=bool)
    else:
        labels = as_series(event, "event")
        check_length("event", len(labels), len(times), "time")
        if missing := labels.isna().sum():
            raise ValueError(f"event is missing (NaN) in {counted(missing)}. Drop those rows.")
        if censored is None and causes is None:
            events = _read_codes(labels, times, coded)
        else:
            events = _code_labels(labels, censored, causes)
    columns = {"event": events, "time": times}
    if entry is not None:
        columns["entry"] = _read_times(entry, "entry", unit)
        check_length("entry", len(columns["entry"]), len(times), "time")
        if late := np.count_nonzero(columns["entry"] > times * (1 + ROUNDING)):
            raise ValueError(
                f"entry is after time in {counted(late)}. Both are on one clock: if time counts "
                "from entry, pass entry + time; otherwise correct or drop those rows."
            )
        columns["entry"] = np.minimum(columns["entry"], times)
    target = np.empty(len(times), dtype=[(name, part.dtype) for name, part in columns.items()])
    for name, part in columns.items():
        target[name] = part
    return target


def _read_times(values: Any, name: str, unit: str | None) -> Array:
    series = as_series(values, name)
    kind = kind_of(series)
    if kind in DATES:
        raise ValueError(
            f"{name} holds dates. Subtract each row's start date, and pass the differences to "
            "make_target with unit='days' or unit='years'."
        )
    if kind == "boolean":
        raise ValueError(f"{name} holds booleans. {_SWAPPED}")
    if kind in DURATIONS:
        word = str(unit)
        seconds = _SECONDS.get(_SHORT_UNITS.get(word, word.lower().removesuffix("s")))
        if seconds is None:
            raise ValueError(
                f"{name} holds timedeltas, so make_target needs unit= to count them in: one of "
                f"{listing(key + 's' for key in _SECONDS)}, not {unit!r}."
            )
        series = pd.Series(as_floats(pd.to_timedelta(series).dt.total_seconds()) / seconds)
    return read_numbers(series, name)


def _read_codes(labels: pd.Series, times: Array, coded: bool) -> Array:
    """Read events that need no legend: booleans, or 0 for censored and 1..K."""
    if kind_of(labels) == "categorical":
        labels = labels.astype(object)
    kind = kind_of(labels)
    if kind == "boolean":
        return labels.to_numpy(dtype=bool)
    if kind not in NUMERIC:
        raise ValueError(
            f"event holds the labels {listing(labels.unique())}. Say what they mean with "
            "make_target(time, event, censored=..., causes=[...])."
        )
    codes = as_floats(labels)
    found = np.sort(pd.unique(codes))
    if np.isin(found, (0, 1)).all():
        return codes == 1
    if found[0] < 0 or found[-1] > _MOST_CODES or (found != np.round(found)).any():
        raise ValueError(
            f"event holds {listing(found, 4)}, not 0 for censored and 1..K for events. {_SWAPPED} "
            "For another coding pass censored= and causes=."
        )
    if not coded and np.isin(times, np.arange(found[-1])).all():
        values = np.unique(times).astype(int)
        if values[-1] <= 1 or len(values) < len(found):
            raise ValueError(
                f"time holds only {listing(values)}, and event holds {listing(found.astype(int))}. "
                f"{_SWAPPED} If they are not, list the events in causes=."
            )
    if found[0] != 0 and not coded:
        raise ValueError(
            f"event holds {listing(found.astype(int))} and no 0. If 1 means censored, as in R, use "
            "make_target(time, event, censored=1); if these are causes, pass causes=[1, 2]."
        )
    return codes.astype(np.int64)


def _code_labels(labels: pd.Series, censored: Any, causes: Any) -> Array:
    """Turn labels into 0 for censored and 1..K, by the user's legend."""
    positions, uniques = pd.factorize(labels, sort=True)
    found = uniques.tolist()
    no_event = [] if censored is None else _as_list(censored)
    if causes is None:
        causes = _implied_causes(found, no_event)
    groups = [_as_list(cause) for cause in _as_list(causes)]
    named = no_event + [label for group in groups for label in group]
    if len(set(named)) < len(named):
        raise ValueError(f"censored= and causes= name a label twice: {listing(named)}.")
    unnamed = [label for label in found if label not in named]
    absent = [label for label in named if label not in found]
    if unnamed and (no_event or absent or len(unnamed) > 1):
        raise ValueError(
            f"event holds {listing(unnamed)}, which neither censored= nor causes= names. "
            "Name every label in one of them."
        )
    code = {label: number for number, group in enumerate(groups, 1) for label in group}
    codes = np.array([code.get(label, 0) for label in found], dtype=np.int64)[positions]
    return codes if len(groups) > 1 else codes == 1


def _implied_causes(found: list[Any], no_event: list[Any]) -> list[Any]:
    """Order the labels that do not mean censored, where that takes no guess."""
    causes = [label for label in found if label not in no_event]
    spellings = {spelling(label) for label in no_event}
    alike = [label for label in causes if spelling(label) in spellings]
    is_text = {isinstance(label, str) for label in no_event}
    if alike or (found and not any(isinstance(label, str) in is_text for label in found)):
        raise ValueError(
            f"censored= names {listing(no_event)}, but event holds {listing(alike or found)}. "
            "Give each label exactly as the data have it; a list names several."
        )
    if len(causes) > _MOST_CODES:
        raise ValueError(f"event holds {len(found):,} different values. {_SWAPPED}")
    if len(causes) > 1 and kind_of(pd.Series(causes)) not in NUMERIC:
        raise ValueError(
            f"Beside the censored {listing(no_event)}, event holds {listing(causes)}. Pass "
            "causes=[...] to put them in order, or causes=[[...]] to count them as one event."
        )
    numbers = range(1, _MOST_CODES + 1)
    if len(causes) > 1 and no_event == [0] and all(label in numbers for label in causes):
        return list(numbers[: int(max(causes))])  # causes keep their numbers, as without censored=
    return sorted(causes)


def _as_list(labels: Any) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]
