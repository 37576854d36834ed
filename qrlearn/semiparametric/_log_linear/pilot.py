"""The pilot: a rough lognormal fit that says where each row's quantile lies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from qrlearn._data.sample import Sample
from qrlearn._optimize.newton import maximize
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._survival.risk import gram
from qrlearn._utils import Array

# A row's weight falls to 0 over this much of the residual scale before its horizon. That covers
# the usual error of a fit, and the chance of the event rises by about a tenth meanwhile.
_TAPER = 0.35
_RIDGE = 1.0  # rows in each group, as `Pilot.one_row` counts them
_INTERCEPT_RIDGE = 0.01  # rows: enough to keep the information positive, and no pull
_LEAST_SPREAD = 0.01  # of the log times' own: an exact fit gets a scale near this, and not 0


def normal_density(x: Array | float) -> Array:
    """Return the standard normal density."""
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Pilot:
    """A first estimate `beta` on the design `Z`, with the `scale` of log time around it.

    It needs no model of censoring, exists whatever follow-up is, and depends on a row only through
    its covariates. So weights taken from it cost an estimating equation no bias.
    """

    Z: Array
    weight: Array
    quantile: float
    beta: Array
    scale: float

    @classmethod
    def of(cls, Z: Array, rows: Sample, cause: int, quantile: float, follow_up: Array) -> "Pilot":
        """Fit rows whose times are logs. A competing event rules the cause out until `follow_up`.

        Only the slopes are lognormal. The intercept is the residuals' own quantile, if they reach
        it.
        """
        failed = rows.event == cause
        end = np.where(failed | (rows.event == 0), rows.time, np.maximum(rows.time, follow_up))
        beta, scale = _fit_lognormal(Z, rows.replace(time=end), failed)
        fit = Z @ beta
        residuals = rows.replace(time=rows.time - fit, entry=rows.entry - fit)
        curve = IncidenceCurve(residuals, cause)
        shift = curve.quantile(quantile)
        if np.isinf(shift):  # go on as a normal curve would, from the last residual
            last = max(residuals.time.max(), curve.times[-1])
            shift = last + scale * (ndtri(quantile) - ndtri(curve.cdf[-1]))
        beta[0] += shift
        return cls(Z, rows.weight, quantile, beta, scale)

    @cached_property
    def fit(self) -> Array:
        """Each row's log quantile."""
        return self.Z @ self.beta

    @cached_property
    def leverage(self) -> Array:
        """Each row's leverage for one unit of weight."""
        return _leverage(self.Z, self.weight)

    @cached_property
    def one_row(self) -> Array:
        """Z'Z of a study with one subject in each group: the unit of the pull."""
        return _one_row(self.Z, self.weight)

    @property
    def density(self) -> float:
        """The density of log time at the quantile."""
        return float(normal_density(ndtri(self.quantile))) / self.scale

    @cached_property
    def errors(self) -> Array:
        """The standard error that each row's quantile would have without censoring."""
        variance = self.quantile * (1 - self.quantile) * self.leverage
        return np.sqrt(variance) / self.density

    def time_of(self, share: float) -> Array:
        """Return when each row has had this share of the events up to its quantile."""
        return self.fit + self.scale * (ndtri(share * self.quantile) - ndtri(self.quantile))

    def reach(self, fit: Array, horizon: Array) -> Array:
        """Return 1 for a fit well before the horizon, falling smoothly to 0 there."""
        room = np.clip((horizon - fit) / (_TAPER * self.scale), 0.0, 1.0)
        return room**2 * (3 - 2 * room)

    def smoothed_level(self, bandwidth: Array) -> Array:
        """Return the factor by which smoothing moves the share of events up to the quantile."""
        return ndtr(ndtri(self.quantile) / np.hypot(1, bandwidth / self.scale)) / self.quantile


def _leverage(Z: Array, weight: Array) -> Array:
    return np.einsum("ij,ij->i", Z, Z) / weight.sum()  # the columns are orthonormal


def _one_row(Z: Array, weight: Array) -> Array:
    return gram(Z, weight * _leverage(Z, weight))


def _fit_lognormal(Z: Array, rows: Sample, failed: Array) -> tuple[Array, float]:
    """Return the coefficients of the log median, and the scale.

    The unknowns are both over the scale, in which the likelihood is concave (Olsen, 1978).
    """
    weight = rows.weight
    centre = np.average(rows.time, weights=weight * failed)
    spread = np.sqrt(np.average((rows.time - centre) ** 2, weights=weight)) + 1e-3
    late = np.flatnonzero(rows.entry > -np.inf)
    source = np.r_[np.flatnonzero(failed), np.flatnonzero(~failed), late]
    n_events, n_rows = np.count_nonzero(failed), len(rows)
    design = np.empty((len(source), Z.shape[1] + 1), order="F")
    for column, values in zip(design.T, Z.T, strict=False):
        np.negative(values[source], out=column)
    design[:, -1] = (np.r_[rows.time[source[:n_rows]], rows.entry[late]] - centre) / spread
    signed = np.r_[weight[source[n_events:n_rows]], -weight[late]]  # entry divides the likelihood

    # The events' part is quadratic, and so is the ridge.
    events, others = weight @ failed, design[n_events:]
    quadratic = gram(design[:n_events], weight[source[:n_events]])
    quadratic[1:-1, 1:-1] += _RIDGE * _one_row(Z, weight)[1:, 1:]
    quadratic[-1, -1] += _LEAST_SPREAD**2 * events
    quadratic[0, 0] += _INTERCEPT_RIDGE

    def objective(point: Array) -> tuple[float, Array, Array]:
        distance = others @ point
        log_survival = log_ndtr(-distance)
        hazard = np.exp(-(distance**2) / 2 - log_survival) / np.sqrt(2 * np.pi)
        value = signed @ log_survival - point @ quadratic @ point / 2 + events * np.log(point[-1])
        gradient = -(signed * hazard) @ others - quadratic @ point
        information = gram(others, signed * hazard * (hazard - distance)) + quadratic
        gradient[-1] += events / point[-1]
        information[-1, -1] += events / point[-1] ** 2
        return value, gradient, information

    point = maximize(objective, np.eye(design.shape[1])[-1], tolerance=1e-10 * events).point
    scale = spread / point[-1]
    beta = scale * point[:-1]
    beta[0] += centre
    return beta, float(scale)
