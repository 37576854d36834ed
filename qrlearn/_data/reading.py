"""The one way in: `X`, `y` and the weights become a `Sample`."""

from typing import Any

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._data.target import read_target
from qrlearn._data.vectors import check_length, read_numbers
from qrlearn._utils import Array, counted, warn


def read_sample(
    y: Any, sample_weight: Any = None, X: Array | None = None, *, coded: bool = False
) -> Sample:
    """Check the target and weights, and leave out the rows that hold no information."""
    target = read_target(y, coded=coded)
    n_rows = len(target)
    if n_rows == 0:
        raise ValueError("y has no rows: found 0 sample(s). Check the filter that selected them.")
    if X is not None:
        check_length("X", len(X), n_rows)
    weight = np.ones(n_rows)
    if sample_weight is not None:
        weight = read_numbers(sample_weight, "sample_weight")
        check_length("sample_weight", len(weight), n_rows)
        if not weight.any():
            raise ValueError("Every sample_weight is zero. Give some rows a positive weight.")
    sample = Sample(
        time=target["time"].copy(),
        event=target["event"].astype(np.int16),
        entry=target["entry"].copy() if "entry" in (target.dtype.names or ()) else np.zeros(n_rows),
        weight=weight,
        X=np.empty((n_rows, 0)) if X is None else X,
        rows=np.arange(n_rows),
    )
    empty = sample.time == sample.entry
    if left_out := np.count_nonzero(empty & (weight > 0)):
        warn(
            f"Left out {counted(left_out)} with no time under observation (time is 0, or equals "
            "entry). To keep such rows, give them a small positive length of time."
        )
    return sample.take(~empty & (weight > 0))
