"""Reading a status column: 0 for censored and 1..K for the causes, or labels with a legend."""

import re
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.labels import spelled_alike, spelling
from qrlearn._data.vectors import NUMERIC, as_floats, kind_of, plain_label
from qrlearn._utils import Array, brief, counted, listing
from qrlearn._warnings import warn

SWAPPED = "Are time and event swapped? The order is make_target(time, event)."
INTERVALS = (
    "Interval-censored times cannot be given as time and event: time is when the event or the "
    "censoring happened, and event says which. Use make_interval_target(lower, upper)."
)
MOST_CODES = 20  # more kinds of event than this are probably times
_MEANS_CENSORED = {"0", "false", "alive", "censored"}
_CENSORING_WORD = re.compile(r".*(cnsr|censor).*|.*cens|alive|living|survived|survivor")
_NEGATIONS = {"not", "non", "no", "un"}


def read_events(labels: pd.Series, times: Array, censored: Any, causes: Any, coded: bool) -> Array:
    """Return booleans for one kind of event, or else codes. With `coded`, no 0 need occur."""
    has_legend = censored is not None or causes is not None
    if not has_legend and kind_of(labels) == "categorical":
        labels = labels.astype(object)
    if _are_upper_bounds(labels, times):
        raise ValueError(
            f"event is never below time, and holds {listing(labels.unique(), 4)}. Are these upper "
            f"bounds? {INTERVALS} Or {SWAPPED[0].lower()}{SWAPPED[1:]}"
        )
    if missing := labels.isna().sum():
        raise ValueError(
            f"event is missing (NaN) in {counted(missing)}. If that means no event so far, give "
            "them the code for censored; drop them only if their status is unknown."
        )
    if has_legend:
        return _code_labels(labels, censored, causes)
    events = _read_codes(labels, times, coded)
    if suggests_censoring(labels.name):
        flagged = np.unique(events[events > 0]).astype(int).tolist() or [1]
        warn(
            f"The name {brief(labels.name)} suggests that 1 means censored, but 1 is read as the "
            "event and 0 as censored. Say which is right with make_target(time, event, "
            f"censored={flagged if len(flagged) > 1 else flagged[0]}), or with censored=0 to keep "
            "this reading."
        )
    return events


def suggests_censoring(name: Any) -> bool:
    """Tell whether a column's name reads like a flag that is set for the censored rows."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))]
    if _NEGATIONS.intersection(words) or any(re.match("(un|non|not)cens", word) for word in words):
        return False
    return any(map(_CENSORING_WORD.fullmatch, words))


def _are_upper_bounds(labels: pd.Series, times: Array) -> bool:
    """Tell whether numbers that are no status codes all lie at or beyond their times."""
    if kind_of(labels) not in NUMERIC:
        return False
    values = as_floats(labels)
    if (values < times).any():
        return False
    found = pd.unique(values[np.isfinite(values)])
    return bool(np.isposinf(values).any() or len(found) > MOST_CODES or (found % 1).any())


def _read_codes(labels: pd.Series, times: Array, coded: bool) -> Array:
    """Read events that need no legend: booleans, or 0 for censored and 1..K."""
    kind = kind_of(labels)
    if kind == "boolean":
        return labels.to_numpy(dtype=bool)
    if kind not in NUMERIC:
        raise ValueError(
            f"event holds the labels {listing(labels.unique())}. Say what they mean with "
            f"make_target(time, event, censored=..., causes=[...]).{_slips(list(labels.unique()))}"
        )
    codes = as_floats(labels)
    found = np.sort(pd.unique(codes))
    if np.isin(found, (0, 1)).all():
        return codes == 1
    bounds = f" {INTERVALS}" if len(found) > 2 and (codes >= times).all() else ""
    if found[0] < 0 or found[-1] > MOST_CODES or (found != np.round(found)).any():
        raise ValueError(
            f"event holds {listing(found, 4)}, not 0 for censored and 1..K for events. {SWAPPED} "
            f"For another coding pass censored= and causes=.{bounds}"
        )
    found = found.astype(int)
    every_cause = f"causes={list(range(1, found[-1] + 1))}"
    if not coded and np.isin(times, np.arange(found[-1])).all():
        values = np.unique(times).astype(int)
        if values[-1] <= 1 or len(values) < len(found):
            raise ValueError(
                f"time holds only {listing(values)}, and event holds {listing(found)}. {SWAPPED} "
                f"If they are not, say which code means censored with censored=.{bounds}"
            )
    if found[0] != 0 and not coded:
        as_in_r = ", as in R" if found[0] == 1 else ""
        raise ValueError(
            f"event holds {listing(found)} and no 0. If {found[0]} means censored{as_in_r}, use "
            f"make_target(time, event, censored={found[0]}); if nobody is censored and all are "
            f"causes, pass {every_cause}.{bounds}"
        )
    return codes.astype(np.int64)


def _code_labels(labels: pd.Series, censored: Any, causes: Any) -> Array:
    """Turn labels into 0 for censored and 1..K, by the user's legend."""
    positions, uniques = pd.factorize(labels, sort=True)
    found = uniques.tolist()
    no_event = [] if censored is None else _as_list(censored)
    listed = _implied_causes(found, no_event) if causes is None else causes
    groups = [_as_list(cause) for cause in _as_list(listed)]
    named = no_event + [label for group in groups for label in group]
    if len(set(named)) < len(named):
        raise ValueError(f"censored= and causes= name a label twice: {listing(named)}.")
    unnamed = [label for label in found if label not in named]
    absent = [label for label in named if label not in found]
    if unnamed and (no_event or absent or len(unnamed) > 1):
        raise ValueError(
            f"event holds {listing(unnamed)}, which neither censored= nor causes= names. "
            f"Name every label in one of them.{_slips(found + absent)}"
        )
    code = {label: number for number, group in enumerate(groups, 1) for label in group}
    slips = _slips(found, code)
    # To name the event among two labels is to say that the other is no event.
    if unnamed and len(found) > 2 and spelling(unnamed[0]) not in _MEANS_CENSORED:
        warn(
            f"causes= does not name {listing(unnamed)}, so it is read as censored. Pass "
            f"censored={listing(unnamed)} if that is right, or else add it to causes=.{slips}"
        )
    elif slips:
        warn(f"Labels of event that look alike are given different meanings.{slips}")
    if len(groups) > 1:
        _announce_numbers(
            {k: v for k, v in code.items() if k in found}, len(groups), causes is None
        )
    codes = np.array([code.get(label, 0) for label in found], dtype=np.int64)[positions]
    return codes if len(groups) > 1 else codes == 1


