"""The doubly robust regression under a penalty.

The augmented equation is the gradient of a loss: the pinball loss of log time, taken against each
row's pseudo distribution function. So the elastic net applies as it does to any loss.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import expit, ndtr

from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Scaler
from qrlearn._estimators.penalty import PenalizedFit, Penalty
from qrlearn._optimize.elastic_net import Design, Loss, cross_validate
from qrlearn._survival.cox_loss import CoxLoss
from qrlearn._survival.risk import gram
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.equations import IPCWEquation
from qrlearn.semiparametric._log_linear.pilot import normal_density
from qrlearn.semiparametric._log_linear.smoothing import PULL_ROWS

_EVENTS_A_COLUMN = 10  # with fewer, a working model without a penalty would fit the noise
_WIDEST = 0.5  # residual scales: a wider kernel would make the loss that of a mean
_ROUNDING = 0.1  # residual scales, over which a loss levels off at the horizon
_FLAT = 1e-3  # of the mean curvature: what Newton's method assumes where a row has none


def working_columns(rows: Sample, cause: int, penalty: Penalty, held_out: Array) -> Array:
    """Return the columns for the pilot, and for the working models of the outcome and of censoring.

    Where `rows` has too many, one penalised Cox model for each way to leave sums them up. A row's
    index comes from the fold that held it out, so its own outcome does not impute itself.
    """
    if _EVENTS_A_COLUMN * rows.X.shape[1] <= rows.counts @ (rows.event == cause):
        return rows.X
    design = Design.of(rows.X, penalty.l1_ratio, has_intercept=False)
    kinds = rows.replace(event=np.select([rows.event == cause, rows.event == 0], [1, 2], 3))
    # Repeats of a row share the mean of their indexes, as they would under one weight.
    group = rows.distinct()[1] if rows.cluster is None else np.arange(len(rows))
    indexes, start = [], np.zeros(design.columns.shape[1])
    for kind in np.unique(kinds.event):
        points = cross_validate(CoxLoss(kinds, kind), design, held_out, start).points
        index = (design.columns @ points.T * held_out).sum(axis=1)
        indexes.append((np.bincount(group, index) / np.bincount(group, rows.weight))[group])
    return np.column_stack(indexes)


@dataclass(frozen=True)
class AugmentedLoss(Loss):
    """The integral of each row's smoothed residual, as a function of its fit less `origin`.

    The equation leaves out the rows whose quantile is out of reach. A penalty would then shrink
    every fit towards that of the others, who are the short-lived. So here all rows count alike, and
    a row's loss levels off once its fit passes its `horizon`, as in Powell's censored regression.
    """

    has_intercept: ClassVar[bool] = True

    equation: IPCWEquation
    weight: Array
    curvature: float
    bandwidth: Array
    level: Array
    origin: float
    pilot_fit: Array
    pull: float
    horizon: Array
    rounding: float

    @classmethod
    def of(cls, equation: IPCWEquation, n_columns: int) -> "AugmentedLoss":
        """Take the rows' weights and pseudo outcomes from an equation in the working columns."""
        c, pilot = equation.cohort, equation.cohort.pilot
        assert pilot is not None
        errors = pilot.errors * np.sqrt(max(1.0, (1 + n_columns) / c.Z.shape[1]))
        bandwidth = np.minimum(errors, _WIDEST * pilot.scale)
        bandwidth = np.maximum(bandwidth, c.least_bandwidth(pilot.fit))
        return cls(
            equation,
            c.weight,
            pilot.density,
            bandwidth,
            level=equation.level * pilot.smoothed_level(bandwidth),
            origin=float(np.average(pilot.fit, weights=c.weight)),
            pilot_fit=pilot.fit,
            pull=PULL_ROWS * pilot.density / c.weight.sum(),
            horizon=np.minimum(c.horizon, c.log_time.max() + pilot.scale),
            rounding=_ROUNDING * pilot.scale,
        )

    def reweighted(self, weight: Array) -> "AugmentedLoss":
        return replace(self, weight=weight)

    def _by_row(self, predictor: Array) -> tuple[Array, Array, Array]:
        """Return each row's loss, with its first and second derivatives."""
        equation, c, fit = self.equation, self.equation.cohort, self.origin + predictor
        assert equation.curves is not None
        past = (fit - self.horizon) / self.rounding
        cut, moving = fit - self.rounding * np.logaddexp(0.0, past), expit(-past)
        integral, value, slope = equation.curves.at(cut)
        distance = (cut - c.log_time) / self.bandwidth
        below, density = equation.jump * ndtr(distance), equation.jump * normal_density(distance)
        loss = self.bandwidth * (below * distance + density) + integral
        residual, away = below + value - self.level, fit - self.pilot_fit
        bend = (density / self.bandwidth + slope) * moving - residual * (1 - moving) / self.rounding
        return (
            loss - self.level * (cut - self.origin) + self.pull * away**2 / 2,
            residual * moving + self.pull * away,
            bend * moving + self.pull,
        )

    def evaluate(self, predictor: Array) -> tuple[float, Array]:
        loss, slope, _ = self._by_row(predictor)
        return float(self.weight @ loss), self.weight * slope

    def hessian(self, columns: Array, coef: Array) -> Array:
        # A pseudo distribution function may fall in places: the loss is convex only on average.
        curvature = np.maximum(self._by_row(columns @ coef)[2], _FLAT * self.curvature)
        return gram(columns, self.weight * curvature)


@dataclass(frozen=True)
class PenalizedRegression:
    """A penalised fit of `rows`, whose columns `scaler` has made."""

    fit: PenalizedFit
    scaler: Scaler
    rows: Sample

    def estimate(self, weight: Array | None = None) -> Array:
        """Return the intercept and the user's coefficients; with `weight`, those of a refit."""
        fit = self.fit if weight is None else self.fit.reweighted(weight)
        assert isinstance(fit.loss, AugmentedLoss)
        slopes = fit.coef[1:] * self.scaler.factor
        return np.r_[fit.loss.origin + fit.coef[0] - slopes @ self.scaler.mean, slopes]
