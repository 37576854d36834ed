"""The one way in: `X`, `y` and the weights become a `Sample`."""

from typing import Any

import numpy as np

from qrlearn._data.clusters import cluster_numbers
from qrlearn._data.sample import LOWER, Sample, structured
from qrlearn._data.start_stop import check_unmarked
from qrlearn._data.target import read_target
from qrlearn._data.times import restore_ties
from qrlearn._data.vectors import check_length, read_numbers
from qrlearn._utils import Array, counted
from qrlearn._warnings import warn

_WHOLE = 4 * np.finfo(float).eps  # what a few operations leave, as in 0.1 * 3 * 10


def read_sample(
    y: Any,
    sample_weight: Any = None,
    X: Array | None = None,
    *,
    coded: bool = False,
    t0: float = 0.0,
    intervals: bool = False,
) -> Sample:
    """Check the target and weights, and leave out the rows that hold no information."""
    target = read_target(y, coded=coded, intervals=intervals)
    n_rows = len(target)
    if n_rows == 0:
        raise ValueError("y has no rows: found 0 sample(s). Check the filter that selected them.")
    if X is not None:
        check_length("X", len(X), n_rows)
    weight = np.ones(n_rows)
    if sample_weight is not None:
        weight = read_numbers(sample_weight, "sample_weight")
        check_length("sample_weight", len(weight), n_rows)
        if not (weight.any() or coded):  # a test fold may have no weight; its score says so
            raise ValueError("Every sample_weight is zero. Give some rows a positive weight.")
    names = [name for name in ("time", "entry", LOWER) if name in (target.dtype.names or ())]
    times = restore_ties(np.concatenate([target[name] for name in names]), t0)
    clock = dict(zip(names, np.split(times, len(names)), strict=True))
    time, entry = clock["time"], clock.get("entry", np.zeros(n_rows))
    cluster = cluster_numbers(target)
    if cluster is None:
        check_unmarked(entry, time, target["event"])
        cluster = None if are_counts(weight) else np.arange(n_rows)
    sample = Sample(
        time=time,
        event=target["event"].astype(np.int16),
        entry=entry,
        weight=weight,
        X=np.empty((n_rows, 0)) if X is None else X,
        rows=np.arange(n_rows),
        cluster=cluster,
        lower=clock.get(LOWER),
    )
    empty = sample.time == sample.entry
    if left_out := np.count_nonzero(empty & (weight > 0)):
        warn(
            f"Left out {counted(left_out)} with no time under observation (time is 0, or equals "
            "entry). To keep such rows, give them a small positive length of time."
        )
    return sample.take(~empty & (weight > 0)).normalized()


def with_clusters_of(sample: Sample, target: Array) -> Array:
    """Return a target of which any part is read as the whole was read into `sample`.

    Some of the sampling weights may happen to be whole, so each row is named a cluster.
    """
    names = target.dtype.names or ()
    if sample.cluster is None or "cluster" in names:
        return target
    return structured({name: target[name] for name in names} | {"cluster": np.arange(len(target))})


def are_counts(weight: Array) -> bool:
    """Tell whether all the weights are whole, but for rounding."""
    return bool((np.abs(weight - np.rint(weight)) <= _WHOLE * weight).all())
