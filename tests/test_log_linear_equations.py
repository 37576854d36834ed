"""The estimating equations and their solvers, against hand sums and brute force."""

from fractions import Fraction as F

import numpy as np
import pytest
from helpers import weight_derivative
from numpy.testing import assert_allclose

from qrlearn import JungJeongQRL, make_target
from qrlearn._data.sample import Sampling
from qrlearn._survival.censoring import fit_censoring
from qrlearn.datasets import make_regression
from qrlearn.semiparametric._log_linear.equations import Cohort, CompleteCaseEquation, IPCWEquation
from qrlearn.semiparametric._log_linear.jung_jeong_equation import JungJeongEquation

EQUATIONS = [IPCWEquation, CompleteCaseEquation, JungJeongEquation]


def make_cohort(Z, time, event, weight, horizon=np.inf, kept=None, censoring="km"):
    strata = (Z[:, 1:2] > 0).sum(axis=1)
    model = {"km": {}, "cox": {"covariates": Z[:, 1:]}, "strata": {"strata": strata}}
    log_time = np.log(time)
    curve = fit_censoring(log_time, event == 0, weight, **model[censoring])
    kept = np.ones(len(time), dtype=bool) if kept is None else kept
    limit = np.full(len(time), np.log(horizon))
    return Cohort(Z, log_time, event, Sampling(weight), curve, limit, kept, 0.4)


def tied_cohort(seed, n=40, **options):
    rng = np.random.default_rng(seed)
    Z = np.column_stack([np.ones(n), rng.choice([-1.0, 1.0], n), rng.normal(size=n)])
    time, event = rng.integers(1, 9, n) * 1.0, (rng.random(n) < 0.65) * 1
    return make_cohort(
        Z, time, event, rng.uniform(0.5, 2, n), kept=rng.integers(4, size=n) / 3, **options
    )


def test_residuals_of_six_tied_rows():
    time, event = np.array([3.0, 1, 2, 5, 2, 4]), np.array([1, 0, 1, 0, 0, 1])
    cohort = make_cohort(np.ones((6, 1)), time, event, np.ones(6))
    # G is 5/6 from time 1. At time 2 the event leaves first, so G becomes 5/6 * 3/4 = 5/8.
    fit, tau = np.full(6, np.log(3.0)), F(2, 5)
    by_events = [F(8, 5), 0, F(6, 5), 0, 0, 0]
    by_survivors = [0, 0, 0, F(8, 5), 0, F(8, 5)]
    complete = [F(8, 5) * (1 - tau), 0, F(6, 5) * (1 - tau), -F(8, 5) * tau, 0, -F(8, 5) * tau]
    expected = [[a - tau for a in by_events], complete, [1 - tau - a for a in by_survivors]]
    for equation, residuals in zip(EQUATIONS, expected, strict=True):
        assert_allclose(equation(cohort).residuals(fit), np.array(residuals, dtype=float))


@pytest.mark.parametrize("horizon", [np.inf, 6.0])
@pytest.mark.parametrize("censoring", ["km", "cox", "strata"])
@pytest.mark.parametrize("equation", EQUATIONS)
def test_influence_is_the_derivative_by_each_weight(equation, censoring, horizon):
    cohort = tied_cohort(1, horizon=horizon, censoring=censoring)
    beta = np.array([np.log(4), 0.2, 0.3])
    expected = weight_derivative(
        lambda weight: equation(cohort.reweighted(weight)).value(beta), cohort.weight, 1e-4
    )
    assert_allclose(equation(cohort).influence(beta, cohort.Z), expected, atol=1e-6)


@pytest.mark.parametrize("horizon", [np.inf, 6.0])
@pytest.mark.parametrize("censoring", ["km", "cox", "strata"])
@pytest.mark.parametrize("equation", [IPCWEquation, JungJeongEquation])
def test_listed_steps_add_up_to_the_change(equation, censoring, horizon):
    equation = equation(tied_cohort(2, horizon=horizon, censoring=censoring))
    low = np.random.default_rng(0).uniform(-0.5, 1.5, 40)
    high = low + 1.0
    change = sum(np.bincount(rows, sizes, 40) for rows, _, sizes in equation.steps(low, high))
    expected = equation.residuals(high) - equation.residuals(low)
    assert_allclose(equation.cohort.kept * (change - expected), 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_dispersion_with_one_free_parameter_is_the_brute_force_minimum(seed):
    data = make_regression(80, coef=[0.0, 0.4], random_state=seed)
    x, time = data.data[["x1"]].to_numpy(), np.ceil(4 * data.target["time"])
    model = JungJeongQRL(horizon=None, censoring="km").fit(
        x, make_target(time, data.target["event"])
    )
    slope, sandwich = model.coef_[0] + 0.1, model._sandwich
    intercepts = model.intercept_ + np.linspace(-0.5, 0.5, 20001)
    points = np.vstack([intercepts, np.full_like(intercepts, slope)])
    values = sandwich.equation.value(np.linalg.solve(model._standardizer.to_original, points))
    brute = (values * np.linalg.solve(sandwich.variance, values)).sum(axis=0).min()
    assert model.hypothesis_test({"x0": slope}, "dispersion").statistic == pytest.approx(brute)
