"""The target of events that are known only to lie between two times."""

from typing import Any

import numpy as np

from qrlearn._data.calls import public_call
from qrlearn._data.clusters import read_clusters
from qrlearn._data.sample import LOWER, structured
from qrlearn._data.times import ROUNDING, read_bounds, read_times
from qrlearn._data.vectors import check_length
from qrlearn._utils import Array, counted


@public_call
def make_interval_target(
    lower: Any, upper: Any, *, entry: Any = None, cluster: Any = None, unit: str | None = None
) -> Array:
    """Build the ``y`` of events that are seen only at inspections: each lies in (lower, upper].

    `ParametricQRL`, `TurnbullQRL` and `MeanResidualLife` fit it. The inspections must be
    independent of the lifetime, given the covariates: a visit that symptoms bring forward is not.
    Bounds that hold only exact and right-censored times suit every estimator, and give the same
    answers as `make_target`.

    Parameters
    ----------
    lower : array-like of shape (n_samples,)
        The last time at which the row was seen without the event. If it is 0 or missing, the event
        came before the first inspection (left censoring).
    upper : array-like of shape (n_samples,)
        The first time at which it was seen with the event. If it is ``inf`` or missing, no event
        was seen (right censoring). Equal bounds are an exact time.
    entry : array-like of shape (n_samples,), optional
        When each row came under observation, known to be without the event, on the same clock.
    cluster : array-like of shape (n_samples,), optional
        Labels of dependent rows, as in `make_target`.
    unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, optional
        The unit in which to count timedeltas.

    Returns
    -------
    numpy.ndarray
        A structured array with the fields ``lower``, ``upper`` and, if given, ``entry`` and
        ``cluster``.

    Examples
    --------
    >>> from qrlearn import make_interval_target
    >>> make_interval_target([None, 2, 3, 5], [2, 4, 3, None]).tolist()
    [(0.0, 2.0), (2.0, 4.0), (3.0, 3.0), (5.0, inf)]
    """
    return structured(_columns(lower, upper, entry, cluster, unit))


def _columns(
    lower: Any, upper: Any, entry: Any, cluster: Any, unit: str | None = None
) -> dict[str, Array]:
    low, high = (
        read_bounds(lower, "lower", unit, -np.inf),
        read_bounds(upper, "upper", unit, np.inf),
    )
    check_length("upper", len(high), len(low), "lower")
    if unknown := np.count_nonzero(np.isnan(low) & np.isnan(high)):
        raise ValueError(
            f"lower and upper are both missing in {counted(unknown)}. A row without an event needs "
            "as lower the time at which it was last seen: to drop such rows would bias every "
            "estimate. Drop only those that were never inspected."
        )
    low, high = np.where(np.isnan(low), 0.0, low), np.where(np.isnan(high), np.inf, high)
    if reversed_rows := np.count_nonzero(low > high * (1 + ROUNDING)):
        raise ValueError(
            f"lower is after upper in {counted(reversed_rows)}. Are they swapped? A row without an "
            "event has an upper of inf or NaN, not 0. For a time and an event, use make_target."
        )
    columns = {"lower": np.minimum(low, high), "upper": high}
    if entry is not None:
        start = read_times(entry, "entry", unit)
        check_length("entry", len(start), len(low), "lower")
        if late := np.count_nonzero(start > np.where(low > 0, low, high) * (1 + ROUNDING)):
            raise ValueError(
                f"entry is after a bound in {counted(late)}. All are on one clock: if the bounds "
                "count from entry, add entry to both. An event before the first inspection has a "
                "lower of 0 or of entry."
            )
        start = np.minimum(start, np.where(low > 0, columns["lower"], high))
        columns |= {"lower": np.maximum(columns["lower"], start), "entry": start}
    if cluster is not None:
        columns["cluster"] = read_clusters(cluster, len(low))
    return columns


def from_bounds(lower: Any, upper: Any, entry: Any, cluster: Any) -> Array:
    """Return bounds in the form of `make_target`, with an event's upper bound as its time."""
    columns = _columns(lower, upper, entry, cluster)
    low, high = columns.pop("lower"), columns.pop("upper")
    event = np.isfinite(high)
    outcome = {"event": event, "time": np.where(event, high, low)}
    return with_lower(structured(outcome | columns), low)


def with_lower(target: Array, lower: Array) -> Array:
    """Add the lower bounds to a target, unless they all equal its times."""
    if not (lower * (1 + ROUNDING) < target["time"]).any():
        return target
    return structured({name: target[name] for name in target.dtype.names or ()} | {LOWER: lower})


def intervals_refused(name: str) -> ValueError:
    """Return the error of something that needs the time of each event."""
    return ValueError(
        f"{name} needs the time of each event, but y is interval censored. Fit ParametricQRL, or "
        "TurnbullQRL for one sample, and score them by log_likelihood_scorer."
    )
