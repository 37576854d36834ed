"""Turning repeated visits into one row for each subject and landmark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.calls import public_call
from qrlearn._data.clusters import read_clusters
from qrlearn._data.columns import as_table
from qrlearn._data.sample import structured
from qrlearn._data.target import make_target
from qrlearn._data.times import ROUNDING, read_moments, restore_ties
from qrlearn._utils import Array, brief, counted, listing
from qrlearn._warnings import warn

_LANDMARK = "landmark"


@public_call
def make_landmarks(
    visits: Any,
    *,
    id: Any,
    time: Any,
    end: Any,
    event: Any,
    at: Any = None,
    censored: Any = None,
    causes: Sequence[Any] | None = None,
    unit: str | None = None,
) -> tuple[pd.DataFrame, Array]:
    """Build a row for each subject and landmark, with what was known by then.

    A subject has a row at a landmark if it has had a visit by then, and its ``end`` comes later.
    Any estimator fits the result at ``t0=0``, and so predicts the time left from a visit.

    Parameters
    ----------
    visits : data frame
        A row for each measurement, in any order. Several rows for one subject and time are
        merged, unless they contradict each other.
    id, time : column name
        The subject, and the time of the visit. A visit before the origin has a negative time.
    end, event : column name
        When the subject's follow-up ended, on the clock of ``time``, and how. They must not differ
        within a subject, but one of its rows is enough to give them. A visit after the end is
        left out, with a warning.
    at : float or array-like, optional
        The landmarks. By default each subject's own visits.
    censored, causes, unit : optional
        As for ``make_target``.

    Returns
    -------
    X : pandas.DataFrame
        The other columns and ``landmark``, sorted by subject and landmark. Each value is the last
        that was not missing, up to and including the landmark; if there is none, it is missing.
    y : numpy.ndarray
        The target. Its ``time`` counts from the landmark, and its ``cluster`` is the subject.

    Examples
    --------
    >>> from qrlearn import make_landmarks
    >>> visits = {"id": [1, 1, 2], "day": [0, 30, 0], "bili": [1.0, 2.5, 0.7]}
    >>> visits |= {"last": [90, 90, 20], "dead": [1, 1, 0]}
    >>> X, y = make_landmarks(visits, id="id", time="day", end="last", event="dead", at=[0, 60])
    >>> X.to_dict("list")
    {'bili': [1.0, 2.5, 0.7], 'landmark': [0.0, 60.0, 0.0]}
    >>> y.tolist()
    [(True, 90.0, 1), (True, 30.0, 1), (False, 20.0, 2)]
    """
    frame = _read_visits(visits, {"id": id, "time": time, "end": end, "event": event})
    labels, subject = np.unique(read_clusters(frame[id], len(frame), "id"), return_inverse=True)
    when = read_moments(frame[time], f"time={brief(time)}", unit)
    ends, events = (_by_subject(frame[name], subject, labels) for name in (end, event))
    ends = read_moments(ends, f"end={brief(end)}", unit)
    outcome = make_target(ends, events, censored=censored, causes=causes)

    order = np.lexsort([when, subject])
    subject, when = subject[order], when[order]
    if late := np.count_nonzero(is_late := when > ends[subject] * (1 + ROUNDING)):
        warn(
            f"Left out {counted(late, 'visit')} after the end of follow-up, of the subjects "
            f"{listing(labels[np.unique(subject[is_late])])}. Check that {brief(time)} and "
            f"{brief(end)} are on one clock."
        )
        order, subject, when = order[~is_late], subject[~is_late], when[~is_late]
    is_first = np.diff(subject, prepend=-1) != 0
    is_new = is_first | (np.diff(when, prepend=-np.inf) != 0)
    if at is None:
        rows = np.flatnonzero(np.roll(is_new, -1) & (when < ends[subject] * (1 - ROUNDING)))
        landmark = when[rows]
    else:
        rows, landmark = _at_landmarks(_read_landmarks(at, unit), when, ends[subject], is_first)
    if not len(rows):
        raise ValueError(
            "No subject is under observation at any landmark. Check that at, time and end are in "
            "one unit and on one clock."
        )

    measured = frame.drop(columns=[id, time, end, event])
    columns = {}
    for name, column in measured.items():
        known = np.flatnonzero(column.notna().to_numpy()[order])
        _check_repeats(column.iloc[order[known]], np.cumsum(is_new)[known], labels[subject[known]])
        source = np.where(is_first, np.arange(len(order)), 0)  # never reach into another subject
        source[known] = known
        columns[name] = column.array.take(order[np.maximum.accumulate(source)[rows]])
    own = subject[rows]
    y = {"event": outcome["event"][own], "time": restore_ties(ends[own] - landmark, 0.0)}
    return pd.DataFrame(columns | {_LANDMARK: landmark}), structured(y | {"cluster": labels[own]})


def _read_visits(visits: Any, roles: dict[str, Any]) -> pd.DataFrame:
    frame = as_table(visits)
    if not isinstance(frame, pd.DataFrame) or not len(frame):
        raise ValueError("visits must be a data frame with a row for each measurement.")
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise ValueError(f"visits has several columns named {repeated}. Rename or drop some.")
    for role, name in roles.items():
        if np.ndim(name) or name not in frame.columns:
            raise ValueError(
                f"{role} must name a column of visits, one of {listing(frame.columns, 30)}, not "
                f"{brief(name)}."
            )
    if len(set(roles.values())) < len(roles):
        raise ValueError(f"id, time, end and event must name four different columns: {roles}.")
    if _LANDMARK in frame.columns and _LANDMARK not in roles.values():
        raise ValueError(f"X gets a column {_LANDMARK!r}, and visits has one already. Rename it.")
    return frame


def _by_subject(column: pd.Series, subject: Array, labels: Array) -> pd.Series:
    """Return the one value that each subject has in a column."""
    codes = pd.factorize(column)[0]
    known, row = np.flatnonzero(codes >= 0), np.full(len(labels), -1)
    row[subject[known]] = known
    if (row < 0).any():
        raise ValueError(
            f"{brief(column.name)} is missing in every row of the subjects "
            f"{listing(labels[row < 0])}. A censored subject needs its status, and the time at "
            "which it was last seen."
        )
    if len(odd := np.unique(subject[known[codes[known] != codes[row[subject[known]]]]])):
        raise ValueError(
            f"{brief(column.name)} differs between the rows of {counted(len(odd), 'subject')}: "
            f"{listing(labels[odd])}. end and event describe the end of a subject's follow-up, so "
            "give all its rows the final values."
        )
    return column.iloc[row].reset_index(drop=True)


def _check_repeats(values: pd.Series, visit: Array, labels: Array) -> None:
    """Refuse two values of one measurement at one visit: the order of the rows would decide."""
    again = np.flatnonzero(np.diff(visit) == 0)
    differs = values.iloc[again].to_numpy() != values.iloc[again + 1].to_numpy()
    if differs.any():
        raise ValueError(
            f"{brief(values.name)} has different values at one time for the subjects "
            f"{listing(np.unique(labels[again[differs]]))}. Keep one of them, or their mean."
        )


def _read_landmarks(at: Any, unit: str | None) -> Array:
    landmarks = read_moments([at] if np.ndim(at) == 0 else at, "at", unit)
    if not len(landmarks) or len(np.unique(landmarks)) < len(landmarks):
        raise ValueError(f"at must list one or more landmarks, each once, not {brief(at)}.")
    return np.sort(landmarks)


def _at_landmarks(at: Array, when: Array, end: Array, is_first: Array) -> tuple[Array, Array]:
    """Return the latest visit of each subject at each landmark that it outlasts, and those."""
    start = at.searchsorted(when - ROUNDING * np.abs(when))
    past = at.searchsorted(end * (1 - ROUNDING))
    if unseen := np.count_nonzero(np.minimum(start, past)[is_first]):
        warn(
            f"The first visit of {counted(unseen, 'subject')} comes after a landmark. Nothing was "
            "known of them then, so they have rows only from that visit on."
        )
    stop = np.where(np.roll(is_first, -1), past, np.minimum(np.roll(start, -1), past))
    n_rows = np.maximum(stop - start, 0)
    rows = np.repeat(np.arange(len(when)), n_rows)
    return rows, at[np.arange(len(rows)) - (np.cumsum(n_rows) - n_rows - start)[rows]]
