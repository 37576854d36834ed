"""The generalised gamma law in Prentice's form, smooth through the lognormal at q = 0.

With a = 1/q², the variable a·exp(qw) has a gamma distribution of shape a, where w is the
standardised log time.
"""

from typing import Any

import numpy as np
from scipy import special

from qrlearn._optimize.autodiff import HyperDual, exp, log1p, value_of
from qrlearn._utils import Array
from qrlearn.parametric._distributions import Distribution

_USUAL = (
    3.0  # beyond this |q|, a censored sample's likelihood is often level all the way to infinity
)
_RELUCTANCE = 1e-6  # a row's penalty: enough to stop there, and too little to change any test
_NEAR_NORMAL = 0.01  # below this |q|, two terms of Temme's expansion are good to 1e-12
_STEP = 2e-5  # in q: about the cube root of rounding error, which is best for the gradient
_SERIES = 0.05  # below this the closed forms cancel, and six terms of a series are exact
_STIRLING = 15.0  # from this shape on, four terms of Stirling's series are exact
_UNDERFLOW = 1e-280
_NEGLIGIBLE = -40.0  # the log of a number that is lost when added to 1
_FRACTION_TERMS = 12  # enough where the tail underflows, which is over 35 deviations out


class GeneralizedGamma(Distribution):
    """w = (log t - μ)/σ = s(level + κ log t), with s² = (1 + q²)/2. Works in (level, log κ, q).

    As q grows the law tends to a power of time with a longest life, and as it falls to Pareto's
    with a shortest. The factor s keeps the level and κ finite on the way.
    """

    edge = (
        f"The generalised gamma's q is beyond ±{_USUAL:g}, near a limit of the family that has a "
        "longest or a shortest life. The data say little of q there, so do not extrapolate from "
        "this fit; try distribution='spline'."
    )
    shapes = ("sigma", "q")
    proportional = False

    @property
    def logs(self) -> list[bool]:
        return [True, False]

    def curves(self, log_time: Any, *params: Any) -> tuple[Any, Any]:
        level, log_kappa, q = params
        log_stretch = _log_stretch(q)
        level, log_kappa = level * exp(log_stretch), log_kappa + log_stretch
        cumulative, log_density = _standard(level + exp(log_kappa) * log_time, q)
        return cumulative, log_density + cumulative + (log_kappa - log_time)

    def starts(self, log_rate: float, log_last: float) -> list[list[float]]:
        return [[log_rate, 0.0, 1.0]]

    def power(self, *params: Any) -> Any:
        return np.exp(params[1])

    def report(self, log_unit: float, *params: Any) -> list[Any]:
        return [-params[1] - _log_stretch(params[2]), params[2]]

    def intercept(self, effect: str, log_unit: float, predictor: Any, *params: Any) -> Any:
        value = super().intercept(effect, log_unit, predictor, *params)
        return value if effect == "aft" else value * np.exp(_log_stretch(params[2]))

    def penalty(self, *params: Any) -> Any:
        """Among fits that are all but equally likely, prefer the one farthest from a limit."""
        beyond = params[2] * np.sign(value_of(params[2])) - _USUAL
        return log1p(beyond * beyond) * _RELUCTANCE if value_of(beyond) > 0 else 0


def _log_stretch(q: Any) -> Any:
    return (log1p(q * q) - np.log(2)) * 0.5


def _standard(w: Any, q: Any) -> tuple[Any, Any]:
    """Return the cumulative hazard and the log density of w.

    The incomplete gamma function has no closed derivative in its shape, so those in q are
    differences. Those in w follow from the density.
    """
    w0, q0 = value_of(w), value_of(q)
    cumulative, log_density = _values(w0, q0)
    if not isinstance(q, HyperDual):
        return cumulative, log_density
    step = _STEP * max(abs(q0), 1.0)
    up, down = np.array(_values(w0, q0 + step)), np.array(_values(w0, q0 - step))
    by_q = (up - down) / (2 * step)
    by_qq = (up + down - 2 * np.array([cumulative, log_density])) / step**2
    hazard, growth, ratio = (
        np.exp(log_density + cumulative),
        np.exp(q0 * w0),
        special.exprel(q0 * w0),
    )
    density_w = -w0 * ratio
    density_wq = -(w0**2) * (ratio - _excess(q0 * w0) / 2)
    hazard_w, hazard_q = hazard * (density_w + hazard), hazard * by_q.sum(axis=0)
    dw, dq = w - w0, q - q0

    def expanded(value: Array, d_w: Array, d_ww: Array, d_wq: Array, which: int) -> Any:
        along_q = dq.chain(0.0, by_q[which], by_qq[which])
        return dw.chain(value, d_w, d_ww) + along_q + dw * (dq * d_wq)

    return (
        expanded(cumulative, hazard, hazard_w, hazard_q, 0),
        expanded(log_density, density_w, -growth, density_wq, 1),
    )


