"""Wald, bootstrap and profile-likelihood inference, also where an estimate is infinite."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from qrlearn._data.sample import Sampling
from qrlearn._inference.bootstrap import Bootstrap
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic, Wald, critical_value, find_end, mahalanobis
from qrlearn._inference.variance import influence_covariance
from qrlearn._optimize.newton import Optimum, maximize, positive_inverse
from qrlearn._utils import Array
from qrlearn.parametric._likelihood import LogLikelihood
from qrlearn.parametric._outcome import FOREVER
from qrlearn.parametric._quantities import ResidualQuantiles, expand, linearize

_LOST = 0.01  # a gain in log-likelihood that would show in a statistic's second decimal
_ALONG = 1e-3  # of a gradient: a smaller part along the divergence is the search's noise
_FIRST_STRIDE = 5  # in standard errors: Newton's method still converges from this far
_MOST_STRIDES = 25  # they triple on success, so only a constraint out of reach uses them up
_MOST_RETREATS = 40  # steps back along a divergence, each about one unit of a log parameter
_RETREAT_DROP = 0.1  # in log-likelihood: enough to find a slope, too little to leave the plateau
_MOST_STEPS = 40  # within a surface, from a start that is already near
_MOST_RETRACTIONS = 12  # Newton's method converges in a few, or not at all


@dataclass(frozen=True)
class Fit:
    """A likelihood and the ends of the searches on it, best first.

    `log_unit` is the log of the working unit of time, in the user's unit.
    """

    likelihood: LogLikelihood
    optima: list[Optimum]
    log_unit: float
    sampling: Sampling | None = None
    """How the rows were drawn, if their variance must be robust."""

    @property
    def best(self) -> Optimum:
        """The highest point found."""
        return self.optima[0]

    @property
    def is_lost(self) -> bool:
        """Whether the likelihood was still rising by enough to change any test."""
        return self.best.gain > _LOST

    @cached_property
    def unconfined(self) -> LogLikelihood:
        """The likelihood without the penalty at the edge of a family, which is no information."""
        return self.likelihood.replace(confined=False)

    @cached_property
    def inverse_information(self) -> Array:
        """The inverse of the observed information at the estimate."""
        return positive_inverse(self.unconfined.derivatives(self.best.point)[2])

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the working parameters: that inverse, or else the sandwich."""
        if self.sampling is None:
            return self.inverse_information
        return influence_covariance(self.influence(np.eye(len(self.best.point))), self.sampling)

    def influence(self, gradient: Array) -> Array:
        """Return each row's influence on the quantities that have these gradients."""
        return self.unconfined.scores(self.best.point) @ (self.inverse_information @ gradient.T)

    def design_effect(self, gap: Array, gradient: Array) -> float:
        """Return the robust over the plain variance, towards a hypothesis at these gaps."""
        if self.sampling is None or not np.isfinite(gradient).all():
            return 1.0
        towards = gap[None] if np.isfinite(gap).all() and gap.any() else np.ones((1, len(gap)))
        plain, robust = (
            mahalanobis(towards, gradient @ covariance @ gradient.T)[0]
            for covariance in (self.inverse_information, self.covariance)
        )
        return float(plain / robust) if 0 < robust < np.inf else 1.0

    @cached_property
    def starts(self) -> list["_Start"]:
        """Where to set out from for a nearby problem: one point for each of `optima`."""
        return [_Start.near(self.likelihood, optimum) for optimum in self.optima]

    def refit(self, weight: Array) -> Array | None:
        """Return the estimate under other weights."""
        best = self.likelihood.replace(weight=weight).maximize([s.point for s in self.starts])[0]
        return best.point if np.isfinite(best.value) else None

    def heading(self, quantities: Quantities) -> Array:
        """Return +1 or -1 for each quantity that is diverging up or down, and 0 for the rest."""
        divergence = self.best.divergence
        if divergence is None:
            return np.zeros(len(quantities))
        gradient = np.nan_to_num(quantities.jacobian(self.best.point), posinf=0.0, neginf=0.0)
        move = gradient @ divergence / np.linalg.norm(divergence)
        return np.sign(move) * (np.abs(move) > _ALONG * np.linalg.norm(gradient, axis=1))

    def unbounded(self, quantiles: ResidualQuantiles) -> Array:
        """Tell which quantiles still rise, past all the data, where the likelihood is level."""
        if self.best.divergence is None or self.best.gain > 10 * self.likelihood.tolerance:
            return np.zeros(len(quantiles), dtype=bool)
        with np.errstate(invalid="ignore"):
            log_end = np.logaddexp(
                quantiles.log_t0, quantiles.evaluate(self.best.point) - self.log_unit
            )
        return (self.heading(quantiles) > 0) & (log_end > self.likelihood.log_time.max())

    def rival_drop(self) -> float:
        """Return twice the drop in log-likelihood to the second-highest maximum."""
        return 2 * (self.best.value - self.optima[1].value) if self.optima[1:] else np.inf


