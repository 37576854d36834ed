"""The rows of a log-linear regression, and its monotone estimating equations.

The model is log(quantile) = Z @ beta. Each equation is a weighted sum of ``z * residual``. A
residual has mean 0 at the true fit, and is signed to rise with it.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qrlearn._data.sample import Sample, Sampling
from qrlearn._optimize.linear_program import solve_program
from qrlearn._survival.augmentation import RowCurves, choose_nodes
from qrlearn._survival.censoring import Censoring
from qrlearn._survival.risk import column_blocks, gram, scale_rows
from qrlearn._survival.scoring import cut_at_horizon
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._log_linear.pilot import Pilot

ON_FIT = 1e-9  # a log time within this of the fit lies on it
# Every group is taken to hold this many rows more, so that one without any gets a vast variance
# and leaves the others theirs.
TRACE_ROWS = 0.01
_ROUNDING_SHARE = 0.4  # of the step to which times are rounded: a bandwidth that bridges it
_TAPER_ROOM = 1.0  # in residual scales: how far past the last time a quantile may be put


def has_full_rank(Z: Array, weight: Array) -> bool:
    """Tell whether the rows of positive weight span a standardised design."""
    values = np.linalg.eigvalsh(gram(Z, weight))
    return bool(values[0] > 1e-11 * values[-1])


@dataclass(frozen=True)
class Cohort:
    """The survivors at t0. Times, horizons and the censoring curve are in log residual time.

    `Z` is a standardised design with the ones first. Every row informs the censoring curve, and
    enters an equation with the factor `kept`, from 0 to 1. The published estimators have no
    `pilot`, and keep every row in full.
    """

    Z: Array
    log_time: Array
    event: Array
    sampling: Sampling
    censoring: Censoring
    horizon: Array
    kept: Array
    quantile: float
    cause: int = 1
    log_entry: Array | None = None
    """When each row enters: -inf if by t0. None if all do."""
    pilot: Pilot | None = None
    precision: Array | float = 1.0
    """The inverse of the factor by which censoring inflates the variance of a row's residual."""

    @property
    def weight(self) -> Array:
        """The rows' weights."""
        return self.sampling.weight

    def replace(self, **fields: Any) -> "Cohort":
        """Return the cohort with some fields changed."""
        return replace(self, **fields)

    def reweighted(self, weight: Array) -> "Cohort":
        """Return the same rows under other weights, with the censoring curve refitted."""
        sampling, censoring = self.sampling.reweighted(weight), self.censoring.reweighted(weight)
        return replace(self, sampling=sampling, censoring=censoring)

    @property
    def log_sample(self) -> Sample:
        """The rows, with logs for times."""
        entry = np.full(len(self.Z), -np.inf) if self.log_entry is None else self.log_entry
        rows, cluster = np.arange(len(entry)), self.sampling.cluster
        return Sample(self.log_time, self.event, entry, self.weight, self.Z, rows, cluster)

    def kept_at(self, fit: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the factor that each of the `rows` deserves if its quantile is `fit`."""
        assert self.pilot is not None
        end = self.log_time.max() + _TAPER_ROOM * self.pilot.scale
        precision = np.broadcast_to(self.precision, len(self.Z))[rows]
        return precision * self.pilot.reach(fit, np.minimum(self.horizon[rows], end))

    @property
    def share_within_reach(self) -> float:
        """The share of the survivors that an equation uses, however precisely."""
        return float(np.average(self.kept / self.precision, weights=self.weight))

    @cached_property
    def kept_weight(self) -> Array:
        """The rows' weights in an equation."""
        return self.weight * self.kept

    @cached_property
    def trace(self) -> Array:
        """Z'Z of `TRACE_ROWS` in each group; 0 for a published estimator."""
        size = self.Z.shape[1]
        return np.zeros((size, size)) if self.pilot is None else TRACE_ROWS * self.pilot.one_row

    @cached_property
    def gram(self) -> Array:
        """Z'Z under the equation's weights."""
        return gram(self.Z, self.kept_weight) + self.trace

    @cached_property
    def inverse_gram(self) -> Array:
        """Its inverse."""
        return np.linalg.inv(self.gram)

    @cached_property
    def leverage(self) -> Array:
        """Each row's leverage for one unit of weight, whatever the pilot makes of the row."""
        if self.pilot is not None:
            return self.pilot.leverage
        return np.einsum("ij,ij->i", self.Z @ self.inverse_gram, self.Z)

    @cached_property
    def nodes(self) -> Array:
        """The times at which to tabulate a continuous part of the residuals."""
        assert self.pilot is not None
        last = min(self.log_time.max(), self.horizon.max())
        return choose_nodes(self.log_time.min(), last, [self.log_time, self.pilot.fit], self.weight)

    def least_bandwidth(self, fit: Array) -> Array:
        """Return what it takes to smooth over the rounding of the times, near each fit."""
        first, last, step = self._rounding
        if not step:
            return np.full(len(fit), 1e-3)
        return _ROUNDING_SHARE * np.log1p(step * np.exp(last - np.maximum(fit, first))) + 1e-6

    @cached_property
    def _rounding(self) -> tuple[float, float, float]:
        """The first and the last log time, and the least gap between times, over the last."""
        times = np.unique(self.log_time)
        gaps = np.diff(np.exp(times - times[-1]))
        return times[0], times[-1], gaps.min() if len(gaps) else 0.0


class IPCWEquation:
    """Events up to the fit, weighted by 1/G, less the quantile: Jeong (2014), equation (4.46).

    This is inverse probability of censoring weighting. The residual is
    ``jump * (log_time <= fit) - level``, the gradient of a convex function. The other equations
    add to it a term whose mean is 0 if G is right.
    """

    margin = 0.1
    """How many residual scales beyond a row's quantile G must hold. The events lie before it."""

    held: Array | float = 0.0
    """What the smoothed equation adds to each row's IPCW residual, whatever the fit."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.jump, self.level = self._jump_and_level()

    def _jump_and_level(self) -> tuple[Array, Array]:
        c = self.cohort
        counted = (c.event == c.cause) & (c.log_time <= c.horizon)
        jump = divide(counted, c.censoring.survival(c.censoring.own_position))
        return jump, np.full(len(jump), c.quantile)

    @staticmethod
    def inflation(inverse: Array, levels: Array) -> Array:
        """Return a residual's variance over that without censoring.

        `inverse` has 1/G where each row's distribution reaches `levels`. The last is the quantile,
        and the others stand for equal parts of the way there.
        """
        return (inverse[:, :-1].mean(axis=1) - levels[-1]) / (1 - levels[-1])

    def with_kept(self, kept: Array) -> "IPCWEquation":
        """Return the same residuals under other factors."""
        other = copy.copy(self)
        other.cohort = self.cohort.replace(kept=kept)
        return other

    def held_at(self, fit: Array) -> "IPCWEquation":
        """Return the equation with `held` taken at a first fit."""
        return self

    def held_average(self, part: Callable[[Array], Array], fit: Array) -> Array:
        """Average a function over the fits behind `held`; without any, take it at `fit`."""
        return part(fit)

    @property
    def curves(self) -> RowCurves | None:
        """What each row adds to the IPCW residual, as a continuous function of its fit."""
        return None

    def continuous_part(self, fit: Array) -> Any:
        """Return the part of each residual that has no steps."""
        return 0.0

    def steady_part(self, fit: Array) -> Any:
        """Return a part of each residual whose mean is 0 at every fit, so a test may hold it."""
        return 0.0

    def steady_influence(self, fit: Array, columns: Array) -> Array:
        """Return the part of `influence` that a test may hold at the estimate."""
        return np.zeros(columns.shape, order="F")

    def below(self, fit: Array) -> Array:
        """Mark the rows that end at or before the fit, which may have several columns."""
        return (self.cohort.log_time <= fit.T + ON_FIT).T

    def residuals(self, fit: Array) -> Array:
        """Return each row's residual at the fit, which may have several columns."""
        return (self.jump * self.below(fit).T - self.level).T + self.continuous_part(fit)

    def value(self, beta: Array) -> Array:
        """Return the estimating function at `beta`, or at each of its columns."""
        c = self.cohort
        return c.Z.T @ scale_rows(c.kept_weight, self.residuals(c.Z @ beta))

    def scale(self, fit: Array) -> float:
        """Return the events' mean distance below the fit: the side that censoring never hides."""
        distance, weight = fit - self.cohort.log_time, self.cohort.kept_weight * self.jump
        for rows in (distance > ON_FIT, np.abs(distance) > ON_FIT):
            if (total := weight @ rows) > 0:
                return float((weight * rows) @ np.abs(distance) / total)
        return 1e-3  # every event lies on the fit

    def influence(self, beta: Array, columns: Array) -> Array:
        """Differentiate the sum of ``kept * columns * residual`` by each row's weight."""
        fit = self.cohort.Z @ beta
        influence = self.steady_influence(fit, columns)
        below, added = self.below(fit), self.continuous_part(fit)
        for which in column_blocks(columns):
            some = scale_rows(self.cohort.kept, columns[:, which])
            influence[:, which] += self.event_influence(below, some, added)
        return influence

    def event_influence(self, below: Array, columns: Array, added: Any = 0.0) -> Array:
        """Return the influence on the sum of ``columns * (jump * below - level + added)``.

        `below` and `added` may have a line for each column.
        """
        c, counted = self.cohort, self.jump * below
        terms = scale_rows(c.weight * counted, columns)
        influence = c.censoring.influence(terms, c.censoring.own_position)
        influence += scale_rows(counted + (added - self.level), columns)
        return influence

    def solve(self, guess: Array | None = None) -> Array | None:
        """Return the published root, or None where there is none. A `guess` only saves time."""
        return self.solve_with_offset(0.0, guess)

    def solve_with_offset(self, offset: Array | float, guess: Array | None) -> Array | None:
        """Solve ``sum(z * (jump * below - level)) + offset = 0`` as a linear program."""
        c = self.cohort
        if not self.spans:
            return None
        linear = (c.kept_weight * (self.jump - self.level)) @ c.Z + offset
        return solve_program(c.Z, c.log_time, c.kept_weight * self.jump, linear, guess)

    @cached_property
    def spans(self) -> bool:
        """Whether the events that count span the design."""
        return has_full_rank(self.cohort.Z, self.cohort.kept_weight * (self.jump > 0))

    def steps(self, low: Array, high: Array) -> Iterator[tuple[Array, Array, Array]]:
        """List where residuals step as each fit rises from `low` to `high`: rows, fits, sizes."""
        rows = np.flatnonzero((self.jump > 0) & self.below(high) & ~self.below(low))
        yield rows, self.cohort.log_time[rows], self.jump[rows]

    def count_steps(self, low: Array, high: Array) -> int:
        """Bound the length of `steps` without listing them."""
        return int(np.count_nonzero(self.below(high) & ~self.below(low)))


class CompleteCaseEquation(IPCWEquation):
    """Quantile regression on the complete rows, weighted by 1/G: Jeong (2014), equation (3.39).

    As published, the complete rows are the events and those at the last time. With a pilot, a row
    is complete once it outlasts its pilot quantile, so that no late weight enters, and from the
    start if that is out of reach. `complete` holds the weights 1/G, whose mean is 1.
    """

    @property
    def _cut(self) -> Array:
        c = self.cohort
        if c.pilot is None:
            return c.horizon
        return np.where(c.pilot.fit < c.horizon, c.pilot.fit - ON_FIT, -np.inf)

    def _jump_and_level(self) -> tuple[Array, Array]:
        c = self.cohort
        end = np.minimum(self._cut, c.log_time.max())
        self.outcome, self.complete = cut_at_horizon(c.log_time, c.event, c.cause, c.censoring, end)
        is_last = (c.event == 0) & np.isinf(self._cut)
        return super()._jump_and_level()[0] + self.complete * is_last, c.quantile * self.complete

    @staticmethod
    def inflation(inverse: Array, levels: Array) -> Array:
        return (1 - levels[-1]) * inverse[:, :-1].mean(axis=1) + levels[-1] * inverse[:, -1]

    def event_influence(self, below: Array, columns: Array, added: Any = 0.0) -> Array:
        c, influence = self.cohort, super().event_influence(below, columns, added)
        terms = scale_rows(c.weight * self.level, columns)
        influence -= c.censoring.influence(terms, self._cut_position)
        return influence

    @cached_property
    def _cut_position(self) -> Array:
        curve = self.cohort.censoring
        return np.minimum(curve.own_position, curve.position(self._cut, before=True))

    def solve_cut(self) -> Array | None:
        """Fit the times cut at the horizon. This is biased low, but is never unbounded."""
        c = self.cohort
        weight = c.kept_weight * self.complete
        if not has_full_rank(c.Z, weight):
            return None
        return solve_program(c.Z, self.outcome, weight, (1 - c.quantile) * weight @ c.Z)
