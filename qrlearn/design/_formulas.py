"""The large-sample power of each test, and the classical counts of events."""

import math

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtr, ndtri

from qrlearn._utils import Array
from qrlearn.design._scenario import Group, Scenario

_NODES = ndtri((np.arange(300) + 0.5) / 300)  # equally likely values of a standard normal
_EXTINCT = 25  # a cumulative hazard that leaves one subject in 10^11


def formula_power(scenario: Scenario, sizes: Array) -> float:
    """Return the chance that the planned test rejects, with these subjects in the groups."""
    formula = _wald_power if scenario.test == "parametric" else _score_power
    return formula(scenario.groups, sizes, -ndtri(scenario.alpha / 2))


def _score_power(groups: tuple[Group, ...], sizes: Array, critical: float) -> float:
    """The noncentrality is the statistic of the true curves, least over their common quantile."""
    quantile, (low, high) = groups[0].quantile, sorted(group.residual_life for group in groups)
    # Once a group has all but died out, its curve has no variance left to compute.
    high = np.clip(_EXTINCT / max(group.total_rate + group.dropout for group in groups), low, high)

    def statistic(share: float) -> float:
        time = low + share * (high - low)
        incidence = np.array([group.incidence(time) for group in groups])
        variance = np.array([group.incidence_variance(time) for group in groups])
        effective_size = sizes * incidence * (1 - incidence) / variance
        return effective_size @ (incidence - quantile) ** 2 / (quantile * (1 - quantile))

    shift = np.sqrt(minimize_scalar(statistic, bounds=(0, 1), method="bounded").fun)
    return float(ndtr(shift - critical) + ndtr(-shift - critical))


def _wald_power(groups: tuple[Group, ...], sizes: Array, critical: float) -> float:
    """Average over the share of each group's events that turn out to be of the cause.

    Given the shares, the log ratio is normal and its standard error is known. A share near the
    quantile blows that error up, which a plain noncentrality would miss.
    """
    n_events = sizes * [group.total_rate * group.exposure for group in groups]
    (first, first_variance), (second, second_variance) = map(_estimates, groups, n_events)
    effect = second - first[:, None]
    needed = critical * np.sqrt(second_variance + first_variance[:, None])
    noise = np.sqrt((1 / n_events).sum())
    rejects = ndtr((effect - needed) / noise) + ndtr((-effect - needed) / noise)
    return float(rejects.sum() / len(_NODES) ** 2)


def _estimates(group: Group, n_events: float) -> tuple[Array, Array]:
    """Return the log quantile and its estimated variance, at each share that reaches it."""
    spread = np.sqrt(group.ceiling * (1 - group.ceiling) / n_events)
    share = np.minimum(group.ceiling + spread * _NODES, 1.0)
    share = share[share > group.quantile]
    hazard = -np.log1p(-group.quantile / share)
    slope = group.quantile / (share - group.quantile) / hazard  # by the log of the share
    return np.log(hazard / group.total_rate), (1 + slope**2 * (1 - share) / share) / n_events


def classical_events(scenario: Scenario, power: float) -> tuple[int | None, int | None]:
    """Return Jeong (2014), equations (6.4) and (6.7), with 1 / (share * share) for their 4."""
    first, second = (group.rate for group in scenario.groups)
    factor = (ndtri(power) - ndtri(scenario.alpha / 2)) ** 2 / scenario.shares.prod()
    difference = (scenario.shares @ [first, second]) * (1 / first - 1 / second)
    log_ratio = math.log(second / first)
    return (
        None if scenario.competing else math.ceil(factor / difference**2),
        None if abs(log_ratio) < 1e-9 else math.ceil(factor / log_ratio**2),
    )
