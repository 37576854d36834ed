"""The distributions by name."""

from typing import Any

from qrlearn._data import options
from qrlearn.parametric._distributions import (
    Distribution,
    Exponential,
    ExponentialPower,
    Gompertz,
    Gompertz3,
    LinearHazard,
    LogLogistic,
    LogNormal,
    Pareto,
    Weibull,
)
from qrlearn.parametric._generalized_gamma import GeneralizedGamma
from qrlearn.parametric._spline import Spline

DISTRIBUTIONS: dict[str, Distribution] = {
    "exponential": Exponential(),
    "weibull": Weibull(),
    "gompertz": Gompertz(),
    "gompertz3": Gompertz3(),
    "loglogistic": LogLogistic(),
    "lognormal": LogNormal(),
    "pareto": Pareto(),
    "exponential_power": ExponentialPower(),
    "linear_hazard": LinearHazard(),
    "gengamma": GeneralizedGamma(),
}


def choose_distribution(name: Any, n_knots: Any) -> Distribution:
    """Check an estimator's options, and return its distribution."""
    name = options.check_choice(name, "distribution", [*DISTRIBUTIONS, "spline"])
    n_knots = options.check_count(n_knots, "n_knots", 0)
    return Spline(n_knots) if name == "spline" else DISTRIBUTIONS[name]
