"""The survival target: building it, and reading the forms in which people have it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from qrlearn._data.calls import public_call
from qrlearn._data.clusters import read_clusters
from qrlearn._data.events import INTERVALS, MOST_CODES, read_events, suggests_censoring
from qrlearn._data.intervals import from_bounds, intervals_refused, with_lower
from qrlearn._data.sample import LOWER, structured
from qrlearn._data.times import ROUNDING, read_times
from qrlearn._data.vectors import SAS_ZERO, as_pandas, as_series, check_length
from qrlearn._utils import Array, brief, counted, listing
from qrlearn._warnings import warn

_TIME_NAMES = ("time", "duration")
_FIELDS = {"event": "event", "status": "event", "entry": "entry", "start": "entry"}
_FIELDS |= dict.fromkeys(_TIME_NAMES, "time")
_BOUNDS = [{"lower", "upper"}, {"left", "right"}, {"lower_bound", "upper_bound"}]
_PLAIN_TARGETS = [
    np.dtype([("event", codes), ("time", float), *entry, *cluster])
    for codes in (bool, np.int64)
    for entry in ([], [("entry", float)])
    for cluster in ([], [("cluster", np.int64)])
]


@public_call
def make_target(
    time: Any,
    event: Any = None,
    *,
    entry: Any = None,
    censored: Any = None,
    causes: Sequence[Any] | None = None,
    unit: str | None = None,
    cluster: Any = None,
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
        The label of ``event`` that means censored. Without it or ``causes``, a column with a name
        such as ``CNSR`` gets a warning.
    causes : list, optional
        The labels that become causes 1..K, in order. A nested list joins labels in one cause.
        A warning announces numeric codes that get new numbers.
    unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, optional
        The unit in which to count timedeltas. A year has 365.25 days and 12 equal months.
    cluster : array-like of shape (n_samples,), optional
        Labels of any type. Rows with one label are dependent: two eyes, a litter, one subject's
        visits. Intervals then allow for that, and any weights are sampling weights. A censored row
        is continued by a row of its cluster whose ``entry`` is its ``time``: start/stop data.

    Returns
    -------
    numpy.ndarray
        A structured array with the fields ``event``, ``time`` and, if given, ``entry`` and
        ``cluster``. With one kind of event, ``event`` is boolean, as scikit-survival expects.

    Examples
    --------
    >>> from qrlearn import make_target
    >>> make_target([5, 8], ["dead", "alive"], censored="alive").tolist()
    [(True, 5.0), (False, 8.0)]
    """
    return _assemble(time, event, entry, cluster, censored=censored, causes=causes, unit=unit)


def read_target(y: Any, *, coded: bool = False, intervals: bool = False) -> Array:
    """Return any accepted form of `y` as a checked copy in the form of `make_target`.

    With `coded`, events 1/2 without a 0 are two causes: a fold may happen to hold no censoring.
    Events that are known only to lie in an interval are refused, unless the caller takes
    `intervals`. Their ``time`` is then the upper bound, and the field `LOWER` has the lower.
    """
    if _needs_no_reading(y):
        return y.copy()
    target = _read_any_form(y, coded)
    if has_intervals(target) and not intervals:
        raise intervals_refused("This function")
    return target


def has_intervals(target: Array) -> bool:
    """Tell whether a result of `read_target` holds interval-censored events."""
    return LOWER in (target.dtype.names or ())


def _needs_no_reading(y: Any) -> bool:
    """Tell whether `y` is as `make_target` left it. Every fit and every score reads one again."""
    if type(y) is not np.ndarray or y.ndim != 1 or y.dtype not in _PLAIN_TARGETS or not len(y):
        return False
    event, time = y["event"], y["time"]
    entry = y["entry"] if "entry" in y.dtype.names else 0.0
    in_order = (entry >= 0) & (entry <= time) & (time < np.inf)
    are_codes = event.dtype == bool or (event.min() >= 0 and 1 < event.max() <= MOST_CODES)
    return bool(are_codes and (in_order & (entry != SAS_ZERO) & (time != SAS_ZERO)).all())


