"""Reading one column, from whichever library holds it."""

from typing import Any

import numpy as np
import pandas as pd

from qrlearn._utils import Array, counted, listing

NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
DATES = {"datetime64", "datetime", "date", "period", "time"}
DURATIONS = {"timedelta64", "timedelta"}


def as_series(values: Any, name: str) -> pd.Series:
    """Return a one-dimensional input as a pandas Series."""
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if type(getattr(values, "dtype", None)).__name__ == "Enum":  # polars keeps the level order
        return pd.Series(pd.Categorical(values.to_list(), list(values.dtype.categories)))
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        return pd.Series(values)
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise ValueError(f"{name} must hold one value a row, but it has shape {array.shape}.")
    return pd.Series(array, copy=False)


def kind_of(series: pd.Series) -> str:
    """Name what a column holds, in the terms of pandas' `infer_dtype`."""
    by_code = {"b": "boolean", "m": "timedelta", "M": "datetime", "f": "floating"}
    by_code |= {"i": "integer", "u": "integer"}
    return by_code.get(series.dtype.kind) or pd.api.types.infer_dtype(series, skipna=True)


def as_floats(series: pd.Series) -> Array:
    """Return a numeric column as float64, with NaN for whatever is missing."""
    if series.dtype == object:
        series = series.where(series.notna(), np.nan)
    return series.to_numpy(dtype=float, na_value=np.nan)


def read_numbers(values: Any, name: str) -> Array:
    """Return a fresh array of finite numbers that are not negative."""
    series = as_series(values, name)
    if kind_of(series) not in NUMERIC | {"boolean"}:
        odd = series[pd.to_numeric(series.astype(object), errors="coerce").isna()].unique()
        raise ValueError(
            f"{name} must be numeric, but it holds {listing(odd if len(odd) else series[:3], 3)}. "
            "Convert it to numbers first, for instance with pandas.to_numeric."
        )
    numbers = as_floats(series).copy()
    if bad := np.count_nonzero(~np.isfinite(numbers)):
        raise ValueError(
            f"{name} is missing (NaN) or infinite in {counted(bad)}. Drop or correct those rows."
        )
    if bad := np.count_nonzero(numbers < 0):
        raise ValueError(f"{name} is negative in {counted(bad)}. Drop or correct those rows.")
    return numbers


def check_length(name: str, length: int, expected: int, other: str = "y") -> None:
    """Refuse inputs of different lengths."""
    if length != expected:
        raise ValueError(
            f"{name} and {other} have different lengths: {counted(length)} against {expected:,}. "
            "Pass the same rows in both."
        )


def read_labels(values: Any, name: str, n_rows: int) -> tuple[Array, list[Any]]:
    """Return each row's group number and the sorted labels (a categorical keeps its order)."""
    series = as_series(values, name)
    check_length(name, len(series), n_rows)
    if missing := series.isna().sum():
        raise ValueError(f"{name} is missing in {counted(missing)}. Drop or label those rows.")
    codes, labels = pd.factorize(series, sort=True)
    return codes, labels.tolist()
