"""The one rule for short follow-up: a row counts as far as its quantile is within its reach.

A subject whose quantile lies beyond its follow-up says nothing about the coefficients, and biases
every estimating equation that it stays in.
"""

import numpy as np

from qrlearn._data.standardize import Standardizer
from qrlearn._optimize.linear_program import solve_program
from qrlearn._survival.censoring import (
    Censoring,
    KaplanMeierCensoring,
    depends_on,
    fit_working_model,
    null_score,
)
from qrlearn._survival.risk import RiskTable, running_sum
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._log_linear.equations import ON_FIT, Cohort, IPCWEquation
from qrlearn.semiparametric._log_linear.pilot import Pilot
from qrlearn.semiparametric._log_linear.smoothing import PulledEquation

_LEAST_REACH = 0.05  # of the survivors: with fewer, the fit would be extrapolation from outliers

_BEYOND_CLOSING = 0.01  # the share of times that may lie above the plane, as slips in the data do
_RUSH = 3.0  # times the mean rate of censoring; steady dropout stays well below that
_SHARPER = 1.5  # a plane that is tilted by chance alone gains far less than this
_BEFORE_CLOSING = 1e-6  # in log time: puts the rows that lie on the plane beyond it
_FARTHEST = 2.5  # standard deviations of an index: a few outliers would decide its square
_SHARES = np.array([1 / 6, 1 / 2, 5 / 6, 1.0])  # of the events up to a quantile: thirds, and all
_LEAST_SURVIVAL = 0.01  # of censoring, in a precision: below it a row is worth nothing anyway


def closing_times(cohort: Cohort) -> Array:
    """Return when each row's follow-up starts to close, as far as the covariates set that.

    A closing date is a plane in the date of entry, which a Cox model can only blur. So lay a plane
    over nearly all the times, and lower it past the rush of censoring that lies just below it.
    A rush that is as sharp on the common clock is left to the model's baseline.
    """
    c, last = cohort, cohort.log_time.max()
    time, entry = np.exp(c.log_time - last), np.exp(c.log_sample.entry - last)
    beta = solve_program(c.Z, time, c.weight, _BEYOND_CLOSING * c.weight @ c.Z)
    if beta is None:
        return c.horizon
    plane, lost = c.Z @ beta, c.weight * (c.event == 0)
    depth, excess = _rush(plane - time, plane - entry, c.weight, lost)
    by_chance = np.sqrt(lost.sum())
    if excess > _SHARPER * _rush(-time, -entry, c.weight, lost)[1] + by_chance:
        plane -= max(depth, 0.0)
    return np.log(np.maximum(plane, time.min())) + last - _BEFORE_CLOSING


def _rush(leaves: Array, enters: Array, weight: Array, lost: Array) -> tuple[float, float]:
    """Find the depth below a plane down to which censoring most exceeds `_RUSH`, and by how much.

    Going down, a row is at risk from the depth at which it `leaves` to that at which it `enters`.
    """
    depth = np.r_[leaves, enters]
    order = np.argsort(depth)
    depth, at_risk = depth[order], np.r_[weight, -weight][order].cumsum()
    exposure = running_sum(at_risk[:-1] * np.diff(depth))
    excess = np.r_[lost, 0 * lost][order].cumsum() - _RUSH * lost.sum() * exposure / exposure[-1]
    return depth[excess.argmax()], max(excess.max(), 0.0)


def fit_pilot(cohort: Cohort) -> Pilot:
    """Fit the pilot of a cohort whose horizons are set."""
    follow_up = np.minimum(cohort.horizon, cohort.log_time.max())
    return Pilot.of(cohort.Z, cohort.log_sample, cohort.cause, cohort.quantile, follow_up)


def censoring_near(pilot: Pilot, cohort: Cohort, margin: float) -> Censoring:
    """Model censoring on the follow-up that the equation uses: each row's, up to its quantile.

    Early dropout and a closing date depend on different covariates, and one Cox model of all
    follow-up fits neither. The cohort's own curve stays if neither model finds any dependence.
    `margin` is in residual scales, and a standard error is added for the ends of an interval.
    """
    c = cohort
    limit = pilot.fit + margin * pilot.scale + pilot.errors
    limit = np.minimum(limit, c.horizon)
    entry = None if c.log_entry is None else np.minimum(c.log_entry, limit)
    censored = (c.event == 0) & (c.log_time < limit)
    table = RiskTable.build(np.minimum(c.log_time, limit), censored, entry, fails_last=True)
    X = _with_curvature(c.Z[:, 1:], pilot.beta[1:], table, c.weight)
    if type(c.censoring) is KaplanMeierCensoring and not depends_on(
        X, table, c.weight, c.sampling.cluster
    ):
        return c.censoring
    return fit_working_model(table, c.weight, X, table.times.searchsorted(c.log_time))


def _with_curvature(X: Array, slopes: Array, table: RiskTable, weight: Array) -> Array:
    """Add the squares and the product of two indexes: the outcome's, and that of censoring.

    A wrong model of censoring biases a fit chiefly along these, however many covariates there are.
    """
    if not (X.size and table.failed.any()):
        return X
    axes = np.column_stack([slopes, null_score(X, table, weight)[0]])
    outcome, censoring = np.clip(
        X @ divide(axes, np.linalg.norm(axes, axis=0)), -_FARTHEST, _FARTHEST
    ).T
    X = np.column_stack([X, outcome**2, outcome * censoring, censoring**2])
    return Standardizer.learn(X, weight).transform(X)[:, 1:]


def _precision(equation_type: type[IPCWEquation], cohort: Cohort, pilot: Pilot) -> Array:
    curve, inverse = cohort.censoring, np.empty((len(_SHARES), len(cohort.Z)))
    for share, line in zip(_SHARES, inverse, strict=True):
        time = pilot.time_of(share) - ON_FIT  # the pilot passes through a row, up to rounding
        position = curve.position(np.minimum(time, cohort.horizon), before=True)
        line[:] = 1 / np.maximum(curve.survival(position), _LEAST_SURVIVAL)
    return 1 / equation_type.inflation(inverse.T, _SHARES * cohort.quantile)


def solve_within_reach(
    equation_type: type[IPCWEquation], cohort: Cohort, pilot: Pilot
) -> tuple[IPCWEquation, Array] | None:
    """Weight the rows and solve their equation. Return None if hardly any is within reach.

    A row's weight is its reach times its precision. The pilot may be wrong about the reach, so
    that is taken once more, halfway between the pilot and the first solution.
    """
    cohort = cohort.replace(pilot=pilot, precision=_precision(equation_type, cohort, pilot))
    equation = equation_type(cohort.replace(kept=cohort.kept_at(pilot.fit)))
    first = PulledEquation(equation, pilot.beta).root
    kept = cohort.kept_at((pilot.fit + cohort.Z @ first) / 2)
    before, equation = equation, equation.held_at(cohort.Z @ first)
    if not np.array_equal(kept, equation.cohort.kept):
        equation = equation.with_kept(kept)
    if equation.cohort.share_within_reach < _LEAST_REACH:
        return None
    return equation, first if equation is before else PulledEquation(equation, pilot.beta).root
