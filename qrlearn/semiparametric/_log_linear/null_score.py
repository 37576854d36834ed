"""What a null model leaves over of the smoothed estimating function, and how that varies."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from qrlearn._inference.variance import cluster_totals, influence_covariance
from qrlearn._optimize.stacked import inner, solve
from qrlearn._survival.risk import Grams, gram, take_rows
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._log_linear.sandwich import Sandwich
from qrlearn.semiparametric._log_linear.smoothing import SmoothedEquation, normal_steps

NEAR = 4.0  # standard errors: beyond them the bandwidth grows, which keeps Newton on track
_BANDWIDTH = 0.4  # in standard errors: wider gains little power, and biases extreme quantiles
_MOST_LEVERAGE = 0.5  # so that no row's variance is more than doubled


class NullScores(NamedTuple):
    """The tested part of the estimating function, on the scale of uncensored data.

    Each field runs over the nulls first, and then over the values that a null tests.
    """

    score: Array
    influence: Array
    """Each row's term in the score."""
    inflation: Array
    """The factor that undoes the shrinking of each row's term by the free parameters."""
    trend: Array
    """What Wilson's correction takes off the score's variance."""
    n_events: Array
    """The number of equally heavy events that the score is worth."""
    continuous: Array
    """The part without steps of the whole estimating function."""


