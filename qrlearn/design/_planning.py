"""The size that a study needs, and the power that it has."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from qrlearn._data import options
from qrlearn._docstrings import fill_docstring
from qrlearn._inference.bootstrap import draw_seed
from qrlearn._parallel import Workers
from qrlearn._utils import Array
from qrlearn._warnings import warn
from qrlearn.design._formulas import classical_events, formula_power
from qrlearn.design._result import StudyDesign
from qrlearn.design._scenario import Scenario
from qrlearn.design._simulation import simulate_power

_MOST_SIMULATED = 10_000_000  # subjects in one study
_FEW_EVENTS = 10  # the usual least count for a normal approximation


def sample_size(
    *,
    rates: Sequence[float] | None = None,
    residual_life: Sequence[float] | None = None,
    competing_rates: float | Sequence[float] = 0.0,
    t0: float = 0.0,
    quantile: float = 0.5,
    power: float = 0.8,
    alpha: float = 0.05,
    test: str = "nonparametric",
    allocation: float = 1.0,
    dropout: float | Sequence[float] = 0.0,
    accrual: float = 0.0,
    follow_up: float | None = None,
) -> StudyDesign:
    """Find how many subjects it takes to tell two quantile residual lives apart.

    All hazards are taken to be constant. If the hazard rises with time, the same ratio of
    quantiles is easier to detect; if it falls, harder. All times and rates share one unit.

    Parameters
    ----------
    rates : pair of float, optional
        Each group's hazard of the event of interest.
    residual_life : pair of float, optional
        Each group's quantile residual life, in place of ``rates``.
    competing_rates : float or pair of float, default=0.0
        The hazard of a competing event, for both groups or for each.
    t0 : float, default=0.0
        The time after a subject's entry from which residual life is counted.
    quantile : float, default=0.5
        The quantile that is compared.
    power : float, default=0.8
        The chance of detecting the difference.
    alpha : float, default=0.05
        The test's two-sided level.
    test : {"nonparametric", "parametric"}, default="nonparametric"
        The planned analysis: ``compare_groups`` with `KaplanMeierQRL` or `AalenJohansenQRL`, or
        with exponential fits to all of follow-up. The second needs about half the events for a
        median, and is valid only if the hazards really are constant.
    allocation : float, default=1.0
        The size of the second group over that of the first.
    dropout : float or pair of float, default=0.0
        The hazard of being lost to follow-up. Losing 5% a year is ``-log(0.95)``.
    accrual : float, default=0.0
        The length of the period in which subjects enter, at an even pace.
    follow_up : float, optional
        How long the study runs on after the last entry. By default until everyone has left.

    Returns
    -------
    StudyDesign
        With ``n_subjects``, ``group_sizes`` and ``n_events``, and for comparison
        ``pooled_events`` and ``log_rank_events``.

    Raises
    ------
    ValueError
        If the groups do not differ, the cause never reaches the quantile, or follow-up ends first.

    See Also
    --------
    power : The power of a given size, by formula or by simulation.

    References
    ----------
    Jeong, J.-H. (2014). Statistical Inference on Residual Life, chapter 6. Springer.

    Examples
    --------
    >>> from qrlearn.design import sample_size
    >>> design = sample_size(rates=[0.05, 0.035], test="parametric")
    >>> design.n_subjects, design.pooled_events, design.log_rank_events
    (248, 237, 247)
    """
    scenario = Scenario.of(
        rates=rates,
        residual_life=residual_life,
        competing_rates=competing_rates,
        t0=t0,
        quantile=quantile,
        alpha=alpha,
        test=test,
        allocation=allocation,
        dropout=dropout,
        accrual=accrual,
        follow_up=follow_up,
    )
    if options.check_probability(power, "power") <= scenario.alpha:
        raise ValueError(f"power must exceed alpha={alpha:g}, which no data at all would give.")
    if abs(scenario.log_ratio) < 1e-9:
        raise ValueError(
            f"There is no difference to detect: both groups have a residual life of "
            f"{scenario.groups[0].residual_life:.4g}. Give the smallest difference that matters."
        )

    def shortfall(log_size: float) -> float:
        return power - formula_power(scenario, scenario.shares * math.exp(log_size))

    total = math.exp(brentq(shortfall, 0, 100, xtol=1e-9)) if shortfall(0) > 0 else 1.0
    pooled, log_rank = classical_events(scenario, power)
    design = _by_formula(scenario, np.ceil(scenario.shares * total))
    return replace(design, pooled_events=pooled, log_rank_events=log_rank)


@fill_docstring()
def power(
    n_subjects: int | Sequence[int],
    *,
    rates: Sequence[float] | None = None,
    residual_life: Sequence[float] | None = None,
    competing_rates: float | Sequence[float] = 0.0,
    t0: float = 0.0,
    quantile: float = 0.5,
    alpha: float = 0.05,
    test: str = "nonparametric",
    allocation: float = 1.0,
    dropout: float | Sequence[float] = 0.0,
    accrual: float = 0.0,
    follow_up: float | None = None,
    method: str = "formula",
    n_simulations: int = 1000,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int | None = None,
) -> StudyDesign:
    """Find the chance that a study tells two quantile residual lives apart.

    The assumptions are those of `sample_size`. With no difference, the result is the test's size.

    Parameters
    ----------
    n_subjects : int or pair of int
        The subjects enrolled: in all, to be split by ``allocation``, or in each group.
    rates, residual_life, competing_rates, t0, quantile, alpha, test
        The effect and the analysis, as in `sample_size`.
    allocation, dropout, accrual, follow_up
        The conduct of the study, as in `sample_size`.
    method : {"formula", "simulation"}, default="formula"
        The large-sample formula, or simulated studies that each go through ``compare_groups``.
    n_simulations : int, default=1000
        The number of simulated studies.
    n_jobs : int, optional
        The number of joblib workers. It never changes a result.
    random_state : int, RandomState or Generator, optional
        Seeds the simulation.
    %(verbose)s

    Returns
    -------
    StudyDesign
        With ``power``, and ``simulation_error`` if it was simulated.

    Examples
    --------
    >>> from qrlearn.design import power
    >>> round(power(237, rates=[0.05, 0.035], test="parametric").power, 2)
    0.78
    """
    scenario = Scenario.of(
        rates=rates,
        residual_life=residual_life,
        competing_rates=competing_rates,
        t0=t0,
        quantile=quantile,
        alpha=alpha,
        test=test,
        allocation=allocation,
        dropout=dropout,
        accrual=accrual,
        follow_up=follow_up,
    )
    sizes = _group_sizes(n_subjects, scenario.shares)
    if options.check_choice(method, "method", ("formula", "simulation")) == "formula":
        return _by_formula(scenario, sizes)
    if sizes.sum() > _MOST_SIMULATED:
        raise ValueError(
            f"A study of {sizes.sum():,} subjects is over the limit of {_MOST_SIMULATED:,} for "
            "simulation. Use method='formula'."
        )
    count = options.check_count(n_simulations, "n_simulations", 2)
    seed, workers = draw_seed(random_state), Workers(n_jobs, verbose)
    share = simulate_power(scenario, sizes, count, seed, workers)
    return _describe(scenario, sizes, share, math.sqrt(share * (1 - share) / count))


def _group_sizes(n_subjects: Any, shares: Array) -> Array:
    if np.ndim(n_subjects) == 0:
        total = options.check_count(n_subjects, "n_subjects", 2)
        first = min(max(round(total * shares[0]), 1), total - 1)
        return np.array([first, total - first])
    if len(n_subjects) != 2 or shares[0] != shares[1]:
        raise ValueError("n_subjects must be a total, or two group sizes with no allocation.")
    return np.array([options.check_count(size, "Each of n_subjects") for size in n_subjects])


def _by_formula(scenario: Scenario, sizes: Array) -> StudyDesign:
    if (fewest := min(sizes * scenario.least_informative())) < _FEW_EVENTS:
        warn(
            f"One group's estimate would rest on about {fewest:.1f} subjects, too few to trust a "
            "large-sample formula. Check the design with power(..., method='simulation')."
        )
    return _describe(scenario, sizes, formula_power(scenario, sizes), None)


def _describe(scenario: Scenario, sizes: Array, power: float, error: float | None) -> StudyDesign:
    return StudyDesign(
        n_subjects=int(sizes.sum()),
        group_sizes=tuple(map(int, sizes)),
        n_events=float(sizes @ [group.rate * group.exposure for group in scenario.groups]),
        power=power,
        simulation_error=error,
        test=scenario.test,
        alpha=scenario.alpha,
        rates=tuple(group.rate for group in scenario.groups),
        residual_life=tuple(group.residual_life for group in scenario.groups),
    )
