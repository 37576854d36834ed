"""Reading the `censoring` option."""

from typing import Any

import numpy as np

from qrlearn._data.columns import ColumnCoder
from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Standardizer
from qrlearn._utils import Array
from qrlearn.exceptions import NotIdentifiedError

_LEAST_MEAN_STRATUM = 5  # rows; with fewer, the strata are probably a continuous column's values


def read_censoring(censoring: Any, sample: Sample, coder: ColumnCoder | None) -> dict[str, Array]:
    """Return the `strata` or `covariates` that the censoring model of these rows needs."""
    if isinstance(censoring, str) and censoring == "km":
        return {}
    is_cox = isinstance(censoring, str) and censoring == "cox"
    if not is_cox and not (isinstance(censoring, list | tuple) and len(censoring)):
        raise ValueError(
            f"censoring must be 'km', 'cox' or a list of columns to stratify by, not {censoring!r}."
        )
    if coder is None:
        raise ValueError(f"censoring={censoring!r} needs the covariates: pass X.")
    if is_cox:
        return {
            "covariates": Standardizer.learn(sample.X, sample.weight).transform(sample.X)[:, 1:]
        }
    positions = [position for column in censoring for position in coder.positions(column)]
    found, strata = np.unique(sample.X[:, positions], axis=0, return_inverse=True)
    if len(found) > max(2, max(len(sample), sample.weight.sum()) / _LEAST_MEAN_STRATUM):
        raise NotIdentifiedError(
            f"censoring={censoring!r} splits {len(sample):,} survivors into {len(found):,} strata, "
            "too many for a curve each. Bin continuous columns, or use censoring='cox'."
        )
    return {"strata": strata.ravel()}
