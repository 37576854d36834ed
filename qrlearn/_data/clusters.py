"""The labels of clusters: as a target stores them, and as numbers."""

from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.labels import is_blank, spelled_alike
from qrlearn._data.vectors import as_series, check_length
from qrlearn._utils import Array, counted, listing
from qrlearn._warnings import warn


def read_clusters(values: Any, n_rows: int, name: str = "cluster") -> Array:
    """Return the labels as numbers or text, which a structured array can hold and save.

    They are not numbered here, so that targets that were made apart can be joined.
    """
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    elif isinstance(values, list) and values and isinstance(values[0], tuple):
        values = pd.Series(values)
    series = as_series(values, name)
    check_length(name, len(series), n_rows, "time")
    codes, found = pd.factorize(series)
    labels = np.asarray(pd.Index(found.tolist(), tupleize_cols=False))
    is_text = labels.dtype.kind not in "biuf"
    blank = [code for code, label in enumerate(labels) if is_blank(label)] if is_text else []
    if missing := np.count_nonzero(np.isin(codes, [-1, *blank])):
        raise ValueError(
            f"{name} is missing in {counted(missing)}. Give a row that depends on no other a "
            "label of its own."
        )
    if is_text:
        if alike := spelled_alike(found.tolist()):
            warn(
                f"{name} has the labels {listing(alike)}, which differ only in type, capitals or "
                "spaces. They are kept apart; if they mean the same, give them one spelling."
            )
        labels = np.array([(repr if alike else str)(label) for label in found], dtype=str)
    return labels[codes]


def cluster_numbers(target: Array) -> Array | None:
    """Number the clusters of a target in the order of their labels; None if it has none."""
    if "cluster" not in (target.dtype.names or ()):
        return None
    return np.unique(target["cluster"], return_inverse=True)[1]