def _read_any_form(y: Any, coded: bool) -> Array:
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Call fit(X, y), "
            "with X=None if there are no covariates."
        )
    y = as_pandas(y)
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields:
        return _from_fields(y, list(fields))
    if isinstance(y, Mapping | pd.DataFrame):
        names = list(y)
        if len(names) > 1 or isinstance(y, Mapping):
            target = _from_columns(y, names, coded=coded)
            return _with_doubt_of_codes(target) if coded else target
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


def _from_fields(y: Array, names: list[str]) -> Array:
    """Read a structured array: by name, or as scikit-survival does where no name says otherwise."""
    roles = [_FIELDS.get(name.lower()) for name in names]
    if len(names) != 2 or _are_bounds(names):
        target = _from_columns(y, names, coded=True)
    elif roles == ["time", "event"] or (roles[0] in (None, "event") and roles[1] in (None, "time")):
        event, time = names[::-1] if roles[0] == "time" else names
        target = _assemble(y[time], as_series(y[event], "event").rename(event), None, coded=True)
    else:
        raise _unclear_columns(names)
    return target if names[:2] == ["event", "time"] else _with_doubt_of_codes(target)


def _with_doubt_of_codes(target: Array) -> Array:
    """Warn of codes that may be R's, in a target that `make_target` has not vouched for."""
    if target["event"].dtype != bool and target["event"].all():
        warn(
            "The events of y hold no 0, so each code is read as a cause and nobody as censored. "
            "If one of them means censored, build y with make_target(time, event, censored=...)."
        )
    return target


def _are_bounds(names: list[Any]) -> bool:
    return any(pair <= {str(name).lower() for name in names} for pair in _BOUNDS)


def _unclear_columns(names: list[Any]) -> ValueError:
    advice = "Rename them, or build y with make_target(time, event)."
    if flags := [name for name in names if suggests_censoring(name)]:
        advice = (
            f"Build y with make_target(time, event, censored=...), naming the value of "
            f"{brief(flags[0])} that means censored."
        )
    return ValueError(
        "y needs the columns 'event' and one of 'time' or 'duration', but it has "
        f"{listing(names)}. {INTERVALS if _are_bounds(names) else advice}"
    )


def _from_columns(y: Any, names: list[Any], *, coded: bool) -> Array:
    times = [name for name in _TIME_NAMES if name in names]
    are_bounds = "lower" in names and "upper" in names and not times
    if not are_bounds and (len(times) != 1 or "event" not in names):
        raise _unclear_columns(names)
    used = ("lower", "upper") if are_bounds else ("event", LOWER, *times)
    if unused := [name for name in names if name not in ("entry", "cluster", *used)]:
        warn(
            f"The columns {listing(unused)} of y are not used. Late entry must be named 'entry', "
            "and the labels of dependent rows 'cluster'."
        )
    entry, cluster = (y[name] if name in names else None for name in ("entry", "cluster"))
    if are_bounds:
        return from_bounds(y["lower"], y["upper"], entry, cluster)
    target = _assemble(y[times[0]], y["event"], entry, cluster, coded=coded)
    return with_lower(target, y[LOWER]) if LOWER in names else target


def _assemble(
    time: Any,
    event: Any,
    entry: Any,
    cluster: Any = None,
    *,
    censored: Any = None,
    causes: Any = None,
    unit: str | None = None,
    coded: bool = False,
) -> Array:
    times = read_times(time, "time", unit)
    if event is None:
        if censored is not None or causes is not None:
            raise ValueError("censored= and causes= describe the labels of event: pass event too.")
        events: Array = np.ones(len(times), dtype=bool)
    else:
        labels = as_series(event, "event")
        check_length("event", len(labels), len(times), "time")
        events = read_events(labels, times, censored, causes, coded)
    columns = {"event": events, "time": times}
    if entry is not None:
        columns["entry"] = read_times(entry, "entry", unit)
        check_length("entry", len(columns["entry"]), len(times), "time")
        if late := np.count_nonzero(columns["entry"] > times * (1 + ROUNDING)):
            raise ValueError(
                f"entry is after time in {counted(late)}. Both are on one clock: if time counts "
                "from entry, pass entry + time; otherwise correct or drop those rows."
            )
        columns["entry"] = np.minimum(columns["entry"], times)
    if cluster is not None:
        columns["cluster"] = read_clusters(cluster, len(times))
    return structured(columns)
