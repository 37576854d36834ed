"""Stationary prevalent cohorts, where entry and time less entry share a distribution."""

from dataclasses import dataclass

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._inference.variance import influence_covariance
from qrlearn._survival.curve import TOUCH, Curve
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._survival.risk import RiskTable, distinct_values, sum_beyond, sum_by
from qrlearn._utils import Array, divide

_ROUNDING = 1e-10  # time - entry is rounded, and must still tie with an equal entry
_OFF_GRID = 1e-3  # of a step; it allows for times stored in single precision


def _ranks(values: Array) -> Array:
    """Number the values in increasing order, as one where they differ only by rounding."""
    distinct, position = distinct_values(values)
    return np.cumsum(np.r_[0, np.diff(distinct) > _ROUNDING * distinct[1:]])[position]


def _pooled_table(ranks: Array, sample: Sample) -> RiskTable:
    """Tabulate the backward times, all observed, followed by the forward times."""
    observed = np.r_[np.ones(len(sample), dtype=bool), sample.event > 0]
    return RiskTable.from_positions(np.arange(ranks.max(initial=-1) + 1), ranks, observed)


def _halves(pooled: RiskTable) -> list[RiskTable]:
    """Return the table of the backward times and that of the forward times."""
    parts = zip(np.split(pooled.stop, 2), np.split(pooled.failed, 2), strict=True)
    return [RiskTable(pooled.times, None, stop, failed) for stop, failed in parts]


def _by_subject(per_duration: Array) -> Array:
    """Add each subject's terms for its backward and its forward time."""
    return per_duration.reshape(2, -1).sum(axis=0)


@dataclass(frozen=True)
class _Tables:
    """What Huang and Qin's curve needs of the order of the times. It holds no weights."""

    watched: RiskTable
    """The events after t0, with each row at risk from its entry."""
    lasting: RiskTable
    """The same, with each row at risk from onset."""
    pooled: RiskTable
    before: Array
    """For each event time, the number of pooled times before it."""
    tied: Array
    """For each event time, whether a pooled time equals it."""

    @classmethod
    def build(cls, sample: Sample, t0: float) -> "_Tables":
        """Tabulate the rows."""
        failed = (sample.event > 0) & (sample.time > t0)
        watched = RiskTable.build(sample.time, failed, sample.entry)
        lasting = RiskTable(watched.times, None, watched.stop, failed)
        ranks = _ranks(np.r_[sample.entry, sample.time - sample.entry, watched.times])
        durations, events = np.split(ranks, [2 * len(sample)])
        pooled = _pooled_table(durations, sample)
        before = np.searchsorted(pooled.times, events)
        return cls(watched, lasting, pooled, before, np.r_[pooled.times, -1][before] == events)


