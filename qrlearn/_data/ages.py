"""The question that a model of the whole curve is asked at predict."""

from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.vectors import check_length, read_numbers
from qrlearn._utils import Array


def read_ages(t0: Any, default: float, n_rows: int | None) -> Array:
    """Return one `t0` a row. Where X is None, so is `n_rows`, and `t0` sets the length."""
    if np.ndim(t0) == 0:
        age = default if t0 is None else options.check_number(np.asarray(t0)[()], "t0")
        return np.full(1 if n_rows is None else n_rows, age)
    ages = read_numbers(t0, "t0")
    if n_rows is not None:
        check_length("t0", len(ages), n_rows, "X")
    return ages


def read_quantile(quantile: Any, default: float) -> float:
    """Return the quantile that is asked for, or else the fitted one."""
    return default if quantile is None else options.check_probability(quantile, "quantile")
