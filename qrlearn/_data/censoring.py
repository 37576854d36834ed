"""Reading the `censoring` option."""

from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.columns import ColumnCoder, as_table
from qrlearn._data.formula import Coder
from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Standardizer
from qrlearn._utils import Array, brief, divide, listing
from qrlearn._warnings import held_warnings, warn
from qrlearn.exceptions import NotIdentifiedError

_LEAST_MEAN_STRATUM = 5  # rows; with fewer, the strata are probably a continuous column's values

# A working model takes at most this many principal components, and one for every so many rows.
_MOST_COMPONENTS, _ROWS_A_COMPONENT = 50, 10


def lists_columns(censoring: Any) -> bool:
    """Tell whether the option names columns to stratify by."""
    return isinstance(censoring, list | tuple | np.ndarray | pd.Index) and np.size(censoring) > 0


def working_covariates(X: Any, sample: Sample) -> Array:
    """Return standardised covariates of some rows, from a table that a pipeline may yet prepare.

    A working model need only be roughly right. So a missing value counts as its column's mean, and
    a wide table is cut to its leading principal components.
    """
    frame, parts, skipped = pd.DataFrame(as_table(X)), [np.empty((len(sample), 0))], []
    for number, name in enumerate(frame.columns):
        column = frame.iloc[:, [number]]
        try:
            with held_warnings():  # the models say what there is to say of the labels
                parts.append(ColumnCoder.learn(column, True).encode(column)[sample.rows])
        except (TypeError, ValueError):
            skipped.append(name)
    if skipped:
        warn(
            f"The score's models of censoring and of the outcome leave out {listing(skipped)}: "
            "only finite numbers and labels can be used. Convert such a column if censoring "
            "depends on it."
        )
    coded, weight = np.hstack(parts), sample.weight
    parts.clear()  # a second copy of the table
    for values in coded.T:
        if (gaps := np.isnan(values)).any():
            values[gaps] = divide(weight @ np.nan_to_num(values), weight @ ~gaps)
    most = int(np.clip(weight.sum() / _ROWS_A_COMPONENT, 1, _MOST_COMPONENTS))
    if coded.shape[1] > most:
        coded = (coded - np.average(coded, 0, weight))[:, np.ptp(coded, axis=0) > 0]
        coded /= np.sqrt(weight @ coded**2)
        axes = np.linalg.svd(coded * np.sqrt(weight)[:, None], full_matrices=False)[2]
        coded = coded @ axes[:most].T
    return Standardizer.learn(coded, weight).transform(coded)[:, 1:]


def candidates(design: Array, sample: Sample) -> dict[str, Array]:
    """Return the keywords of `fit_censoring` that leave it to a test whether to use a design."""
    return {"candidates": design} | _clusters(sample)


def _clusters(sample: Sample) -> dict[str, Array]:
    return {} if sample.cluster is None else {"cluster": sample.cluster}


def read_censoring(
    censoring: Any,
    sample: Sample,
    coder: Coder | None,
    *,
    design: Array | None = None,
    others: tuple[str, ...] = (),
) -> dict[str, Array]:
    """Return the keywords of `fit_censoring` for these rows.

    `design` has their standardised covariates, if the caller has them already. `others` are further
    values of the option, which the caller handles itself where it has covariates.
    """
    name = censoring if isinstance(censoring, str) else None
    if name == "km" or (name == "auto" and coder is None):
        return {}
    if name not in ("auto", "cox", *others) and not lists_columns(censoring):
        raise ValueError(
            f"censoring must be {listing(['auto', 'km', 'cox', *others])} or a list of columns to "
            f"stratify by, not {brief(censoring)}."
        )
    if coder is None:
        raise ValueError(f"censoring={brief(censoring)} needs the covariates: pass X.")
    if name is not None:
        if design is None:
            design = Standardizer.learn(sample.X, sample.weight).transform(sample.X)[:, 1:]
        return {"covariates": design} if name == "cox" else candidates(design, sample)
    X, own = coder.given(sample.X, sample.rows)
    positions = [position for column in censoring for position in own.positions(column)]
    found, strata = np.unique(X[:, positions], axis=0, return_inverse=True)
    if len(found) > max(2, max(len(sample), sample.weight.sum()) / _LEAST_MEAN_STRATUM):
        raise NotIdentifiedError(
            f"censoring={brief(censoring)} splits {len(sample):,} survivors into {len(found):,} "
            "strata, too many for a curve each. Bin continuous columns, or use censoring='cox'."
        )
    return {"strata": strata.ravel()} | _clusters(sample)
