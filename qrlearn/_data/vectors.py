"""Reading one column, from whichever library holds it."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import get_pyarrow

from qrlearn._utils import Array, counted, listing

NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
DATES = {"datetime64", "datetime", "date", "period", "time"}
DURATIONS = {"timedelta64", "timedelta"}
SAS_ZERO = 16.0**-65
"""What pandas reads for the 0 of a SAS transport file: the least number that its format holds."""


def _wrapped(values: Any) -> Any:
    """Return another library's table or column in narwhals' form, and anything else as it is."""
    if values is None or isinstance(values, np.ndarray | list | tuple | pd.DataFrame | pd.Series):
        return values
    if (arrow := get_pyarrow()) and isinstance(values, arrow.RecordBatch):
        values = arrow.table(values)
    found = nw.from_native(values, pass_through=True, allow_series=True)
    return found.collect() if isinstance(found, nw.LazyFrame) else found


def as_pandas(values: Any, *, keep_polars: bool = False) -> Any:
    """Return any library's table as a plain pandas data frame, and anything else as it is."""
    frame = _wrapped(values)
    if not isinstance(frame, nw.DataFrame):
        return _plain_frame(values) if isinstance(values, pd.DataFrame) else values
    if not frame.implementation.is_polars():
        return _plain_frame(frame.to_pandas())
    if keep_polars:
        return frame.to_native()
    # polars' own conversion needs pyarrow, and orders a categorical's levels by their first row.
    return pd.DataFrame({name: as_series(frame[name], name) for name in frame.columns})


def _plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Make each column plain, and each name a `str`: scikit-learn checks no subclass of it."""
    plain = frame.copy(deep=False)
    for place, (_, column) in enumerate(frame.items()):
        if (changed := _plain(column)) is not column:
            plain.isetitem(place, changed.array)
    if any(isinstance(name, np.str_) for name in frame.columns):
        plain.columns = [str(name) if isinstance(name, str) else name for name in frame.columns]
    return plain


def _plain(series: pd.Series) -> pd.Series:
    """Return a column itself, unless it is an Arrow dictionary or holds the zero of SAS."""
    if _is_dictionary(arrow_type := getattr(series.dtype, "pyarrow_dtype", None)):
        values = get_pyarrow().array(series.array, type=arrow_type).to_pandas().array
        series = pd.Series(values, series.index, name=series.name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories.tolist()
        if SAS_ZERO not in levels:
            return series
        if 0 in levels:
            return series.mask(series == SAS_ZERO, 0).cat.remove_categories(SAS_ZERO)
        return series.cat.rename_categories({SAS_ZERO: 0.0})
    if kind_of(series) in ("floating", "mixed-integer-float"):
        zeros = as_floats(series) == SAS_ZERO
        return series.mask(zeros, 0.0) if zeros.any() else series
    return series


def _is_dictionary(arrow_type: Any) -> bool:
    return (arrow := get_pyarrow()) is not None and isinstance(arrow_type, arrow.DictionaryType)


def plain_label(label: Any) -> Any:
    """Return one value as it would be read in a column."""
    return 0.0 if isinstance(label, float) and label == SAS_ZERO else label


def as_series(values: Any, name: str) -> pd.Series:
    """Return a one-dimensional input as a plain pandas Series, with its own name if it has one."""
    return _plain(_as_series(values, name))


def _as_series(values: Any, name: str) -> pd.Series:
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if _is_dictionary(getattr(values, "type", None)):
        return values.to_pandas()
    column = _wrapped(values)
    own_name = column.name if isinstance(column, nw.Series) else None
    if isinstance(column, nw.Series) and column.dtype in (nw.Enum, nw.Categorical):
        order = column.dtype.categories if isinstance(column.dtype, nw.Enum) else None
        return pd.Series(pd.Categorical(column.to_list(), order), name=own_name)
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        return pd.Series(values)
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise ValueError(f"{name} must hold one value a row, but it has shape {array.shape}.")
    return pd.Series(array, name=own_name, copy=False)


def kind_of(series: pd.Series) -> str:
    """Name what a column holds, in the terms of pandas' `infer_dtype`."""
    by_code = {"b": "boolean", "m": "timedelta", "M": "datetime", "f": "floating"}
    by_code |= {"i": "integer", "u": "integer"}
    return by_code.get(series.dtype.kind) or pd.api.types.infer_dtype(series, skipna=True)


def as_floats(series: pd.Series) -> Array:
    """Return a numeric column as float64, with NaN for whatever is missing."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        return series.to_numpy(dtype=float)  # na_value would cost a search for missing values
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
