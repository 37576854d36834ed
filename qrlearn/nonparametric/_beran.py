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

from qrlearn._data import options
from qrlearn._data.sample import Sample, Sampling
from qrlearn._survival.curve import TOUCH, Curve
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._survival.risk import RiskTable, running_sum
from qrlearn._utils import Array, brief, divide

_NEIGHBOURS = np.arange(-1, 3)[:, None]  # centres are half a bandwidth apart
_ROUNDING = 1e-9  # a kernel weight below this is a row on the window's very edge
_WIDER = 5  # how much farther to look for rows to follow, once a window has run out
_N_CANDIDATES = 16  # bandwidths; the criterion is flat, so a coarse grid loses little
_N_PERIODS = 3  # lets the marker's effect change over time, with many events in each


def _kernel_shares(marker: Array, bandwidth: float) -> tuple[Array, Array]:
    """Return each row's four windows and its Epanechnikov share in each, as (4, n) arrays."""
    position = 2 * marker / bandwidth
    cell = np.floor(position)
    kernel = 1 - ((position - cell - _NEIGHBOURS) / 2) ** 2
    kernel[kernel < _ROUNDING] = 0.0
    cells, index = np.unique(cell, return_inverse=True)
    number = np.cumsum(np.r_[1, np.minimum(np.diff(cells), 4)]).astype(np.intp)  # close the gaps
    return number[index] + _NEIGHBOURS, kernel / kernel.sum(axis=0)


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
    def build(cls, marker: Array, failed: Array, by_time: Array, bandwidth: float) -> "_Windows":
        """Assign the rows to windows, whose grid has a centre at a marker of 0."""
        window, share = (part.T.ravel() for part in _kernel_shares(marker[by_time], bandwidth))
        members = np.flatnonzero(share)
        members = members[np.argsort(window[members], kind="stable")]
        row, window = by_time[members // len(_NEIGHBOURS)], window[members]
        bounds = running_sum(np.bincount(window)).astype(np.intp)
        return cls(row, share[members], ~failed[row], bounds[window], bounds[window + 1])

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
        by_time = np.lexsort((marker, ~failed, sample.time))
        self._near = _Windows.build(marker, failed, by_time, bandwidth)
        self._wide = _Windows.build(marker, failed, by_time, _WIDER * bandwidth)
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
        rows = np.flatnonzero(side)[np.argsort(marker[side])]
        table = RiskTable.build(time[rows], failed[rows], None if entry is None else entry[rows])
        periods = _periods(table, weight[rows])
        sampling = Sampling(weight[rows], None if cluster is None else cluster[rows])
        score += [_left_out_likelihood(marker[rows], sampling, periods, h) for h in candidates]
    best = np.argmax(score >= score.max() - 1e-9 * size)  # of equals, the widest
    return float(candidates[best] * size ** (1 / 5 - 1 / 3))


def _periods(table: RiskTable, weight: Array) -> list[tuple[Array, Array]]:
    """Split time into periods of equally many events.

    For each, return every row's events and the number expected if the marker had no effect.
    """
    deaths, lasting = table.counts(weight)
    hazard = deaths / (deaths + lasting)
    progress = divide(np.cumsum(deaths) - deaths / 2, deaths.sum())
    period = np.floor(_N_PERIODS * progress + _ROUNDING)
    return [
        (table.at_failure(period == k), table.while_at_risk(hazard * (period == k)))
        for k in np.unique(period)
    ]


def _left_out_likelihood(
    marker: Array, sampling: Sampling, periods: list[tuple[Array, Array]], bandwidth: float
) -> float:
    window, share = _kernel_shares(marker, bandwidth)
    weight, cluster = sampling.weight, sampling.cluster
    member, one_subject = share * weight, share * np.minimum(weight, 1.0)
    if cluster is not None:
        cell = np.unique((cluster * (window.max() + 1) + window).ravel(), return_inverse=True)[1]

    def among_others(count: Array) -> Array:
        # Half an event, both observed and expected, keeps an empty window's ratio at 1.
        totals = np.bincount(window.ravel(), (member * count).ravel()) + 0.5
        if cluster is None:
            return totals[window] - one_subject * count
        own = np.bincount(cell, (member * count).ravel())[cell]
        return totals[window] - own.reshape(window.shape)

    total = 0.0
    for observed, expected in periods:
        ratio = (share * among_others(observed) / among_others(expected)).sum(axis=0)
        total += weight @ (observed * np.log(ratio) - expected * ratio)
    return total
