"""The monotone estimating equations of the model log(quantile) = Z @ beta.

Each is a weighted sum of ``z * residual`` over the kept rows. A residual has mean 0 at the true
fit, and is signed to rise with it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qrlearn._data.sample import Sampling
from qrlearn._optimize.linear_program import solve_program
from qrlearn._survival.censoring import Censoring
from qrlearn._survival.risk import gram, scale_rows
from qrlearn._survival.scoring import cut_at_horizon
from qrlearn._utils import Array, divide

ON_FIT = 1e-9  # a log time within this of the fit lies on it


def has_full_rank(Z: Array, weight: Array) -> bool:
    """Tell whether the rows of positive weight span a standardised design."""
    values = np.linalg.eigvalsh(gram(Z, weight))
    return bool(values[0] > 1e-11 * values[-1])


@dataclass(frozen=True)
class Cohort:
    """The survivors at t0. Times, horizons and the censoring curve are in log residual time.

    `Z` is a standardised design with the ones first. Every row informs the censoring curve, but
    only the `kept` rows enter an equation, and nothing that follows a row's `horizon` is used.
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

    @cached_property
    def kept_weight(self) -> Array:
        """The weights, with 0 for the rows that are left out."""
        return self.weight * self.kept

    @cached_property
    def inverse_gram(self) -> Array:
        """The inverse of Z'Z over the kept rows."""
        return np.linalg.inv(gram(self.Z, self.kept_weight))

    @cached_property
    def leverage(self) -> Array:
        """Each row's leverage for one unit of weight."""
        return np.einsum("ij,ij->i", self.Z @ self.inverse_gram, self.Z)


class IPCWEquation:
    """Events up to the fit, weighted by 1/G, less the quantile: Jeong (2014), equation (4.46).

    This is inverse probability of censoring weighting. The residual is
    ``jump * (log_time <= fit) - level``, the gradient of a convex function.
    """

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.jump, self.level = self._jump_and_level()

    def _jump_and_level(self) -> tuple[Array, Array]:
        c = self.cohort
        counted = c.kept & (c.event == c.cause) & (c.log_time <= c.horizon)
        return divide(counted, c.censoring.survival(c.censoring.own_position)), c.quantile * c.kept

    def below(self, fit: Array) -> Array:
        """Mark the rows that end at or before the fit, which may have several columns."""
        return (self.cohort.log_time <= fit.T + ON_FIT).T

    def residuals(self, fit: Array) -> Array:
        """Return each row's residual at the fit, which may have several columns."""
        return (self.jump * self.below(fit).T - self.level).T

    def value(self, beta: Array) -> Array:
        """Return the estimating function at `beta`, or at each of its columns."""
        c = self.cohort
        return c.Z.T @ scale_rows(c.weight, self.residuals(c.Z @ beta))

    def scale(self, fit: Array) -> float:
        """Return the events' mean distance below the fit: the side that censoring never hides."""
        distance, weight = fit - self.cohort.log_time, self.cohort.weight * self.jump
        for rows in (distance > ON_FIT, np.abs(distance) > ON_FIT):
            if (total := weight @ rows) > 0:
                return float((weight * rows) @ np.abs(distance) / total)
        return 1e-3  # every event lies on the fit

    def influence(self, beta: Array, columns: Array) -> Array:
        """Differentiate the sum of ``columns * residual`` by each row's weight."""
        return self.event_influence(self.below(self.cohort.Z @ beta), columns)

    def event_influence(self, below: Array, columns: Array) -> Array:
        """Return the influence on the sum of ``columns * (jump * below - level)``."""
        c, counted = self.cohort, self.jump * below
        terms = scale_rows(c.weight * counted, columns)
        through_curve = c.censoring.influence(terms, c.censoring.own_position)
        return scale_rows(counted - self.level, columns) + through_curve

    def solve(self, guess: Array | None = None) -> Array | None:
        """Return the root, or None where there is none. A `guess` only saves time."""
        return self.solve_with_offset(0.0, guess)

    def solve_with_offset(self, offset: Array | float, guess: Array | None) -> Array | None:
        """Solve ``sum(z * (jump * below - level)) + offset = 0`` as a linear program."""
        c = self.cohort
        if not self.spans:
            return None
        linear = (c.weight * (self.jump - self.level)) @ c.Z + offset
        return solve_program(c.Z, c.log_time, c.weight * self.jump, linear, guess)

    @cached_property
    def spans(self) -> bool:
        """Whether the events that count span the design."""
        return has_full_rank(self.cohort.Z, self.cohort.weight * (self.jump > 0))

    def steps(self, low: Array, high: Array) -> Iterator[tuple[Array, Array, Array]]:
        """List where residuals step as each fit rises from `low` to `high`: rows, fits, sizes."""
        rows = np.flatnonzero((self.jump > 0) & self.below(high) & ~self.below(low))
        yield rows, self.cohort.log_time[rows], self.jump[rows]

    def count_steps(self, low: Array, high: Array) -> int:
        """Bound the length of `steps` without listing them."""
        return int(np.count_nonzero(self.below(high) & ~self.below(low)))


class CompleteCaseEquation(IPCWEquation):
    """Quantile regression on the complete rows, weighted by 1/G: Jeong (2014), equation (3.39).

    A row still at risk at its horizon is complete, and lies beyond every fit. With no horizon
    the last time counts as an event. `complete` holds the weights 1/G.
    """

    def _jump_and_level(self) -> tuple[Array, Array]:
        c = self.cohort
        end = np.minimum(c.horizon, c.log_time.max())
        self.outcome, inverse = cut_at_horizon(c.log_time, c.event, c.cause, c.censoring, end)
        self.complete = inverse * c.kept
        counted = (c.event == c.cause) & (c.log_time <= c.horizon)
        counted |= (c.event == 0) & np.isinf(c.horizon)
        return self.complete * counted, c.quantile * self.complete

    def event_influence(self, below: Array, columns: Array) -> Array:
        c = self.cohort
        terms = scale_rows(self.jump * below - self.level, columns)
        position = np.minimum(
            c.censoring.own_position, c.censoring.position(c.horizon, before=True)
        )
        return terms + c.censoring.influence(scale_rows(c.weight, terms), position)

    def solve_cut(self, guess: Array | None = None) -> Array | None:
        """Fit the times cut at the horizon. This is biased low, but is never unbounded."""
        c = self.cohort
        weight = c.weight * self.complete
        if not has_full_rank(c.Z, weight):
            return None
        return solve_program(c.Z, self.outcome, weight, (1 - c.quantile) * weight @ c.Z, guess)
