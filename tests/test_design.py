"""Sample size and power against the book, closed forms and simulation."""

import numpy as np
import pytest
from scipy.stats import norm

from qrlearn import AalenJohansenQRL, make_target
from qrlearn.design import power, sample_size
from qrlearn.design._scenario import Group
from qrlearn.exceptions import ExtrapolationWarning

RATES = [0.05, 0.035]
TESTS = ["nonparametric", "parametric"]
SHIFT = norm.ppf(0.975) + norm.ppf(0.8)
GROUP = Group(0.3, 0.1, dropout=0.05, accrual=4.0, follow_up=2.0, t0=1.0, quantile=0.4)


def test_example_6_1():
    design = sample_size(rates=RATES)
    assert (design.pooled_events, design.log_rank_events) == (237, 247)
    printed = sample_size(rates=[0.05, 0.0375])  # the book's figures belong to this hazard ratio
    assert printed.pooled_events == pytest.approx(369, abs=1)
    assert printed.log_rank_events == pytest.approx(379, abs=1)
    assert "237 by the pooled formula" in repr(design)


@pytest.mark.parametrize("quantile", [0.2, 0.5])
def test_closed_forms_without_censoring(quantile):
    each = 2 * (SHIFT / np.log(0.7)) ** 2
    parametric = sample_size(rates=RATES, quantile=quantile, test="parametric")
    assert parametric.group_sizes == (np.ceil(each),) * 2
    assert parametric.n_events == pytest.approx(parametric.n_subjects)
    inflation = quantile / (1 - quantile) / np.log(1 - quantile) ** 2
    close = [sample_size(rates=[1, 0.99], quantile=quantile, test=test) for test in TESTS]
    assert close[0].n_subjects / close[1].n_subjects == pytest.approx(inflation, rel=1e-3)


def test_only_survivors_of_t0_inform_the_nonparametric_test():
    later, first = (sample_size(rates=[0.05, 0.049], t0=t0).n_subjects for t0 in (10, 0))
    assert later / first == pytest.approx(np.exp(0.495), rel=1e-3)


def test_a_group_matches_a_large_simulated_one():
    size = 200_000
    time, event = GROUP.draw(size, np.random.default_rng(0))
    assert time.mean() == pytest.approx(GROUP.exposure, rel=0.01)
    assert np.mean(event == 1) == pytest.approx(GROUP.rate * GROUP.exposure, rel=0.01)
    assert np.mean(time > 3.5) == pytest.approx(GROUP.at_risk(3.5), rel=0.02)
    model = AalenJohansenQRL(t0=1.0, quantile=0.4).fit(None, make_target(time, event))
    assert model.predict(None) == pytest.approx(GROUP.residual_life, rel=0.02)
    curve = model._fitted_curve
    variance = (curve.influence(curve.crossing(0.4)) ** 2).sum()
    assert size * variance == pytest.approx(GROUP.incidence_variance(GROUP.residual_life), rel=0.02)


@pytest.mark.parametrize(("rates", "competing"), [(RATES, 0.03), ([0.1, 0.035], 0.02)])
def test_the_parametric_size_holds_where_the_quantile_is_barely_reached(rates, competing):
    design = sample_size(rates=rates, competing_rates=competing, test="parametric")
    rng, size = np.random.default_rng(0), design.group_sizes[0]
    total = np.array(rates) + competing
    exposure = rng.gamma(size, 1 / total, (40_000, 2))
    own = rng.binomial(size, rates / total, (40_000, 2))
    reached = (own > size / 2).all(axis=1)
    fitted = np.array([own, size - own])[:, reached] / exposure[reached]

    def log_life(own, other):
        return np.log(-np.log(1 - 0.5 * (own + other) / own) / (own + other))

    steps = 1e-8 * np.eye(2)[:, :, None, None]
    slope = np.array([log_life(*fitted + h) - log_life(*fitted - h) for h in steps]) / 2e-8
    variance = (slope**2 * fitted / exposure[reached]).sum(axis=(0, 2))
    rejected = np.diff(log_life(*fitted))[:, 0] ** 2 > 1.96**2 * variance
    assert rejected.sum() / 40_000 == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("test", TESTS)
def test_the_size_is_the_least_with_the_power_in_any_unit(test):
    def study(unit):
        times = {"residual_life": [2 * unit, 3 * unit], "accrual": 3 * unit, "follow_up": 4 * unit}
        return times | {"competing_rates": 0.05 / unit, "dropout": [0.01 / unit, 0.1 / unit]}

    design = sample_size(**study(1), test=test, allocation=2, power=0.9)
    first, second = design.group_sizes
    assert design.residual_life == pytest.approx((2, 3))
    assert abs(second - 2 * first) <= 1
    assert design.pooled_events is None
    assert power(design.n_subjects, **study(1), test=test, allocation=2).power >= 0.9
    assert power([first - 1, second - 1], **study(1), test=test).power < 0.9
    in_seconds = sample_size(**study(3e7), test=test, allocation=2, power=0.9)
    assert in_seconds.group_sizes == design.group_sizes


@pytest.mark.parametrize("competing", [0.0, 0.02])
@pytest.mark.parametrize("test", TESTS)
def test_simulation_finds_the_planned_power(test, competing):
    study = {"rates": [0.1, 0.06], "competing_rates": competing, "test": test, "dropout": 0.01}
    size = sample_size(**study).n_subjects
    found = power(size, **study, method="simulation", n_simulations=80, random_state=0)
    assert abs(found.power - 0.8) < 3 * found.simulation_error


def test_simulation_does_not_depend_on_the_workers():
    options = {"method": "simulation", "n_simulations": 20, "random_state": 1}
    assert power(300, rates=RATES, **options) == power(300, rates=RATES, n_jobs=2, **options)


def test_without_a_difference_the_power_is_the_level():
    assert power(500, rates=[0.05, 0.05], alpha=0.01).power == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": [0.05, 0.05]}, "no difference"),
        ({"competing_rates": 0.04}, "never reaches quantile=0.5.*0.467"),
        ({"accrual": 3, "follow_up": 5}, "Follow-up ends 8 after t0.*below 0.244"),
        ({"follow_up": 5, "t0": 5, "test": "parametric"}, "ends before anyone outlasts"),
        ({"t0": 3650}, "one unit of time"),
        ({"accrual": 3}, "needs follow_up"),
        ({"rates": 0.05}, "two numbers"),
        ({"rates": [0.05, -1]}, "above 0"),
        ({"residual_life": [1, 2]}, "either rates or residual_life"),
        ({"power": 80}, "pass 0.8"),
        ({"power": 0.04}, "must exceed alpha"),
        ({"test": "logrank"}, "must be one of"),
    ],
)
def test_an_impossible_design_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        sample_size(**{"rates": RATES} | options)


def test_doubtful_designs_warn():
    with pytest.warns(ExtrapolationWarning, match="constant hazards"):
        sample_size(rates=RATES, accrual=3, follow_up=3, test="parametric")
    with pytest.warns(UserWarning, match="too few to trust"):
        assert sample_size(rates=[1, 0.001]).n_subjects < 20