@dataclass(frozen=True)
class TestedEquation:
    """The estimating equation as the score test takes it: smoothed, and without the pull."""

    sandwich: Sandwich

    @cached_property
    def bandwidth(self) -> Array:
        """The width of each row's step."""
        return np.maximum(_BANDWIDTH * self.sandwich.even_errors, self.sandwich.least_bandwidth)

    @cached_property
    def smoothed(self) -> SmoothedEquation:
        """The equation that the null models solve."""
        s = self.sandwich
        return SmoothedEquation(s.equation, self.bandwidth, s.slope, s.scale, self._steady_part)

    def scores(self, contrasts: Array, betas: Array, widen: Array | float = 1.0) -> NullScores:
        """Return the scores of the hypotheses about `contrasts`, whose null fits are `betas`.

        `widen` scales the bandwidths, and may be a column.
        """
        equation, c = self.sandwich.equation, self.sandwich.equation.cohort
        shape = (*contrasts.shape[:2], -1)
        by_line = partial(_repeated, n_values=shape[1])
        gained, directions = self._project(contrasts, betas)
        lines = directions.reshape(-1, betas.shape[1])
        columns = lines @ self._kept_design
        if gained is not None:
            columns[:, self._tapered] += by_line(gained) * (lines @ self._tapered_grams.values.T)
        below, added, continuous = self._below(betas, widen), 0.0, 0 * betas
        if equation.curves is not None:
            added = equation.continuous_part((betas @ c.Z.T).T).T
            continuous = (c.kept_weight * added) @ c.Z
        influence = self._influence(by_line(below), by_line(added), columns, lines)
        counted = np.multiply(below, equation.jump, out=below)
        terms = columns * by_line(counted + (added - equation.level))
        score = terms @ c.weight + lines @ self._steady_score

        # A squared residual moves with the residual, whose mean is 0 under the null. Taking
        # that part out turns a Wald-like variance into one like Wilson's.
        # The slope is set by the typical jump, among the rows that the hypothesis is about.
        inflation = self._variance_inflation(contrasts)
        weighted = inflation[:, None] * columns.reshape(shape)
        weighted *= c.weight
        trend = weighted @ terms.reshape(shape).swapaxes(1, 2)
        early = _summed(np.multiply(weighted, columns.reshape(shape), out=weighted))
        early *= counted
        total = early.sum(axis=1)
        jump = (early @ equation.jump + 1e-12) / (total + 1e-12)
        return NullScores(
            score.reshape(shape[:2]),
            influence.reshape(shape),
            np.sqrt(inflation, out=inflation)[:, None],
            trend * (jump - 2 * c.quantile)[:, None, None],
            divide(total**2, np.square(early, out=early) @ (1 / c.weight)),
            continuous,
        )

    def variance(self, beta: Array) -> Array:
        """Return the variance of the whole estimating function, without corrections."""
        equation, c = self.sandwich.equation, self.sandwich.equation.cohort
        below, added = self._below(beta[None]), equation.continuous_part(c.Z @ beta)
        influence = self._influence(below, added, self._kept_design, np.eye(len(beta)))
        return influence_covariance(influence.T, c.sampling)

    @cached_property
    def _kept_design(self) -> Array:
        c = self.sandwich.equation.cohort
        return c.kept * c.Z.T

    def _below(self, betas: Array, widen: Array | float = 1.0) -> Array:
        c = self.sandwich.equation.cohort
        distance = betas @ c.Z.T
        distance -= c.log_time
        distance *= 1 / (widen * self.bandwidth)
        return normal_steps(distance)[0]

    def _influence(self, below: Array, added: Any, columns: Array, lines: Array) -> Array:
        influence = self.sandwich.equation.event_influence(below, columns.T, added).T
        if self._steady_influence is not None:
            influence += lines @ self._steady_influence.T
        return influence

    @cached_property
    def _steady_part(self) -> Any:
        equation = self.sandwich.equation
        return equation.held if equation.cohort.pilot else equation.steady_part(self.sandwich.fit)

    @cached_property
    def _steady_score(self) -> Array:
        c = self.sandwich.equation.cohort
        return (c.kept_weight * self._steady_part) @ c.Z

    @cached_property
    def _steady_influence(self) -> Array | None:
        """The part of the rows' influence that no null changes; None if there is none."""
        equation = self.sandwich.equation
        part = partial(equation.steady_influence, columns=equation.cohort.Z)
        influence = equation.held_average(part, self.sandwich.fit)
        return influence if influence.any() else None

    def _project(self, contrasts: Array, betas: Array) -> tuple[Array | None, Array]:
        """Return what the tapered rows gain, and the directions that free parameters cannot move.

        A row counts if the estimate or the null puts its quantile within reach. The directions are
        scaled to a variance of 1 in uncensored data.
        """
        sandwich, c, rows = self.sandwich, self.sandwich.equation.cohort, self._tapered
        gained, directions, uncensored = None, contrasts @ sandwich.inverse_slope, self._uncensored
        if len(rows):
            grams, kept = self._tapered_grams, c.kept[rows]
            gained = np.maximum(c.kept_at(betas @ grams.values.T, rows) - kept, 0.0)
            weight = c.weight[rows] * gained
            added = sandwich.inverse_slope @ (sandwich.density * grams(weight))
            directions = solve(np.eye(len(c.gram)) + added[:, None], directions)
            uncensored = uncensored + grams(weight * (2 * kept + gained))
        directions /= np.linalg.norm(directions, axis=2, keepdims=True)
        return gained, _orthonormal(directions, c.quantile * (1 - c.quantile) * uncensored)

    @cached_property
    def _tapered(self) -> Array:
        """The rows that a null could give more weight than the estimate does."""
        c = self.sandwich.equation.cohort
        return np.flatnonzero(c.kept < c.precision) if c.pilot is not None else np.empty(0, int)

    @cached_property
    def _tapered_grams(self) -> Grams:
        return Grams(take_rows(self.sandwich.equation.cohort.Z, self._tapered))

    @cached_property
    def _uncensored(self) -> Array:
        c = self.sandwich.equation.cohort
        return gram(c.Z, c.kept_weight * c.kept) + c.trace

    def _variance_inflation(self, contrasts: Array) -> Array:
        """Fitting the free parameters shrinks each residual, by its leverage among them."""
        c = self.sandwich.equation.cohort
        lines = _orthonormal(contrasts @ self.sandwich.inverse_slope, c.gram)
        tested = (lines.reshape(-1, len(c.gram)) @ c.Z.T).reshape(*lines.shape[:2], -1)
        left = _summed(np.square(tested, out=tested))  # 1 less the leverage, once it is done
        left -= self._leverage
        left *= c.kept
        if c.sampling.cluster is not None:  # a cluster pulls on the fit as a whole
            left = cluster_totals(left.T, c.sampling).T[:, c.sampling.cluster]
        left += 1
        return np.reciprocal(left.clip(1 - _MOST_LEVERAGE, 1.0, out=left), out=left)

    @cached_property
    def _leverage(self) -> Array:
        c = self.sandwich.equation.cohort
        return inner(c.Z @ c.inverse_gram, c.Z)


def _orthonormal(directions: Array, metric: Array) -> Array:
    """Combine each null's directions into as many that are orthonormal in the metric."""
    scale, axes = np.linalg.eigh(directions @ metric @ directions.swapaxes(1, 2))
    scale = np.maximum(scale, 1e-14 * scale[:, -1:])
    return axes.swapaxes(1, 2) @ directions / np.sqrt(scale)[..., None]


def _repeated(by_null: Any, n_values: int) -> Any:
    """Give each value that a null tests the null's line, unless broadcasting does that."""
    is_copied = n_values > 1 and np.ndim(by_null) and len(by_null) > 1
    return by_null[np.arange(len(by_null)).repeat(n_values)] if is_copied else by_null


def _summed(values: Array) -> Array:
    """Sum over the values that each null tests, without a copy where there is one."""
    return values[:, 0] if values.shape[1] == 1 else values.sum(axis=1)
