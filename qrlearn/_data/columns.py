"""Turning the user's `X` into a matrix of numbers, the same way at fit and at predict."""

import re
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from qrlearn._data.labels import check_lone_levels, check_spellings, is_blank
from qrlearn._data.terms import Term
from qrlearn._data.vectors import (
    DATES,
    DURATIONS,
    NUMERIC,
    SAS_ZERO,
    as_floats,
    as_pandas,
    as_series,
    check_length,
    kind_of,
    plain_label,
)
from qrlearn._utils import Array, brief, counted, listing
from qrlearn._warnings import warn

MOST_CELLS = 2**28  # 2 GiB of float64
_FEW_LEVELS = 20  # so many labels are never taken for identifiers, however few the rows
_LOOKS_NUMERIC = re.compile(r"\s*[-+\u2212]?[$€£]?[\d.,'\s]*\d[.,]?(?:[eE][-+]?\d+)?\s*%?\s*")

SCORING = ContextVar("scoring", default=False)
"""Whether rows are read for a score, which must not fail because a training fold lacks a level."""


def count_rows(X: Any) -> int:
    """Return the number of rows of anything array-like."""
    if hasattr(X, "shape") and len(X.shape):
        return X.shape[0]
    X = as_table(X) if isinstance(X, Mapping) else as_pandas(X)
    return len(X) if hasattr(X, "__len__") else len(np.atleast_1d(np.asarray(X)))


def as_table(X: Any) -> pd.DataFrame | Array:
    """Return `X` as a data frame, or as a two-dimensional numeric array."""
    X = as_pandas(X)
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, Mapping) and not sparse.issparse(X):
        columns = {name: as_series(X[name], name).array for name in X}
        for name, column in columns.items():
            first = next(iter(columns))
            check_length(f"Column {brief(name)}", len(column), len(columns[first]), brief(first))
        return as_pandas(pd.DataFrame(columns))
    if sparse.issparse(X):
        check_size(X.shape[0], X.shape[-1])
        X = X.toarray()
    if isinstance(X, np.ma.MaskedArray) or getattr(getattr(X, "dtype", None), "names", None):
        return as_pandas(pd.DataFrame(X))
    array = np.asarray(X)
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers or labels.")
    if array.ndim != 2:
        raise ValueError(
            f"X must have one row a subject and one column a covariate, but it has shape "
            f"{array.shape}. Reshape your data: frame[['age']] or array.reshape(-1, 1)."
        )
    if array.dtype.kind in "biuf":
        zeros = array.dtype == float and array == SAS_ZERO
        return np.where(zeros, 0.0, array) if np.any(zeros) else array
    return as_pandas(pd.DataFrame(np.asarray(X, dtype=object)))  # keeps a mixed list's numbers


def for_any_model(X: Any) -> Any:
    """Return `X` in a form whose rows can be picked, and which a pipeline's first step takes."""
    if sparse.issparse(X):
        return X.tocsr()
    if isinstance(X, Mapping) or (isinstance(X, np.ndarray) and X.dtype.names):
        return as_table(X)
    return as_pandas(X, keep_polars=True)


def column_names(table: pd.DataFrame | Array) -> list[str]:
    """Return a data frame's names if they are all text, and otherwise x0, x1 and so on."""
    if isinstance(table, pd.DataFrame) and all(isinstance(name, str) for name in table.columns):
        return list(table.columns)
    return [f"x{j}" for j in range(table.shape[1])]


