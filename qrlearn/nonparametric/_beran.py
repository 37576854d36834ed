"""The average of Beran's curves over a marker, in time and memory linear in the rows.

Kernel windows stand on a regular grid of marker values, and each row splits its weight among the
four that cover it. A window's Kaplan-Meier curve passes each censored weight on to the window's
later rows. The weights that come to rest, added up over the windows, are therefore the jumps of
the average curve, and no table of windows by times is ever needed.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from qrlearn._data import options
from qrlearn._data.sample import Sample, Sampling
from qrlearn._survival.curve import TOUCH, Curve
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._survival.risk import RiskTable, distinct_values, running_sum, sorting_order
from qrlearn._utils import Array, blocks, brief, divide, listing

_NEIGHBOURS = np.arange(-1, 3)  # centres are half a bandwidth apart
_ROUNDING = 1e-9  # a kernel weight below this is a row on the window's very edge
_WIDER = 5  # how much farther to look for rows to follow, once a window has run out
_N_CANDIDATES = 16  # bandwidths; the criterion is flat, so a coarse grid loses little
_N_PERIODS = 3  # lets the marker's effect change over time, with many events in each
_BLOCK = 4096  # rows at a time, which stay in cache


def _kernel_shares(marker: Array, bandwidth: float) -> tuple[Array, Array]:
    """Return the first of each row's four windows, and its Epanechnikov share in each.

    `marker` must be sorted.
    """
    position = 2 * marker / bandwidth
    cell = np.floor(position)
    share = np.empty((len(marker), len(_NEIGHBOURS)))
    for rows in blocks(len(marker), _BLOCK):
        kernel = 1 - ((position[rows] - cell[rows] - _NEIGHBOURS[:, None]) / 2) ** 2
        kernel[kernel < _ROUNDING] = 0.0
        share[rows] = (kernel / kernel.sum(axis=0)).T
    steps = np.minimum(np.diff(cell), len(_NEIGHBOURS))  # closes the gaps
    return running_sum(steps).astype(np.intp), share


def _all_windows(first: Array) -> Array:
    """List each row's windows, row after row."""
    return (first[:, None] + np.arange(len(_NEIGHBOURS), dtype=first.dtype)).ravel()


def _by_row(share: Array, window: Array) -> csc_array:
    """Return the sparse table of windows by rows, from entries in the order of `_all_windows`."""
    starts = np.arange(0, len(window) + 1, len(_NEIGHBOURS))
    return csc_array((share, window, starts), shape=(window.max() + 1, len(starts) - 1))


@dataclass(frozen=True)
class _Windows:
    """The members of every window, in order of window and then of time. It holds no weights.

    A member's window is ``[first:stop]``.
    """

    row: Array
    share: Array
    censored: Array
    first: Array
    stop: Array

    @classmethod
    def build(
        cls, markers: Array, rank: Array, failed: Array, by_time: Array, bandwidth: float
    ) -> "_Windows":
        """Assign the rows to windows, whose grid has a centre at a marker of 0.

        Each row has a `rank` among the sorted `markers`.
        """
        (first, share), rank = _kernel_shares(markers, bandwidth), rank[by_time]
        window, share = _all_windows(first[rank]), share.take(rank, axis=0).ravel()
        # Turning the table from rows to windows is a counting sort, which keeps the order of time.
        table = _by_row(share, window).tocsr()
        table.eliminate_zeros()
        bounds, sizes = table.indptr.astype(np.intp), np.diff(table.indptr)
        row, censored = by_time[table.indices], ~failed[by_time][table.indices]
        return cls(row, table.data, censored, bounds[:-1].repeat(sizes), bounds[1:].repeat(sizes))

    def masses(self, weight: Array) -> Array:
        """Return the weight that comes to rest on each row.

        A censored row has some only if it is the last of a window, whose tail is then unobserved.
        """
        own, _, gain = self._pass_on(weight)
        return np.bincount(self.row, own * gain, len(weight))

    def pull_back(self, weight: Array, slope: Array) -> Array:
        """Turn a statistic's derivative by `masses` into its derivative by the weights."""
        own, later, gain = self._pass_on(weight)
        direct = slope[self.row] * gain
        passed = divide(self.censored * self._after(direct * own), own + later)
        derivative = direct + passed - self._before(divide(passed * own, later))
        return np.bincount(self.row, self.share * derivative, len(weight))

    def _pass_on(self, weight: Array) -> tuple[Array, Array, Array]:
        """Return each member's weight, the weight after it, and the factor by which it grows."""
        own = self.share * weight[self.row]
        later = self._after(own)
        passes = self.censored & (later > 0)
        odds = own * passes / np.where(passes, later, 1.0)
        return own, later, np.exp(self._before(np.log1p(odds))) * ~passes

    def _before(self, values: Array) -> Array:
        sums = running_sum(values)
        return sums[:-1] - sums[self.first]

    def _after(self, values: Array) -> Array:
        sums = running_sum(values)
        return sums[self.stop] - sums[1:]


