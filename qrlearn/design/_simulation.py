"""Power by simulating studies and analysing each with the package's own test."""

from functools import partial

import numpy as np

from qrlearn import nonparametric, parametric
from qrlearn._comparison import compare_groups
from qrlearn._data.target import make_target
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._parallel import Workers
from qrlearn._utils import Array
from qrlearn._warnings import held_warnings, warn
from qrlearn.design._scenario import Scenario
from qrlearn.exceptions import NotIdentifiedError


def simulate_power(
    scenario: Scenario, sizes: Array, n_simulations: int, seed: int, workers: Workers
) -> float:
    """Return the share of simulated studies that reject. One that cannot be analysed does not."""
    task = partial(_replicate, scenario, sizes, seed)
    pvalues = np.array(workers.map(task, range(n_simulations), "Studies"))
    if failed := np.count_nonzero(np.isnan(pvalues)):
        warn(
            f"{failed} of {n_simulations} simulated studies have too few events to be analysed. "
            "They count as not rejecting."
        )
    return float(np.mean(pvalues < scenario.alpha))


def _replicate(scenario: Scenario, sizes: Array, seed: int, number: int) -> float:
    return simulate_pvalue(scenario, sizes, np.random.default_rng([seed, number]))


def simulate_pvalue(scenario: Scenario, sizes: Array, rng: np.random.Generator) -> float:
    """Simulate one study, and return its p-value; nan if it cannot be analysed."""
    draws = [group.draw(size, rng) for group, size in zip(scenario.groups, sizes, strict=True)]
    time, event = np.hstack(draws)
    with held_warnings():  # a poor study shows in its p-value
        if scenario.competing:
            y = make_target(time, event.astype(int), censored=0, causes=[1, 2])
        else:
            y = make_target(time, event > 0)
        try:
            return compare_groups(_estimator(scenario), y, np.repeat([0, 1], sizes)).pvalue
        except NotIdentifiedError:
            return np.nan


def _estimator(scenario: Scenario) -> InferenceMixin:
    t0, quantile = scenario.groups[0].t0, scenario.groups[0].quantile
    if scenario.test == "nonparametric":
        curve = (
            nonparametric.AalenJohansenQRL if scenario.competing else nonparametric.KaplanMeierQRL
        )
        return curve(t0=t0, quantile=quantile, random_state=0)
    if scenario.competing:
        return parametric.ParametricCompetingRisksQRL(
            t0=t0,
            quantile=quantile,
            distribution="exponential",
            parameterization="cause_specific",
            random_state=0,
        )
    return parametric.ParametricQRL(
        t0=t0, quantile=quantile, distribution="exponential", random_state=0
    )