@dataclass(frozen=True)
class ColumnCoder:
    """The columns of `X`, with the levels of those that are treatment coded."""

    columns: list[str]
    levels: list[list[Any] | None]
    keeps_missing: bool = False
    """Whether a missing value becomes NaN, in each of its coded columns, and not an error."""
    commonest: list[int] | None = None
    """The number of each column's commonest level, which stands in for unseen ones in a score."""
    labels: list[Any] | None = None
    """A data frame's own labels of its columns, where they are not text and so give no names."""

    @classmethod
    def learn(cls, table: pd.DataFrame | Array, keeps_missing: bool = False) -> "ColumnCoder":
        """Find the names, and the levels of text, categorical and boolean columns."""
        columns = column_names(table)
        if not isinstance(table, pd.DataFrame):
            return cls(columns, [None] * len(columns), keeps_missing)
        levels = [
            _levels(series, name) for series, name in zip(_series(table), columns, strict=True)
        ]
        labels = None if columns == list(table.columns) else list(table.columns)
        return cls(columns, levels, keeps_missing, labels=labels)

    def counting(self, X: Array, weight: Array, rows: Array | None = None) -> "ColumnCoder":
        """Count the levels in a fit's coded rows: note the commonest, and warn of lone ones.

        Only a formula needs `rows`, their positions in the caller's data.
        """
        commonest = [0] * len(self.columns)
        for j, (name, levels) in enumerate(zip(self.columns, self.levels, strict=True)):
            if levels is not None and len(levels) > 1:
                codes = level_numbers(X[:, self.positions(j)])
                codes, known_weight = codes[codes >= 0], weight[codes >= 0]
                check_lone_levels(codes, known_weight, levels, f"Column {name!r}")
                commonest[j] = int(np.bincount(codes, known_weight, 1).argmax())
        return replace(self, commonest=commonest)

    @property
    def names(self) -> list[str]:
        """The names of the coded columns."""
        return [name for block in self._blocks() for name in block]

    @property
    def terms(self) -> list[Term]:
        """A term for each original column."""
        return [
            Term(name, block, block, frozenset([name]), _reference(name, levels))
            for name, block, levels in zip(self.columns, self._blocks(), self.levels, strict=True)
        ]

    def given(self, X: Array, rows: Array) -> tuple[Array, "ColumnCoder"]:
        """Return X's own columns in some coded rows, with their coder. Only a formula differs."""
        return X, self

    def positions(self, column: Any) -> list[int]:
        """Return where an original column, given by name or position, lies after coding."""
        if isinstance(column, int | np.integer) and 0 <= column < len(self.columns):
            column = self.columns[column]
        if column not in self.columns:
            raise ValueError(
                f"X has no column {brief(column)}. Its columns are {listing(self.columns)}."
            )
        sizes = [len(block) for block in self._blocks()]
        index = self.columns.index(column)
        return list(range(sum(sizes[:index]), sum(sizes[: index + 1])))

    def encode(self, table: pd.DataFrame | Array) -> Array:
        """Return the coded columns. The result may share memory with `table`."""
        check_size(table.shape[0], len(self.names))
        labels = list(getattr(table, "columns", []))
        if self.labels and labels != self.labels and set(labels) == set(self.labels):
            warn(
                f"X has its columns in another order than at fit, where it had "
                f"{listing(self.labels)}. Labels that are not text are matched by position: put "
                "the columns back in that order."
            )
        if not isinstance(table, pd.DataFrame) and not any(self.levels):
            matrix = np.asarray(table, dtype=float)
            if not np.isfinite(matrix).all():
                self._refuse(np.isinf(matrix) if self.keeps_missing else ~np.isfinite(matrix))
            return matrix
        frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
        matrix = np.zeros((len(frame), len(self.names)), order="F")
        missing = np.zeros(frame.shape, dtype=bool, order="F")
        start = 0
        columns = zip(_series(frame), self.columns, self.levels, strict=True)
        for j, (series, name, levels) in enumerate(columns):
            width = max(len(levels or []) - 1, 1)
            if levels is None:
                matrix[:, start] = _numbers(series, name)
            else:
                codes = _level_codes(
                    series, name, levels, self.commonest[j] if self.commonest else 0
                )
                rows = np.flatnonzero(codes > 0)
                matrix[rows, start + codes[rows] - 1] = 1.0
                matrix[codes < 0, start : start + width] = np.nan
            first = matrix[:, start]
            missing[:, j] = np.isinf(first) if self.keeps_missing else ~np.isfinite(first)
            start += width
        self._refuse(missing)
        return matrix

    def _blocks(self) -> list[list[str]]:
        # A column with one level keeps a constant column, so that it is reported as aliased.
        return [
            [name] if levels is None else [f"{name}[{level}]" for level in levels[1:] or levels]
            for name, levels in zip(self.columns, self.levels, strict=True)
        ]

    def _refuse(self, missing: Array) -> None:
        if not missing.any():
            return
        counts = zip(self.columns, missing.sum(axis=0), strict=True)
        named = [f"{name!r} ({counted(count)})" for name, count in counts if count]
        where = ", ".join(named[:8]) + (f" and {len(named) - 8} more" if len(named) > 8 else "")
        raise ValueError(
            f"X has missing (NaN) or infinite values in {counted(missing.any(axis=1).sum())}: "
            f"{where}. Drop those rows from X and y, or impute them in a Pipeline."
        )


def _series(frame: pd.DataFrame) -> list[pd.Series]:
    return [series for _, series in frame.items()]


