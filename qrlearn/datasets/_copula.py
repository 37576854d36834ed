"""A generator for a lifetime and a marker that are joined by a copula."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from sklearn.utils import Bunch

from qrlearn._data import options
from qrlearn._data.target import make_target
from qrlearn._utils import Array, brief

_RATE, _SHAPE = 0.5, 1.5  # of both margins: Abrams, Janssen and Veraverbeke (2021), (12)


class _Copula(NamedTuple):
    """A family: its distribution function, its sampler, and the values of its parameter."""

    cdf: Callable[[float, float, float], float]
    draw: Callable[[np.random.Generator, int, float], tuple[Array, Array]]
    default: float
    least: float
    most: float


def _clayton(u: float, v: float, theta: float) -> float:
    low, high = sorted((u, v))
    return low * (1 + (low / high) ** theta - low**theta) ** (-1 / theta)


def _draw_clayton(rng: np.random.Generator, size: int, theta: float) -> tuple[Array, Array]:
    v, level = rng.uniform(size=(2, size))
    return v * (level ** (-theta / (1 + theta)) - 1 + v**theta) ** (-1 / theta), v


def _gumbel(u: float, v: float, theta: float) -> float:
    return np.exp(-np.linalg.norm(np.log([u, v]), theta)) if u > 0 else 0.0


def _draw_gumbel(rng: np.random.Generator, size: int, theta: float) -> tuple[Array, Array]:
    # -log C(U, V) is a mixture of two gammas, and an independent uniform splits it.
    radius = rng.gamma(1 + (rng.uniform(size=size) < 1 / theta))
    split = rng.uniform(size=size)
    return np.exp(-radius * split ** (1 / theta)), np.exp(-radius * (1 - split) ** (1 / theta))


def _fgm(u: float, v: float, theta: float) -> float:
    return u * v * (1 + theta * (1 - u) * (1 - v))


def _draw_fgm(rng: np.random.Generator, size: int, theta: float) -> tuple[Array, Array]:
    v, level = rng.uniform(size=(2, size))
    tilt = theta * (1 - 2 * v)
    return 2 * level / (1 + tilt + np.sqrt((1 + tilt) ** 2 - 4 * tilt * level)), v


_COPULAS = {
    "clayton": _Copula(_clayton, _draw_clayton, 0.5, 0.001, 50.0),
    "gumbel": _Copula(_gumbel, _draw_gumbel, 1.25, 1.0, 50.0),
    "fgm": _Copula(_fgm, _draw_fgm, 0.9, -1.0, 1.0),
}


def make_copula(
    n_samples: int = 250,
    *,
    copula: str = "clayton",
    theta: float | None = None,
    threshold: float = 1.243,
    t0: float = 0.0,
    quantile: float = 0.5,
    censoring: float = 0.23,
    censoring_effect: float = 0.0,
    random_state: Any = None,
    return_X_y: bool = False,
) -> Any:
    """Simulate a lifetime and a marker, with the true quantiles on each side of a threshold.

    Both have the distribution function ``1 - exp(-0.5 * t ** 1.5)``, and censoring is Weibull
    of the same shape, as in Abrams, Janssen and Veraverbeke (2021, section 8).

    Parameters
    ----------
    n_samples : int, default=250
        The number of rows, including those that end before ``t0``.
    copula : {"clayton", "gumbel", "fgm"}, default="clayton"
        The copula that joins the two distribution functions; "fgm" is Farlie-Gumbel-Morgenstern.
    theta : float, optional
        Its parameter: 0.001 to 50 for Clayton, 1 to 50 for Gumbel, -1 to 1 for FGM. By default
        0.5, 1.25 and 0.9, which all give a Kendall's tau of 0.2.
    threshold : float, default=1.243
        Where the marker is split. The default is its median.
    t0, quantile : float
        Where the true quantiles are taken.
    censoring : float, default=0.23
        The expected share of censored rows when ``censoring_effect`` is 0.
    censoring_effect : float, default=0.0
        The log ratio of the censoring hazards of the highest and the lowest marker. The log
        hazard is linear in the marker's percentile, and unchanged at its median.
    random_state : int or numpy.random.Generator, optional
        The seed.
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        With ``data`` (the column ``marker``), ``target``, ``threshold``, ``true_params``
        (``below``, ``above`` and ``ratio``) and ``true_quantile`` (that of each row's side).

    Examples
    --------
    >>> from qrlearn.datasets import make_copula
    >>> make_copula(copula="clayton", theta=2.0).true_params.round(2).to_dict()
    {'below': 0.75, 'above': 1.78, 'ratio': 2.37}
    """
    n_samples, t0 = options.check_count(n_samples, "n_samples"), options.check_number(t0, "t0")
    quantile = options.check_probability(quantile, "quantile")
    threshold = options.check_number(threshold, "threshold", positive=True)
    family = _COPULAS[options.check_choice(copula, "copula", _COPULAS)]
    theta = family.default if theta is None else theta
    if not options.is_number(theta) or not family.least <= theta <= family.most:
        raise ValueError(
            f"theta must be from {family.least:g} to {family.most:g} for copula={copula!r}, not "
            f"{brief(theta)}."
        )
    if not options.is_number(censoring_effect):
        raise ValueError(
            f"censoring_effect must be one finite number, not {brief(censoring_effect)}."
        )
    rng = np.random.default_rng(random_state)
    u, v = family.draw(rng, n_samples, theta)
    lifetime, marker = _inverse_margin(u), _inverse_margin(v)
    end = np.full(n_samples, np.inf)
    if censoring != 0:
        odds = options.check_probability(censoring, "censoring") / (1 - censoring)
        rate = _RATE * odds * np.exp(censoring_effect * (v - 0.5))
        end = (rng.exponential(size=n_samples) / rate) ** (1 / _SHAPE)
    data = pd.DataFrame({"marker": marker})
    target = make_target(np.minimum(lifetime, end), lifetime <= end)
    if return_X_y:
        return data, target
    share = _margin(threshold)
    below = _residual_life(lambda u: share - family.cdf(u, share, theta), t0, quantile)
    above = _residual_life(lambda u: 1 - u - share + family.cdf(u, share, theta), t0, quantile)
    return Bunch(
        data=data,
        target=target,
        threshold=threshold,
        true_params=pd.Series({"below": below, "above": above, "ratio": above / below}),
        true_quantile=np.where(marker <= threshold, below, above),
    )


def _margin(time: float) -> float:
    return -np.expm1(-_RATE * time**_SHAPE)


def _inverse_margin(level: Any) -> Any:
    return (-np.log1p(-level) / _RATE) ** (1 / _SHAPE)


def _residual_life(lasting: Callable[[float], float], t0: float, quantile: float) -> float:
    """Solve for one side, given its chance of lasting beyond each percentile of the lifetime."""
    start = _margin(t0)
    goal = (1 - quantile) * lasting(start)
    if goal < 1e-10:
        raise ValueError(
            f"Almost nobody on one side of the threshold lasts beyond t0={t0:g}. Choose t0 and "
            "threshold nearer to the median, 1.243."
        )
    return float(_inverse_margin(brentq(lambda u: lasting(u) - goal, start, 1, xtol=1e-15)) - t0)