class DeltaMethod(Wald):
    """Wald inference, which says nothing about a quantity that diverges."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.best.point, fit.covariance)
        self.fit = fit

    def standard_errors(self, quantities: Quantities) -> Array:
        errors = super().standard_errors(quantities)
        return np.where(self.fit.heading(quantities) == 0, errors, np.inf)

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        settled = np.flatnonzero(np.isfinite(self.standard_errors(quantities)))
        if not len(settled):
            return np.zeros(len(points))
        return super().profile_many(quantities.take(settled), points[:, settled])


class Uninformed(Wald):
    """Rejects nothing. All that is left where the likelihood has no bound."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.best.point, fit.covariance)

    def standard_errors(self, quantities: Quantities) -> Array:
        return np.full(len(quantities), np.inf)


class Refits(Bootstrap):
    """The bootstrap. A quantity that diverges stops anywhere, so its replicates count as failed."""

    def __init__(self, fit: Fit, draws: Array) -> None:
        super().__init__(fit.best.point, draws)
        self.fit = fit

    def values(self, quantities: Quantities) -> Array:
        values = super().values(quantities)  # -inf where a direct fit has no survivor at t0
        return np.where((self.fit.heading(quantities) == 0) & (values > -np.inf), values, np.nan)


class LikelihoodRatio(Statistic):
    """Twice the drop in log-likelihood when some quantities are held at given values.

    With clusters or sampling weights it is divided by the design effect, which makes it
    chi-squared again.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self.estimate, self.covariance = fit, fit.best.point, fit.covariance

    def profile(self, quantities: Quantities, values: Array, enough: float = np.inf) -> float:
        """Return the statistic, or some value between `enough` and it if it is larger."""
        effect = 1.0
        if self.fit.sampling is not None:
            effect = self.fit.design_effect(*linearize(quantities, self.estimate, values))
        floor = self.fit.best.value - effect * enough / 2
        highest = -np.inf
        for optimum, start in zip(self.fit.optima, self.fit.starts, strict=True):
            if optimum.value > max(highest, floor):
                highest = max(highest, self._follow(start, quantities, values, floor))
        return max(2 * (self.fit.best.value - highest), 0.0) / effect

    def _follow(
        self, start: "_Start", quantities: Quantities, values: Array, floor: float
    ) -> float:
        """Move the constraint from where the start meets it to `values`, maximising on the way."""
        surface = _Surface(self.fit.likelihood, start.metric, quantities, values)
        point = start.point
        gap, gradient = linearize(quantities, point, values)
        if not (np.isfinite(gap).all() and np.isfinite(gradient).all()):
            return -np.inf
        spread = np.sqrt(((gradient @ start.metric) * gradient).sum(axis=1))
        left, stride = (
            1.0,
            1 / max(1.0, np.max(np.abs(gap) / np.maximum(spread, 1e-100)) / _FIRST_STRIDE),
        )
        for _ in range(_MOST_STRIDES):
            share = max(left - stride, 0.0)
            optimum = surface.maximize(point, share * gap)
            if not np.isfinite(optimum.value):
                stride = min(stride, left) / 5
            elif share == 0 or optimum.value < floor:
                return optimum.value
            else:
                point, left, stride = optimum.point, share, 3 * stride
        return -np.inf

    def _interval(self, quantities: Quantities, level: float, index: int) -> list[float]:
        one, critical = quantities.take([index]), critical_value(level)

        def statistic(value: float) -> float:
            if one.log[0]:  # a ratio of exp(100) is an open end, and a larger one can overflow
                value = np.clip(value, centre - 100, centre + 100)
            return self.profile(one, np.array([value]), 4 * critical)

        centre, heading = one.evaluate(self.estimate)[0], self.fit.heading(one)[0]
        step = np.sqrt(critical) * self.standard_errors(one)[0]
        if centre == np.inf:
            centre, heading, step = self.fit.log_unit + FOREVER, 1, FOREVER
            if statistic(centre) > critical:
                return [np.inf, np.inf]
        elif not np.isfinite(centre):
            return [-np.inf, np.inf]
        else:  # where the likelihood is flat the standard error is no guide
            step = np.fmin(
                step, 4 * np.nan_to_num(np.linalg.norm(one.jacobian(self.estimate))) or 1
            )
        return [
            side * np.inf
            if side == heading
            else find_end(statistic, centre, side * step, critical, self.tolerance)
            for side in (-1, 1)
        ]


@dataclass(frozen=True)
class _Start:
    """A point to profile from, and the metric in which to move it on to a constraint."""

    point: Array
    metric: Array

    @classmethod
    def near(cls, likelihood: LogLikelihood, optimum: Optimum) -> "_Start":
        """Start at a maximum. Back away from a divergence, where no slope is left to follow."""
        point, information = optimum.point, optimum.information
        for _ in range(0 if optimum.divergence is None else _MOST_RETREATS):
            trial = point - optimum.divergence
            with np.errstate(all="ignore"):
                value, _, found = likelihood.derivatives(trial)
            if not (value > optimum.value - _RETREAT_DROP and np.isfinite(found).all()):
                break
            point, information = trial, found
        ridge = 1e-9 * likelihood.n_events * np.eye(len(point))
        return cls(point, positive_inverse(information + ridge))


@dataclass(frozen=True)
class _Surface:
    """The parameters at which the quantities' gaps have a given size."""

    likelihood: LogLikelihood
    metric: Array
    quantities: Quantities
    values: Array

    def maximize(self, near: Array, target: Array) -> Optimum:
        """Maximise within the surface."""
        retract = partial(self._retract, target)
        return maximize(
            self._derivatives,
            retract(near),
            tolerance=max(self.likelihood.tolerance, 1e-8),
            max_iterations=_MOST_STEPS,
            retract=retract,
        )

    def _retract(self, target: Array, point: Array) -> Array:
        """Move a point on to the surface by Newton's method; NaN if that fails."""
        for _ in range(_MOST_RETRACTIONS):
            gap, gradient = linearize(self.quantities, point, self.values)
            with np.errstate(all="ignore"):
                length = np.linalg.norm(gradient, axis=1)
                normal, distance = gradient / length[:, None], (gap - target) / length
            if not (np.isfinite(normal).all() and np.isfinite(distance).all()):
                break
            along = self.metric @ normal.T
            point = point - along @ (positive_inverse(normal @ along) @ distance)
            if np.abs(distance).max() < 1e-7:
                return point
        return np.full(len(point), np.nan)

    def _derivatives(self, point: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, and the Lagrangian's derivatives along the surface."""
        outside = -np.inf, point, self.metric
        if np.isnan(point).any():
            return outside
        value, gradient, information = self.likelihood.derivatives(point)
        _, normal, curvature = expand(self.quantities, point, self.values)
        length = np.linalg.norm(normal, axis=1)
        normal = normal / length[:, None]
        if not np.isfinite(normal).all():
            return outside
        dual = positive_inverse(normal @ normal.T) @ normal
        multipliers = dual @ gradient / length
        information = information + curvature(multipliers)
        across = normal.T @ dual
        along = np.eye(len(point)) - across
        stiff = self.likelihood.n_events * across
        return value, along @ gradient, along @ information @ along + stiff
