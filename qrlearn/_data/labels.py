"""The labels of groups and levels, and the slips that people make in them."""

import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.vectors import as_series, check_length
from qrlearn._utils import Array, counted, listing
from qrlearn._warnings import warn

_MISSING_MARKS = {"na", "n/a", "#n/a", "nan", "null", "<na>", ".", "?"}


def read_labels(values: Any, name: str, n_rows: int) -> tuple[Array, list[Any]]:
    """Return each row's group number and the sorted labels (a categorical keeps its order)."""
    series = as_series(values, name)
    check_length(name, len(series), n_rows)
    codes, uniques = pd.factorize(series, sort=True)
    labels = uniques.tolist()
    blank = [-1, *(code for code, label in enumerate(labels) if is_blank(label))]
    if missing := np.isin(codes, blank).sum():
        raise ValueError(f"{name} is missing in {counted(missing)}. Drop or label those rows.")
    check_spellings(labels, name)
    return codes, labels


def is_blank(label: Any) -> bool:
    """Tell whether a label is text that stands for an empty cell."""
    return isinstance(label, str) and not label.strip()


def spelling(label: Any) -> str:
    """Return a label without its type, encoding, capitals and surrounding spaces."""
    return unicodedata.normalize("NFKC", str(label)).strip().casefold().removesuffix(".0")


def spelled_alike(labels: list[Any]) -> list[Any]:
    """Return the labels that differ from another only in capitals, spaces or encoding."""
    counts = Counter(spelling(label) for label in labels)
    return [label for label in labels if counts[spelling(label)] > 1]


def check_lone_levels(codes: Array, weight: Array, labels: list[Any], name: str) -> None:
    """Warn of levels that one subject alone has, as a slip of the keyboard would."""
    rows, total = (np.bincount(codes, counts, len(labels)) for counts in (None, weight))
    lone = (rows == 1) & ((total == 1) | (total % 1 > 0))  # a whole weight counts subjects
    if lone.any() and len(codes) > 1:
        warn(
            f"{name} has only one row with {listing(labels[k] for k in np.flatnonzero(lone))}, so "
            "all that is estimated for such a level rests on that row. Correct it if it is a "
            "slip, or merge it with another level."
        )


def check_spellings(labels: list[Any], name: str) -> None:
    """Warn of labels that may be slips. They are kept: 'Aa' and 'aa' are different genotypes."""
    if alike := spelled_alike(labels):
        warn(
            f"{name} has the labels {listing(alike)}, which differ only in capitals, spaces or "
            "encoding. They are kept apart; if they mean the same, give them one spelling."
        )
    if marks := [label for label in labels if spelling(label) in _MISSING_MARKS]:
        warn(
            f"{name} has the label {listing(marks)}, which is kept as a level of its own. If it "
            "marks missing values, drop those rows or impute them; otherwise rename it."
        )
