"""The metrics of several quantiles at once: a range, or the whole curve."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.calls import public_call
from qrlearn._data.options import check_choice, check_probabilities
from qrlearn._data.vectors import as_pandas
from qrlearn._survival.scoring import undefined
from qrlearn._utils import Array, counted
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.metrics._calibration import shares_of
from qrlearn.metrics._evaluation import Evaluation, read_predictions

SCORED_QUANTILES = (np.arange(10) + 0.5) / 10
"""Those at which a scorer integrates: the middles of ten equal parts."""
_ROUNDING = 1e-9  # a life that ends this near an end of its range ends on it


@public_call
def integrated_pinball_loss(
    y_true: Any,
    y_pred: Any,
    *,
    quantile: Any,
    t0: Any = 0.0,
    cause: int = 1,
    sample_weight: Any = None,
    censoring: Any = "km",
    X: Any = None,
) -> float:
    """Compute the mean of the pinball loss over several quantiles, which scores the whole curve.

    Its expectation is least where every quantile is true, so it rewards ranges for being both
    right and narrow. With quantiles spread evenly from 0 to 1, it is half the continuous ranked
    probability score of the life cut at the horizon.

    Parameters
    ----------
    y_true, t0, cause, sample_weight, censoring, X
        As for ``pinball_loss``.
    y_pred : array-like of shape (n_samples, n_quantiles)
        The result of ``predict(X, quantile=[...])``. One row stands for all.
    quantile : sequence of float
        The quantile of each column.

    Returns
    -------
    float
        In the unit of time; lower is better. ``nan``, with a warning, without survivors.

    Examples
    --------
    >>> from qrlearn.metrics import integrated_pinball_loss
    >>> integrated_pinball_loss([2.0, 4.0], [[1.0, 3.0], [1.0, 3.0]], quantile=[0.25, 0.75])
    0.5
    """
    levels = check_probabilities(quantile, "quantile")
    columns = _read_columns(y_pred, len(levels), "one for each quantile")
    parts = _evaluations(y_true, columns, t0, cause, sample_weight, censoring, X)
    outcomes = parts[0].outcomes()
    pairs = zip(parts, levels, strict=True)
    return float(np.mean([outcomes.pinball_loss(part.prediction, level) for part, level in pairs]))


@public_call
def interval_coverage(
    y_true: Any,
    y_pred: Any,
    *,
    t0: Any = 0.0,
    cause: int = 1,
    sample_weight: Any = None,
    censoring: Any = "km",
    X: Any = None,
    return_misses: bool = False,
) -> Any:
    """Estimate the share of the survivors whose remaining life ends within its predicted range.

    That is 1 less the shares that end below and above, each weighted for censoring. A life that
    ends on an end is within, and no life lies above ``inf``. An end beyond reliable follow-up
    cannot be checked: that side's share is then taken from the other rows, with a warning.

    Wide ranges cover well. Compare models by ``integrated_pinball_loss``.

    Parameters
    ----------
    y_true, t0, cause, sample_weight, censoring, X
        As for ``pinball_loss``.
    y_pred : array-like of shape (n_samples, 2)
        The result of ``predict_interval``. One row stands for all.
    return_misses : bool, default=False
        Also return the two shares that are missed.

    Returns
    -------
    coverage : float
        ``nan``, with a warning, if one side can be checked in no row.
    below, above : float
        Only with ``return_misses``. Each should be half of what the range leaves out.

    Examples
    --------
    >>> from qrlearn.metrics import interval_coverage
    >>> interval_coverage([1.0, 2.0, 3.0, 9.0], [[2.0, 5.0]], return_misses=True)
    (0.5, 0.25, 0.25)
    """
    check_choice(return_misses, "return_misses", (False, True))
    ends = _read_columns(y_pred, 2, "the lower and the upper end")
    if crossed := np.count_nonzero(ends[0] > ends[1]):
        raise ValueError(
            f"y_pred has a lower end above its upper end in {counted(crossed)}. Its columns must "
            "be the lower and then the upper end."
        )
    lower, upper = _evaluations(y_true, ends, t0, cause, sample_weight, censoring, X)
    below = _share_missed(replace(lower, prediction=lower.prediction * (1 - _ROUNDING)), "lower")
    above = _share_missed(replace(upper, prediction=upper.prediction * (1 + _ROUNDING)), "upper")
    coverage = float(np.maximum(1 - below - above, 0.0))
    return (coverage, below, above) if return_misses else coverage


def _share_missed(data: Evaluation, side: str) -> float:
    """Return the share that fail before a lower end, or after an upper one."""
    rows, end = data.survivors, data.prediction
    if not len(rows):
        return undefined("nobody in these data is observed beyond t0")
    last = rows.time.max()
    is_open = np.isinf(end) & (side == "upper")
    if (rows.event[rows.time == last] > 0).all():  # the data hold the whole distribution
        end = np.where(is_open, end, np.minimum(end, last))
    shares = shares_of(replace(data, prediction=end))
    checked = end <= shares.horizon
    if not (checked | is_open).any():
        return undefined(f"every {side} end lies beyond reliable follow-up")
    if unchecked := rows.counts @ ~(checked | is_open):
        warn(
            f"The {side} ends of {counted(unchecked, 'survivor')} lie beyond reliable follow-up "
            "and cannot be checked. That side's share comes from the others.",
            ExtrapolationWarning,
        )
    if not checked.any():
        return 0.0
    failed = shares.among(checked)[0]
    if np.isnan(failed):
        return undefined(f"all who could check the {side} end were censored before it")
    if side == "lower":
        return failed
    return float((1 - failed) * (rows.weight @ checked) / (rows.weight @ (checked | is_open)))


def _read_columns(y_pred: Any, n_columns: int, meaning: str) -> list[Array]:
    table = as_pandas(y_pred)
    if np.ndim(table) != 2 or np.shape(table)[1] != n_columns:
        raise ValueError(
            f"y_pred must have {counted(n_columns, 'column')}, {meaning}, but its shape is "
            f"{np.shape(table)}. The order of the arguments is (y_true, y_pred)."
        )
    return [read_predictions(column) for _, column in pd.DataFrame(table).items()]


def _evaluations(y_true: Any, columns: list[Array], *arguments: Any) -> list[Evaluation]:
    """Read the data once, and give each column its own copy."""
    data = Evaluation.read(y_true, columns[0], *arguments)
    rows = data.survivors.rows * (len(columns[0]) > 1)
    return [replace(data, prediction=column[rows]) for column in columns]
