"""The censoring curve G, its horizon, and what estimating it adds to an influence function.

All models have the form -log G_i(t) = risk_i * H(t), with H a step function of row i's stratum.
Times may be on any increasing scale. The horizon and the ridge read the weights as numbers of
subjects: see `effective_size`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.special import chdtrc

from qrlearn._survival.partial_likelihood import PartialLikelihood, fit_partial_likelihood
from qrlearn._survival.risk import RiskTable, running_sum, scale_rows, sum_beyond, sum_by
from qrlearn._utils import Array, divide

# The horizon is the first time at which G falls below _LEAST_SURVIVAL, or is known to worse
# than _WORST_ERROR (relative standard error). The second rule keeps enough rows at risk.
_LEAST_SURVIVAL = 0.1
_WORST_ERROR = 0.35

# A needless Cox model costs little, and a missed dependence is a bias: so the level is generous.
DEPENDENCE_LEVEL = 0.1
# On standardised covariates this weighs about as much as one event. It keeps the fit finite where
# a covariate, such as the year of entry, decides who is censored first.
WORKING_RIDGE = 1.0
_MOST_KEPT = 2**21  # scores: more are computed afresh, along the directions that are wanted
_MOST_STEP = 30.0  # of a cumulative hazard: as good as infinite, and differences stay defined


class Censoring(ABC):
    """A fitted censoring model. Every argument and result has one entry for each row.

    A *position* counts the jumps of a row's curve that lie before some time. `position` and
    `survival` also take several columns at once.
    """

    own_position: Array
    """The position just before each row's own time."""

    @abstractmethod
    def reweighted(self, weight: Array) -> "Censoring":
        """Fit the same model with other weights."""

    @abstractmethod
    def position(self, times: Array, *, before: bool = False) -> Array:
        """Count the jumps up to each row's entry of `times`, or strictly before it."""

    @abstractmethod
    def survival(self, position: Array) -> Array:
        """Return G at the positions."""

    @abstractmethod
    def influence(self, terms: Array, position: Array) -> Array:
        """Differentiate a sum of terms, each proportional to 1/G, through G by each weight."""

    @abstractmethod
    def horizon(self) -> Array:
        """Return how long each row's follow-up can be relied on; inf where censoring is light."""

    @abstractmethod
    def last(self, times: Array) -> Array:
        """Return the largest of `times` among the rows that share each row's curve."""

    @abstractmethod
    def jump(self, rows: Array, position: Array) -> tuple[Array, Array]:
        """Return the time of the jump that follows each position, and G after it."""


class KaplanMeierCensoring(Censoring):
    """One Kaplan-Meier curve of censoring. Events at a tied time leave first.

    On a table of events, this class and the next are the working models of the outcome.
    """

    dilution: Array | float = 1.0
    unit = 1.0
    """The weight of one subject, by which the horizon judges the curve's noise."""

    def __init__(self, table: RiskTable, weight: Array, unit: float = 1.0) -> None:
        self.table, self.weight, self.unit = table, weight, unit
        self.own_position = table.stop - table.failed
        self.lost, self.remaining = table.counts(weight)
        with np.errstate(divide="ignore"):
            self.steps = np.log1p(self.lost / self.remaining)
        self.cumulative = running_sum(self.steps)

    @property
    def risk(self) -> Array:
        """Each row's hazard ratio."""
        return np.broadcast_to(1.0, len(self.weight))

    @cached_property
    def finite_cumulative(self) -> Array:
        """`cumulative`, with a large step where the last rows at risk all leave."""
        return running_sum(np.minimum(self.steps * self.dilution, _MOST_STEP))

    def reweighted(self, weight: Array) -> "KaplanMeierCensoring":
        return KaplanMeierCensoring(self.table, weight, self.unit)

    def hazard(self, times: Array, rows: slice) -> Array:
        """Return -log G of some rows at the same `times`, with a line for each. It is finite."""
        return np.outer(self.finite_cumulative[self.position(times)], self.risk[rows])

    def position(self, times: Array, *, before: bool = False) -> Array:
        side: Literal["left", "right"] = "left" if before else "right"
        if times.size and times.min() == times.max():
            return np.full(times.shape, self.table.times.searchsorted(times.min(), side))
        return self.table.times.searchsorted(times, side)

    def survival(self, position: Array) -> Array:
        return np.exp(-self.cumulative[position])

    def influence(self, terms: Array, position: Array) -> Array:
        return self.propagate(sum_beyond(position, terms, len(self.lost)))

    def propagate(self, by_step: Array, by_log_risk: Any = None) -> Array:
        """Turn derivatives by each step of H, and by each row's log risk, into an influence."""
        hazard = self.lost / (self.lost + self.remaining)
        return self.table.martingale(scale_rows(divide(1.0, self.remaining), by_step), hazard)

    def horizon(self) -> Array:
        return np.full(len(self.weight), self._horizon(1.0))

    def last(self, times: Array) -> Array:
        return np.full(len(times), times.max())

    def _horizon(self, risk: Array | float) -> Array:
        steps, entered = np.diff(self.finite_cumulative), 1.0
        with np.errstate(divide="ignore"):
            noise = self.lost / (self.lost + self.remaining) / self.remaining
        if self.table.start is not None:  # censoring thins only those who have entered by then
            entered = 1 - sum_beyond(self.table.start, self.weight, len(steps)) / self.weight.sum()
            steps, noise = np.minimum(steps, 1.0), np.minimum(noise, 1.0)  # others may yet enter
        margin = 1 + 1e-9  # a curve that touches a limit exactly has not passed it
        variance = self.unit * np.cumsum(noise * entered**2)
        noisy = np.searchsorted(variance, _WORST_ERROR**2 * margin)
        low = np.searchsorted(np.cumsum(steps * entered), -np.log(_LEAST_SURVIVAL) * margin / risk)
        return np.r_[self.table.times, np.inf][np.minimum(noisy, low)]

    def jump(self, rows: Array, position: Array) -> tuple[Array, Array]:
        return self.table.times[position], np.exp(-self.cumulative[position + 1])