def _announce_numbers(code: dict[Any, int], n_causes: int, implied: bool) -> None:
    """Warn of new numbers, unless the user chose them and no old code can be taken for one."""
    numbers = {
        label: spelling(label) for label in code if re.fullmatch(r"-?[\d.]+", spelling(label))
    }
    moved = [text for label, text in numbers.items() if text != str(code[label])]
    if moved and (implied or set(moved) & {str(k + 1) for k in range(n_causes)}):
        mapping = ", ".join(
            f"{text} becomes cause {code[label]}" for label, text in numbers.items()
        )
        warn(
            f"The codes of event get new numbers: {mapping}. An estimator's cause= takes the new "
            "number. To avoid this, code event as 0 for censored and 1..K for the causes."
        )


def _implied_causes(found: list[Any], no_event: list[Any]) -> list[Any]:
    """Order the labels that do not mean censored, where that takes no guess."""
    causes = [label for label in found if label not in no_event]
    spellings = {spelling(label) for label in no_event}
    alike = [label for label in causes if spelling(label) in spellings]
    is_text = {isinstance(label, str) for label in no_event}
    if alike or (found and not any(isinstance(label, str) in is_text for label in found)):
        raise ValueError(
            f"censored= names {listing(no_event)}, but event holds {listing(alike or found)}. "
            "Give each label exactly as the data have it, in type and in spelling; a list names "
            "several."
        )
    if len(causes) > MOST_CODES:
        raise ValueError(f"event holds {len(found):,} different values. {SWAPPED}")
    if len(causes) > 1 and kind_of(pd.Series(causes)) not in NUMERIC:
        advice = _slips(causes) or (
            " Pass causes=[...] to put them in order, or causes=[[...]] to count them as one event."
        )
        raise ValueError(
            f"Beside the censored {listing(no_event)}, event holds {listing(causes)}.{advice}"
        )
    numbers = range(1, MOST_CODES + 1)
    if len(causes) > 1 and no_event == [0] and all(label in numbers for label in causes):
        return list(numbers[: int(max(causes))])  # causes keep their numbers, as without censored=
    return sorted(causes)


def _slips(labels: list[Any], code: dict[Any, int] | None = None) -> str:
    """Return a sentence on labels that look alike, unless their `code` is the same too."""
    alike = spelled_alike(labels)
    if code is not None:
        meanings = {(spelling(label), code.get(label, 0)) for label in alike}
        alike = alike if len(meanings) > len(set(map(spelling, alike))) else []
    if not alike:
        return ""
    return (
        f" {listing(alike)} differ only in capitals, spaces or encoding: if they mean the same, "
        "give them one spelling."
    )


def _as_list(labels: Any) -> list[Any]:
    return list(map(plain_label, labels if pd.api.types.is_list_like(labels) else [labels]))