def _reference(name: str, levels: list[Any] | None) -> str | None:
    return f"{name}[{levels[0]}]" if levels and levels[1:] else None


def level_numbers(block: Array) -> Array:
    """Undo the treatment coding of one column: each row's level number, or -1 if it is missing."""
    return np.nan_to_num(block @ np.arange(1, block.shape[1] + 1), nan=-1).astype(np.intp)


def warn_of_stand_in(what: str, n_rows: int, stand_in: Any) -> None:
    """Say that some rows are scored as if they had another level."""
    warn(
        f"{what}, unseen at fit, in {counted(n_rows)}. For this score the commonest, "
        f"{brief(stand_in)}, stands in. Merge rare levels to avoid that."
    )


def check_size(n_rows: int, n_columns: int) -> None:
    """Refuse a design matrix that is too large, before allocating it."""
    if n_rows * n_columns > MOST_CELLS:
        raise ValueError(
            f"The design matrix would be {n_rows:,} by {n_columns:,}, over the limit of "
            f"{MOST_CELLS:,} cells (2 GiB). Drop identifier columns, or merge rare levels."
        )


def _levels(series: pd.Series, name: str) -> list[Any] | None:
    kind = kind_of(series)
    if kind in NUMERIC or series.isna().all():
        return None
    if kind == "boolean":
        return [False, True]
    if kind == "categorical":
        return _checked_levels(series.cat.remove_unused_categories().cat.categories.tolist(), name)
    if kind == "complex":
        raise ValueError(f"Complex data not supported: column {name!r} must hold real numbers.")
    if kind in DATES | DURATIONS:
        raise ValueError(
            f"Column {name!r} holds dates or timedeltas. Convert it to a number, such as the "
            "calendar year or an age in years."
        )
    values = series.to_numpy(object)[series.notna().to_numpy()]
    if kind != "string" and (odd := [v for v in values if not pd.api.types.is_scalar(v)]):
        raise TypeError(
            f"Column {name!r} holds a {type(odd[0]).__name__}, but each cell of the X argument "
            "must be a string or a number."
        )
    codes, found = pd.factorize(values)
    labels, counts = found.tolist(), np.bincount(codes)
    numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(str(label))) for label in labels])
    if counts[numeric].sum() > len(values) / 2 or numeric.sum() > max(2, len(labels) * 2 / 3):
        odd = found[pd.isna(pd.to_numeric(found, errors="coerce"))].tolist()
        raise ValueError(
            f"Column {name!r} is text but holds mostly numbers, with values such as "
            f"{listing(odd or labels[:3], 3)}. Convert it with pandas.to_numeric, or with "
            "astype('category') if the numbers are labels."
        )
    if len(labels) > max(_FEW_LEVELS, len(values) / 2):
        raise ValueError(
            f"Column {name!r} has {len(labels):,} different labels in {counted(len(values))}, such "
            f"as {listing(labels[:2])}. Drop it if it is an identifier, or convert it to "
            "numbers if it holds dates or amounts."
        )
    return _checked_levels(sorted(labels, key=str), name)


def _checked_levels(labels: list[Any], name: str) -> list[Any]:
    levels = [label for label in labels if not is_blank(label)]
    check_spellings(levels, f"Column {name!r}")
    return levels or labels


def _numbers(series: pd.Series, name: str) -> Array:
    if kind_of(series) not in NUMERIC | {"boolean"} and series.notna().any():
        raise ValueError(
            f"Column {name!r} was numeric at fit, but now holds {listing(series.unique(), 3)}. "
            "Convert it to numbers."
        )
    return as_floats(series)


def _level_codes(series: pd.Series, name: str, levels: list[Any], commonest: int) -> Array:
    """Return each row's level number, or -1 where the value is missing."""
    codes, uniques = pd.factorize(series)
    number = {plain_label(level): index for index, level in enumerate(levels)}
    found = uniques.tolist()
    number |= {value: -1 for value in found if is_blank(value)}
    if unseen := [value for value in found if value not in number]:
        what = f"Column {name!r} has the level {listing(unseen)}"
        if not SCORING.get():
            raise ValueError(
                f"{what}, unseen at fit, where it had {listing(levels)}. Merge rare levels, or "
                "fit on data that hold this one."
            )
        warn_of_stand_in(what, series.isin(unseen).sum(), levels[commonest])
        number |= dict.fromkeys(unseen, commonest)
    return np.array([*(number[value] for value in found), -1])[codes]
