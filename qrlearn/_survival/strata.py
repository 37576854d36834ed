"""Risk sets that stay within strata."""

from dataclasses import dataclass

import numpy as np

from qrlearn._survival.risk import RiskTable, distinct_values
from qrlearn._utils import Array


@dataclass(frozen=True)
class StratifiedTable(RiskTable):
    """The strata's tables laid end to end, so that a row enters where its stratum begins.

    Stratum s has ``times[bounds[s]:bounds[s + 1]]``, which increase only within it.
    """

    bounds: Array

    def index(self, times: Array, strata: Array) -> Array:
        """Count the failure times of earlier strata, and each row's own up to its `times`."""
        distinct, rank = distinct_values(self.times)
        span = len(distinct) + 1
        keys = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds)) * span + rank
        return keys.searchsorted((distinct.searchsorted(times, "right").T + strata * span).T)


def risk_table(time: Array, failed: Array, entry: Array, strata: Array | None) -> RiskTable:
    """Tabulate the rows, within strata numbered from 0 if there are any."""
    if strata is None:
        return RiskTable.build(time, failed, entry)
    distinct, rank = distinct_values(time)
    span = len(distinct) + 1
    entered = strata * span + distinct.searchsorted(entry, "right") - 1.0
    table = RiskTable.build(strata * float(span) + rank, failed, entered)
    bounds = table.times.searchsorted(np.arange(strata.max() + 2) * span)
    times = distinct[table.times.astype(np.intp) % span]
    return StratifiedTable(times, table.start, table.stop, failed, bounds)