class BeranCurve(Curve):
    """The average curve from t0 onwards: a Kaplan-Meier curve of the weights that come to rest.

    Beran's curve stays flat once a window's last row is censored, which overstates survival
    wherever rows are sparse. That weight goes through a second, wider set of windows. What is
    left then stays censored, and so follows the hazard of all that is still observed. Beyond the
    last row the curve ends.

    `marker` has one entry for each row of `sample`, and is measured from the threshold.
    """

    def __init__(self, sample: Sample, t0: float, marker: Array, bandwidth: float) -> None:
        self._t0, failed = t0, sample.event > 0
        (markers, rank), moment = distinct_values(marker), distinct_values(sample.time)[1]
        by_time = np.argsort((2 * moment + ~failed) * len(markers) + rank, kind="stable")
        self._near = _Windows.build(markers, rank, failed, by_time, bandwidth)
        self._wide = _Windows.build(markers, rank, failed, by_time, _WIDER * bandwidth)
        self._later = by_time[sample.time[by_time] > t0]
        self._weigh(sample)

    def _weigh(self, sample: Sample) -> None:
        self.sample, self.survivors = sample, sample.survivors(self._t0)
        self._near_masses = self._near.masses(sample.weight)
        at_rest = sample.replace(weight=self._wide.masses(self._near_masses))
        self._resting = (at_rest.weight > 0) & (sample.time > self._t0)
        self._average = IncidenceCurve(at_rest.take(self._resting).survivors(self._t0))
        self.times, self.cdf = self._average.times, self._average.cdf

    def reweighted(self, weight: Array) -> "BeranCurve":
        other = copy.copy(self)
        other._weigh(self.sample.replace(weight=weight))
        return other

    def influence(self, step: int) -> Array:
        slope = np.zeros(len(self.sample))
        slope[self._resting] = self._average.influence(step)
        slope = self._wide.pull_back(self._near_masses, slope)
        return self._near.pull_back(self.sample.weight, slope)

    def quantile_under(self, weight: Array, quantile: float) -> float:
        """Return ``reweighted(weight).quantile(quantile)`` quickly; NaN if no survivor is left."""
        masses = self._wide.masses(self._near.masses(weight))
        rows = self._later[masses[self._later] > 0]
        mass = masses[rows]
        survival = (1 - self.sample.event[rows] * mass / mass[::-1].cumsum()[::-1]).cumprod()
        step = (1 - survival).searchsorted(quantile * (1 - TOUCH))
        if step == len(rows):
            return np.inf if len(rows) else np.nan
        return float(self.sample.time[rows[step]] - self._t0)

    def borrowed_share(self, time: float) -> float:
        """Return the share of the survival just before t0 + `time` whose windows have run out."""
        at_rest = self.sample.replace(weight=self._near_masses).take(self._near_masses > 0)
        whole = IncidenceCurve(at_rest)
        survival = np.r_[1.0, whole.survival][np.count_nonzero(whole.times - self._t0 < time)]
        observed = at_rest.weight @ (at_rest.time - self._t0 >= time) / at_rest.weight.sum()
        return float(1 - observed / survival)


def read_marker(X: Array, names: list[str], estimator: str) -> Array:
    """Return the one coded column."""
    if X.shape[1] != 1:
        raise ValueError(
            f"{estimator} takes one numeric marker, but X gives {X.shape[1]} feature(s): "
            f"{listing(names)}. Select one, such as X[['bilirubin']]."
        )
    return X[:, 0]


