"""The censoring curve G, its horizon, and what estimating it adds to an influence function.

All models have the form -log G_i(t) = risk_i * H(t), with H a step function of row i's stratum.
Times may be on any increasing scale.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np

from qrlearn._survival.partial_likelihood import fit_partial_likelihood
from qrlearn._survival.risk import RiskTable, running_sum, scale_rows, sum_beyond
from qrlearn._utils import Array, divide

# The horizon is the first time at which G falls below _LEAST_SURVIVAL, or is known to worse
# than _WORST_ERROR (relative standard error). The second rule keeps enough rows at risk.
_LEAST_SURVIVAL = 0.1
_WORST_ERROR = 0.35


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
    """One Kaplan-Meier curve of censoring. Events at a tied time leave first."""

    def __init__(self, table: RiskTable, weight: Array) -> None:
        self.table, self.weight = table, weight
        self.own_position = table.stop - table.failed
        self.lost, self.remaining = table.counts(weight)
        with np.errstate(divide="ignore"):
            self.steps = np.log1p(self.lost / self.remaining)
        self.cumulative = running_sum(self.steps)

    def reweighted(self, weight: Array) -> Censoring:
        return KaplanMeierCensoring(self.table, weight)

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
        # Weights that average below 1 are not counts of subjects: judge by the rows instead.
        unit = min(1.0, self.weight.mean())
        with np.errstate(divide="ignore"):
            variance = np.cumsum(unit * self.lost / (self.lost + self.remaining) / self.remaining)
        margin = 1 + 1e-9  # a curve that touches a limit exactly has not passed it
        noisy = np.searchsorted(variance, _WORST_ERROR**2 * margin)
        low = np.searchsorted(self.cumulative[1:], -np.log(_LEAST_SURVIVAL) * margin / risk)
        return np.r_[self.table.times, np.inf][np.minimum(noisy, low)]

    def jump(self, rows: Array, position: Array) -> tuple[Array, Array]:
        return self.table.times[position], np.exp(-self.cumulative[position + 1])


class CoxCensoring(KaplanMeierCensoring):
    """Proportional hazards of censoring.

    Each Kaplan-Meier step of -log G is divided by the mean hazard ratio at risk. Unlike
    Breslow's steps, these give Kaplan-Meier when no covariate matters, even with heavy ties.
    """

    def __init__(self, table: RiskTable, weight: Array, X: Array) -> None:
        super().__init__(table, weight)
        self.model, self.optimum = fit_partial_likelihood(table, X, weight)
        self.dilution = (self.lost + self.remaining) / self.model.exposure
        self.cumulative = running_sum(self.steps * self.dilution)

    def reweighted(self, weight: Array) -> Censoring:
        return CoxCensoring(self.table, weight, self.model.X)

    def survival(self, position: Array) -> Array:
        return np.exp(-scale_rows(self.model.risk, self.cumulative[position]))

    @cached_property
    def _coefficient_influence(self) -> Array:
        return self.model.scores() @ self.optimum.covariance

    def influence(self, terms: Array, position: Array) -> Array:
        terms = scale_rows(self.model.risk, terms)
        reached = np.where(np.isfinite(self.cumulative), self.cumulative, 0.0)[position]
        by_step = sum_beyond(position, terms, len(self.lost))
        return self.propagate(by_step, scale_rows(reached, terms))

    def propagate(self, by_step: Array, by_log_risk: Any = None) -> Array:
        model, table = self.model, self.table
        steps = np.where(self.remaining > 0, self.steps, 0.0)  # no term lies beyond G = 0
        share = scale_rows(steps / model.exposure, by_step)
        through_mean = table.while_at_risk(share) - scale_rows(
            model.risk, table.while_at_risk(scale_rows(self.dilution, share))
        )
        slope = model.X.T @ by_log_risk - (model.mean.T * (steps * self.dilution)) @ by_step
        through_steps = super().propagate(scale_rows(self.dilution, by_step))
        return through_steps + through_mean + self._coefficient_influence @ slope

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


def fit_censoring(
    time: Array,
    censored: Array,
    weight: Array,
    *,
    strata: Array | None = None,
    covariates: Array | None = None,
) -> Censoring:
    """Fit Kaplan-Meier curves by stratum, a Cox model on standardised covariates, or one curve."""
    if strata is not None:
        masks = (strata == number for number in range(strata.max() + 1))
        curves = [fit_censoring(time[rows], censored[rows], weight[rows]) for rows in masks]
        return StratifiedCensoring(strata, curves)
    table = RiskTable.build(time, censored, fails_last=True)
    if covariates is not None and covariates.size and censored.any():
        return CoxCensoring(table, weight, covariates)
    return KaplanMeierCensoring(table, weight)