class CoxCensoring(KaplanMeierCensoring):
    """Proportional hazards of censoring.

    Each Kaplan-Meier step of -log G is divided by the mean hazard ratio at risk. Unlike
    Breslow's steps, these give Kaplan-Meier when no covariate matters, even with heavy ties.
    """

    dilution: Array
    ridge = 0.0

    def __init__(
        self,
        table: RiskTable,
        weight: Array,
        X: Array,
        ridge: float = 0.0,
        own_position: Array | None = None,
    ) -> None:
        super().__init__(table, weight)
        if own_position is not None:  # the table holds only the start of each row's follow-up
            self.own_position = own_position
        self.ridge = ridge
        fitted, self.optimum = fit_partial_likelihood(self._fitted_table, X, weight, ridge=ridge)
        self.model = PartialLikelihood(table, X, weight, fitted.coef)
        self.dilution = (self.lost + self.remaining) / self.model.exposure
        self.cumulative = running_sum(self.steps * self.dilution)

    @property
    def _fitted_table(self) -> RiskTable:
        return _without_closing(self.table, self.remaining) if self.ridge else self.table

    @property
    def risk(self) -> Array:
        return self.model.risk

    def reweighted(self, weight: Array) -> "CoxCensoring":
        return CoxCensoring(self.table, weight, self.model.X, self.ridge, self.own_position)

    def survival(self, position: Array) -> Array:
        return np.exp(-scale_rows(self.model.risk, self.cumulative[position]))

    @cached_property
    def _fitted_model(self) -> PartialLikelihood:
        return replace(self.model, table=self._fitted_table)

    @cached_property
    def _scores(self) -> Array:
        return self._fitted_model.scores()

    def _through_coefficients(self, slope: Array) -> Array:
        """Turn derivatives by the coefficients into an influence."""
        along = self.optimum.covariance @ slope
        if self.model.X.size <= _MOST_KEPT:
            return self._scores @ along
        columns = (self.model.X @ along).reshape(len(self.weight), -1)
        return self._fitted_model.scores(columns).reshape(-1, *slope.shape[1:])

    def influence(self, terms: Array, position: Array) -> Array:
        terms = scale_rows(self.model.risk, terms)
        reached = np.where(np.isfinite(self.cumulative), self.cumulative, 0.0)[position]
        by_step = sum_beyond(position, terms, len(self.lost))
        return self.propagate(by_step, scale_rows(reached, terms))

    def propagate(self, by_step: Array, by_log_risk: Any = None) -> Array:
        influence, slope = self._at_fixed_coefficients(by_step, by_log_risk)
        influence += self._through_coefficients(slope)
        return influence

    def _at_fixed_coefficients(self, by_step: Array, by_log_risk: Array) -> tuple[Array, Array]:
        """Return the influence through the baseline, and the derivatives by the coefficients."""
        model, table = self.model, self.table
        steps = np.where(self.remaining > 0, self.steps, 0.0)  # no term lies beyond G = 0
        share = scale_rows(steps / model.exposure, by_step)
        by_exposure = scale_rows(model.risk, table.while_at_risk(scale_rows(self.dilution, share)))
        slope = model.X.T @ (by_log_risk - scale_rows(self.weight, by_exposure))
        influence = super().propagate(scale_rows(self.dilution, by_step))
        influence += table.while_at_risk(share) - by_exposure
        return influence, slope

    def horizon(self) -> Array:
        return self._horizon(self.model.risk)

    def jump(self, rows: Array, position: Array) -> tuple[Array, Array]:
        after = np.exp(-self.cumulative[position + 1] * self.model.risk[rows])
        return self.table.times[position], after