def read_bandwidth(bandwidth: Any) -> float | None:
    """Check the option. None stands for "cv"."""
    if isinstance(bandwidth, str) and bandwidth == "cv":
        return None
    if not options.is_number(bandwidth) or bandwidth <= 0:
        raise ValueError(
            f"bandwidth must be 'cv' or one finite number above 0, not {brief(bandwidth)}."
        )
    return float(bandwidth)


def choose_bandwidth(
    marker: Array,
    time: Array,
    failed: Array,
    weight: Array,
    cluster: Array | None = None,
    entry: Array | None = None,
) -> float:
    """Cross-validate one bandwidth for either side of a marker of 0, and then undersmooth.

    Each subject or cluster is left out in turn, and scored by the likelihood of the hazard that its
    windows predict. The best bandwidth for one curve shrinks like n^(-1/5); at n^(-1/3), the bias
    of that curve and of an average of curves vanishes faster than the standard error.
    """
    distance = np.abs(marker[marker != 0])
    typical = np.exp(np.average(np.log(distance), weights=weight[marker != 0]))
    size = max(weight.sum(), 1.0)
    candidates = np.geomspace(4 * distance.max(), 2 * typical / np.sqrt(size), _N_CANDIDATES)
    score = np.zeros(_N_CANDIDATES)
    for side in filter(np.any, (marker <= 0, marker > 0)):
        rows = np.flatnonzero(side)[sorting_order(marker[side])]
        table = RiskTable.build(time[rows], failed[rows], None if entry is None else entry[rows])
        counts, ordered = _periods(table, weight[rows]), marker[rows]
        sampling = Sampling(weight[rows], None if cluster is None else cluster[rows])
        score += [_left_out_likelihood(ordered, sampling, counts, h) for h in candidates]
    best = np.argmax(score >= score.max() - 1e-9 * size)  # of equals, the widest
    return float(candidates[best] * size ** (1 / 5 - 1 / 3))


def _periods(table: RiskTable, weight: Array) -> Array:
    """Split time into periods of equally many events.

    A row gets its events in each, and then the numbers expected if the marker had no effect.
    """
    deaths, lasting = table.counts(weight)
    hazard = deaths / (deaths + lasting)
    progress = divide(np.cumsum(deaths) - deaths / 2, deaths.sum())
    period = np.floor(_N_PERIODS * progress + _ROUNDING)
    within = period[:, None] == np.unique(period)
    counts = [table.at_failure(within), table.while_at_risk(within * hazard[:, None])]
    return np.ascontiguousarray(np.hstack(counts))


def _left_out_likelihood(
    marker: Array, sampling: Sampling, counts: Array, bandwidth: float
) -> float:
    """Score sorted rows by the `_periods` of the others in their windows."""
    first, share = _kernel_shares(marker, bandwidth)
    weight, cluster, n_periods = sampling.weight, sampling.cluster, counts.shape[1] // 2
    window, member = _all_windows(first), (share * weight[:, None]).ravel()
    # Half an event, both observed and expected, keeps an empty window's ratio at 1.
    totals = (_by_row(member, window) @ counts).T + 0.5
    if cluster is not None:
        pairs = cluster.repeat(len(_NEIGHBOURS)) * (window.max() + 1) + window
        pair = np.unique(pairs, return_inverse=True)[1]
        by_pair, pair = (_by_row(member, pair) @ counts).T.copy(), pair.reshape(share.shape)
    total, window = 0.0, window.reshape(share.shape)
    for rows in blocks(len(marker), _BLOCK):
        own, shares = counts[rows].T.copy(), share[rows].T.copy()
        others = totals.take(window[rows].T, axis=1)
        if cluster is None:
            others -= own[:, None] * (shares * np.minimum(weight[rows], 1.0))
        else:
            others -= by_pair.take(pair[rows].T, axis=1)
        ratio = (shares * others[:n_periods] / others[n_periods:]).sum(axis=1)
        total += (own[:n_periods] * np.log(ratio) - own[n_periods:] * ratio).sum(0) @ weight[rows]
    return total