class LengthBiasedCurve(Curve):
    """Huang and Qin's product limit from t0 onwards: Lopa (2014), (2.15) and (2.16).

    Its risk set is everyone who lasts to a time, less an estimate of those yet to enter. The
    estimate pools backward and forward times, so the curve depends on rows that end before t0 too.
    """

    def __init__(self, sample: Sample, t0: float, tables: _Tables | None = None) -> None:
        self.sample, self._t0 = sample, t0
        self._tables = tables = tables or _Tables.build(sample, t0)
        self.survivors = sample.survivors(t0)
        weight = sample.weight
        self._deaths, counted = tables.watched.counts(weight)
        estimated = tables.lasting.counts(weight)[1] - weight.sum() * self._pool(weight)
        # Without censoring the estimate cannot fall below half the count. With it, noise can
        # take it below zero, so the same bound is imposed.
        self._bounded = estimated <= counted / 2 + TOUCH * self._deaths
        self._remaining = np.where(self._bounded, counted / 2, estimated)
        self.times = tables.watched.times - t0
        self.cdf = 1 - np.cumprod(self._remaining / (self._remaining + self._deaths))

    def _pool(self, weight: Array) -> Array:
        """Fit the pooled curve, and return the share yet to enter at each event time."""
        pooled, before = self._tables.pooled, self._tables.before
        ended, self._pool_remaining = pooled.counts(np.r_[weight, weight])
        self._pool_at_risk = ended + self._pool_remaining
        self._pool_hazard = ended / self._pool_at_risk
        self._forward_hazard = _halves(pooled)[1].failures(weight) / self._pool_at_risk
        self._pool_survival = np.r_[1.0, np.cumprod(1 - self._pool_hazard)][before]
        # On a grid, a forward time equal to an event time stands for values on both sides of it.
        halved = self._tables.tied * np.r_[self._forward_hazard, 0.0][before] / 2
        self._waiting = self._pool_survival * (1 - halved)
        return self._waiting

    def stationarity_root(self) -> float:
        """Return `stationarity_root` of the sample, whose durations are already tabulated."""
        return stationarity_root(self.sample, self._tables.pooled)

    def product_limit(self) -> IncidenceCurve:
        """Return the survivors' ordinary curve under late entry, from the same table."""
        table, alive = self._tables.watched, self.sample.time > self._t0
        start = None if table.start is None else table.start[alive]
        table = RiskTable(self.times, start, table.stop[alive], table.failed[alive])
        return IncidenceCurve(self.survivors, table=table)

    def reweighted(self, weight: Array) -> "LengthBiasedCurve":
        return LengthBiasedCurve(self.sample.replace(weight=weight), self._t0, self._tables)

    def influence(self, step: int) -> Array:
        watched, lasting = self._tables.watched, self._tables.lasting
        # The derivatives of the log survival by each time's deaths and by its remaining rows.
        by_deaths = -divide(np.arange(len(self.times)) <= step, self._deaths + self._remaining)
        by_remaining = divide(-by_deaths * self._deaths, self._remaining)
        by_count, by_estimate = by_remaining * self._bounded / 2, by_remaining * ~self._bounded
        log_survival = (
            watched.at_failure(by_deaths - by_count - by_estimate)
            + watched.while_at_risk(by_count)
            + lasting.while_at_risk(by_estimate)
            - by_estimate @ self._waiting
            - self.sample.weight.sum() * self._waiting_influence(by_estimate)
        )
        return (self.cdf[step] - 1) * log_survival

    def _waiting_influence(self, factor: Array) -> Array:
        """Return each row's influence on ``factor @ waiting``."""
        pooled, before = self._tables.pooled, self._tables.before
        size = len(pooled.times)
        later = sum_beyond(before, factor * self._waiting, size)
        earlier_steps = pooled.martingale(divide(later, self._pool_remaining), self._pool_hazard)
        half = sum_by(before, factor * self._tables.tied * self._pool_survival / 2, size + 1)
        half = half[:size] / self._pool_at_risk
        tied_step = pooled.at_failure(half) * np.repeat([0, 1], len(self.sample))
        tied_step -= pooled.while_at_risk(half * self._forward_hazard)
        return -_by_subject(earlier_steps + tied_step)


def stationarity_root(sample: Sample, pooled: RiskTable | None = None) -> float:
    """Compare backward with forward times by a paired log-rank test: standard normal if equal.

    It is positive where backward times are the shorter, as under rising onset. Recording times
    on a grid shifts the two apart by up to one step, depending on how they were rounded, so only
    a difference that no such shift explains is counted.
    """
    root = _paired_log_rank(sample, pooled or _shifted_table(sample, 0.0))
    if root > 0 and (step := _grid_step(np.r_[sample.entry, sample.time])):
        return max(_paired_log_rank(sample, _shifted_table(sample, step)), 0.0)
    return root


def _grid_step(times: Array) -> float:
    """Return the step of the grid on which the times were recorded, or 0 if there is none."""
    gaps = np.diff(np.unique(times), prepend=0.0)
    gaps = gaps[gaps > _ROUNDING * times.max()]
    steps = gaps / gaps.min()
    return float(gaps.min()) if np.abs(steps - np.rint(steps)).max() < _OFF_GRID else 0.0


def _shifted_table(sample: Sample, shift: float) -> RiskTable:
    # A rounded censoring time also overstates the time at risk, by up to the same step.
    forward = sample.time - sample.entry - shift * (sample.event == 0)
    return _pooled_table(_ranks(np.r_[sample.entry + shift, forward]), sample)


def _paired_log_rank(sample: Sample, table: RiskTable) -> float:
    weight, (backward, forward) = sample.weight, _halves(table)
    waiting = backward.at_risk(weight)
    at_risk = waiting + forward.at_risk(weight)
    hazard, share = table.failures(np.tile(weight, 2)) / at_risk, waiting / at_risk
    terms = backward.martingale(1 - share, hazard) - forward.martingale(share, hazard)
    terms[np.abs(terms) < TOUCH] = 0.0
    return float(
        divide(sample.weight @ terms, np.sqrt(influence_covariance(terms, sample.sampling)))
    )


def require_entry(sample: Sample, name: str) -> None:
    """Refuse data that are not a prevalent cohort."""
    if not sample.entry.any():
        raise ValueError(
            f"{name} is for a prevalent cohort, but no row of y has an entry time above 0. Build y "
            "with make_target(time, event, entry=...), counting both times from onset. For "
            "subjects followed from onset use KaplanMeierQRL."
        )