class StratifiedCensoring(Censoring):
    """A separate curve for each stratum."""

    def __init__(self, strata: Array, curves: list[Censoring]) -> None:
        self.strata, self.curves = strata, curves
        self.members = [np.flatnonzero(strata == number) for number in range(len(curves))]
        self.own_position = self._join([curve.own_position for curve in curves])

    def _each(self) -> Iterator[tuple[Censoring, Array]]:
        return zip(self.curves, self.members, strict=True)

    def _join(self, parts: list[Array]) -> Array:
        stacked = np.concatenate(parts)
        joined = np.empty_like(stacked)
        joined[np.concatenate(self.members)] = stacked
        return joined

    def reweighted(self, weight: Array) -> Censoring:
        return StratifiedCensoring(self.strata, [c.reweighted(weight[r]) for c, r in self._each()])

    def position(self, times: Array, *, before: bool = False) -> Array:
        return self._join([c.position(times[rows], before=before) for c, rows in self._each()])

    def survival(self, position: Array) -> Array:
        return self._join([curve.survival(position[rows]) for curve, rows in self._each()])

    def influence(self, terms: Array, position: Array) -> Array:
        return self._join([c.influence(terms[rows], position[rows]) for c, rows in self._each()])

    def horizon(self) -> Array:
        return self._join([curve.horizon() for curve in self.curves])

    def last(self, times: Array) -> Array:
        return self._join([curve.last(times[rows]) for curve, rows in self._each()])

    def jump(self, rows: Array, position: Array) -> tuple[Array, Array]:
        times, after = np.empty(len(rows)), np.empty(len(rows))
        for number, (curve, members) in enumerate(self._each()):
            here = self.strata[rows] == number
            times[here], after[here] = curve.jump(members.searchsorted(rows[here]), position[here])
        return times, after


def _without_closing(table: RiskTable, remaining: Array) -> RiskTable:
    """Leave out the failures that empty the risk set, as a closing date does.

    They say nothing of who fails first, yet Breslow's rule reads them as evidence of no effect.
    """
    return replace(table, failed=table.failed & np.r_[False, remaining > 0][table.stop])


def _null_model(X: Array, table: RiskTable, weight: Array) -> PartialLikelihood:
    table = _without_closing(table, table.counts(weight)[1])
    return PartialLikelihood(table, X, weight, np.zeros(X.shape[1]))


def null_score(X: Array, table: RiskTable, weight: Array) -> tuple[Array, Array]:
    """Return the score and the information of a Cox model in which no covariate matters."""
    return _null_model(X, table, weight).derivatives()[1:]


def depends_on(X: Array, table: RiskTable, weight: Array, cluster: Array | None = None) -> bool:
    """Tell by the score test whether the hazard in a table depends on standardised covariates.

    With clusters the statistic is divided by its mean design effect.
    """
    if not (X.size and table.failed.any()):
        return False
    score, information = null_score(X, table, weight)
    information = information + 1e-6 * np.eye(len(score))
    statistic = score @ np.linalg.solve(information, score)
    if cluster is not None:
        terms = scale_rows(weight, _null_model(X, table, weight).scores())
        totals = sum_by(cluster, terms, cluster.max() + 1)
        statistic /= np.trace(np.linalg.solve(information, totals.T @ totals)) / len(score) or 1.0
    return bool(chdtrc(len(score), statistic) < DEPENDENCE_LEVEL)


def fit_working_model(
    table: RiskTable, weight: Array, X: Array, own_position: Array | None = None
) -> KaplanMeierCensoring:
    """Fit a Cox model with a weak ridge, or one curve if there is nothing to regress."""
    if not (X.size and table.failed.any()):
        return KaplanMeierCensoring(table, weight)
    return CoxCensoring(table, weight, X, WORKING_RIDGE, own_position)


def fit_censoring(
    time: Array,
    censored: Array,
    weight: Array,
    *,
    strata: Array | None = None,
    covariates: Array | None = None,
    candidates: Array | None = None,
    entry: Array | None = None,
    cluster: Array | None = None,
) -> Censoring:
    """Fit Kaplan-Meier curves by stratum, a Cox model on standardised covariates, or one curve.

    `candidates` are covariates that are used only if censoring is found to depend on them, by a
    test that allows for `cluster`.
    """
    if strata is not None:
        units = np.ones(strata.max() + 1)
        if cluster is not None:  # a subject weighs less in a stratum that was sampled more
            units = np.bincount(strata, weight**2) / np.bincount(strata, weight)
            units /= weight @ weight / weight.sum()
        curves: list[Censoring] = []
        for number, unit in enumerate(units):
            rows = strata == number
            table = RiskTable.build(time[rows], censored[rows], fails_last=True)
            curves.append(KaplanMeierCensoring(table, weight[rows], unit))
        return StratifiedCensoring(strata, curves)
    table = RiskTable.build(time, censored, entry, fails_last=True)
    if candidates is not None and depends_on(candidates, table, weight, cluster):
        return fit_working_model(table, weight, candidates)
    if covariates is not None and covariates.size and censored.any():
        return CoxCensoring(table, weight, covariates)
    return KaplanMeierCensoring(table, weight)


def name_of(censoring: Censoring, option: Any) -> Any:
    """Return the value of the option `censoring` that names what was fitted."""
    if isinstance(censoring, StratifiedCensoring):
        return list(option)
    return "cox" if isinstance(censoring, CoxCensoring) else "km"