def _values(w: Array, q: Any) -> tuple[Array, Array]:
    deviance = w * w * _excess(q * w)
    log_density = -(deviance + np.log(2 * np.pi)) / 2 - _stirling_error(q)
    w, q, deviance = np.broadcast_arrays(w, q, deviance)
    cumulative = np.where(w < 0, 0.0, w)  # right at both infinities
    near = np.abs(q) < _NEAR_NORMAL
    if (rows := near & np.isfinite(w)).any():
        cumulative[rows] = _nearly_normal(np.sign(w[rows]) * np.sqrt(deviance[rows]), q[rows])
    if (rows := ~near & np.isfinite(w)).any():
        cumulative[rows] = _from_gamma(w[rows], q[rows])
    return cumulative, log_density


def _excess(x: Array) -> Array:
    """Return 2(e^x - 1 - x)/x², which is 1 at 0."""
    near = np.abs(x) < _SERIES
    series = 1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7 * (1 + x / 8)))))
    far = np.where(near, 1.0, x)
    return np.where(near, series, 2 * (np.expm1(far) - far) / far**2)


def _stirling_error(q: Any) -> Array:
    """Return log Γ(a) less Stirling's approximation of it."""
    square = q * q
    a = 1 / np.maximum(square, 1 / _STIRLING)
    exact = special.gammaln(a) - (a - 0.5) * np.log(a) + a - np.log(2 * np.pi) / 2
    series = square * (1 / 12 - square**2 * (1 / 360 - square**2 * (1 / 1260 - square**2 / 1680)))
    return np.where(square < 1 / _STIRLING, series, exact)


def _nearly_normal(z: Array, q: Array) -> Array:
    """Return the cumulative hazard from the signed root of the deviance, by Temme's expansion.

    Its coefficients are series in qz, which is held where survival is far below any float.
    """
    eta = np.clip(q * z, -1.0, 1.0)
    first = np.polyval([-139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3], eta)
    second = np.polyval([1 / 378, -1 / 288, -1 / 540], eta)
    normal_hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    correction = np.clip(q * normal_hazard, -1.0, 1.0) * (first + q * q * second)
    return -special.log_ndtr(-z) - np.log1p(correction)


def _from_gamma(w: Array, q: Array) -> Array:
    """Return the cumulative hazard from whichever tail of the gamma law lies beyond the point."""
    a = 1 / (q * q)
    log_x = np.log(a) + q * w
    x, below = np.exp(log_x), q * w < 0
    tail = np.empty(len(w))
    tail[below] = special.gammainc(a[below], x[below])
    tail[~below] = special.gammaincc(a[~below], x[~below])
    log_tail = np.log(tail)
    if (far := (tail < _UNDERFLOW) | (log_x < _NEGLIGIBLE)).any():
        log_tail[far] = _log_far_tail(a[far], log_x[far], below[far])
    return np.where(below == (q < 0), -log_tail, -np.log1p(-np.exp(log_tail)))


def _log_far_tail(a: Array, log_x: Array, below: Array) -> Array:
    """Return the log of a gamma tail that a float cannot hold, from its continued fraction."""
    x = np.exp(log_x)
    lower = upper = np.zeros(len(a))
    for k in range(_FRACTION_TERMS, 0, -1):
        upper = k * (a - k) / (x - a + 2 * k + 1 + upper)
        lower = k * x / (a - x + k + lower)
    fraction = np.where(below, a - x + lower, x - a + 1 + upper)
    return np.where(np.isinf(x), -np.inf, a * log_x - x - special.gammaln(a) - np.log(fraction))
