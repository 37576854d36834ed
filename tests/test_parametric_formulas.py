"""The families' formulas: derivatives, inverses, closed forms and the far tail."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from benchmarks.validation._families import (
    CUMULATIVE,
    TRUTH,
    baseline_of,
    invert,
    residual_life,
    simulate,
)
from qrlearn import ParametricQRL
from qrlearn._optimize import autodiff
from qrlearn._optimize.newton import maximize, refine
from qrlearn.parametric._catalogue import DISTRIBUTIONS
from qrlearn.parametric._hazard import Hazard
from qrlearn.parametric._incidence import CauseSpecific, Direct
from qrlearn.parametric._likelihood import LogLikelihood
from qrlearn.parametric._outcome import Lifetime

pytestmark = pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")


def fitted(distribution, **options):
    """Return a fit without covariates, and its baseline."""
    uncured = (10.0, 0.2, 1.0) if distribution == "gompertz3" else None
    _, y = simulate(distribution, "aft", 3000, np.random.default_rng(0), (0.0,), uncured)
    model = ParametricQRL(distribution=distribution, **options).fit(None, y)
    return model, baseline_of(distribution, "aft", model.intercept_, tuple(model.params_)[1:])


def check_derivatives(model):
    rng = np.random.default_rng(1)
    log_time = rng.uniform(-2, 0.5, 40)
    log_entry = np.where(rng.random(40) < 0.5, log_time - rng.exponential(size=40), -np.inf)
    event = rng.integers(len(model.hazards) + 1, size=40)
    design = rng.normal(size=(40, 2))
    likelihood = LogLikelihood(model, log_time, event, log_entry, rng.uniform(1, 2, 40), design)
    point = rng.uniform(-0.3, 0.3, likelihood.layout.size)
    point[[own[1] for _, own in model.split(likelihood.layout.places)]] -= 2.5
    value, gradient, information = likelihood.derivatives(point)
    assert_allclose(likelihood.weight @ likelihood.values(point), value)
    for j, step in enumerate(1e-5 * np.eye(len(point))):
        up, down = likelihood.derivatives(point + step), likelihood.derivatives(point - step)
        assert_allclose(gradient[j], (up[0] - down[0]) / 2e-5, rtol=1e-6, atol=1e-7)
        assert_allclose(information[j], (down[1] - up[1]) / 2e-5, rtol=1e-6, atol=1e-7)
    assert np.isfinite(information).all()
    assert_allclose(likelihood.weight @ likelihood.scores(point), gradient)


@pytest.mark.parametrize(("name", "effect"), list(itertools.product(TRUTH, ["aft", "ph"])))
def test_derivatives_match_finite_differences(name, effect):
    check_derivatives(Lifetime((Hazard(DISTRIBUTIONS[name], effect),)))


@pytest.mark.parametrize("link", ["ph", "po", "odds_rate"])
@pytest.mark.parametrize("form", [Direct, CauseSpecific])
def test_derivatives_with_competing_causes(form, link):
    check_derivatives(form((Hazard(DISTRIBUTIONS["gompertz3"], "ph", link),) * 3))


@pytest.mark.parametrize("form", [Direct, CauseSpecific])
def test_derivatives_with_competing_weibull_causes(form):
    check_derivatives(form((Hazard(DISTRIBUTIONS["weibull"], "ph"),) * 2))


def test_derivatives_of_the_penalty():
    check_derivatives(
        Direct((Hazard(DISTRIBUTIONS["gompertz"], "ph"),) * 2, penalty=5.0, barrier=0.3)
    )
    model = Direct((Hazard(DISTRIBUTIONS["exponential"], "ph"),) * 2, penalty=5.0)
    level = autodiff.HyperDual.variable(0.0, 0)
    row = model.log_outcome(np.zeros(1), np.ones(1), [0.0, level, 0.0, 0.0])
    excess = 1 - 2 / np.e
    assert_allclose(row.value, -1 - 5 * excess**2 / 2)
    assert_allclose(row.first[0], -5 * excess / np.e)


@pytest.mark.parametrize("x", [0.0, 1e-9, -0.0499, 0.0501, 3.0, -40.0])
def test_log_exprel_is_the_cumulant_function_of_a_uniform(x):
    mass, mean, square = (quad(lambda u, k=k: u**k * np.exp(x * u), 0, 1)[0] for k in range(3))
    found = autodiff.log_exprel(autodiff.HyperDual.variable(np.array(x), 0))
    expected = np.log(mass), mean / mass, square / mass - (mean / mass) ** 2
    assert_allclose([found.value, found.first[0], found.second[0, 0]], expected, atol=1e-11)


LOG_LOG_2 = np.log(np.log(2))
MEDIANS = {  # Table 3.1 of Jeong (2014), whose last row misplaces a bracket
    "exponential": lambda t, s: np.log(2) * s + 0 * t,
    "weibull": lambda t, s, k: (np.log(2) * s**k + t**k) ** (1 / k) - t,
    "loglogistic": lambda t, s, k: s * (2 * (1 + (t / s) ** k) - 1) ** (1 / k) - t,
    "pareto": lambda t, s, k: (2 ** (1 / k) - 1) * (t + k * s),
    "exponential_power": lambda t, s, k: s * np.logaddexp(LOG_LOG_2, (t / s) ** k) ** (1 / k) - t,
}


@pytest.mark.parametrize("name", MEDIANS)
def test_table_3_1(name):
    model, baseline = fitted(name)
    ages = np.array([0.0, 0.5, 3.0, 10.0])
    assert_allclose(model.predict(None, t0=ages), MEDIANS[name](ages, *baseline), rtol=1e-11)


@pytest.mark.parametrize("name", TRUTH)
def test_predictions_where_survival_is_1e_minus_30(name):
    model, baseline = fitted(name)

    def H(t):
        return CUMULATIVE[name](t, *baseline)

    t0 = float(invert(H, 30 * np.log(10)))
    median = model.predict(None, t0=t0)
    assert_allclose(median, residual_life(H, t0, 0.5), rtol=1e-9)
    assert_allclose(model.predict_survival_function(None, [0, *median], t0=t0), [[1, 0.5]], 1e-9)
    lower, upper = model.predict_confidence_interval(None, t0=t0)[0]
    assert 0 < lower < median < upper < np.inf


def test_predictions_where_differences_of_the_hazard_cancel():
    model, (scale, rho) = fitted("gompertz")
    ages = np.linspace(0, 400, 81)  # the cumulative hazard ends near 1e50
    exact = np.log1p(np.log(2) * rho * scale * np.exp(-rho * ages)) / rho
    assert_allclose(model.predict(None, t0=ages), exact, rtol=1e-8)
    survival = model.predict_survival_function(None, exact, t0=ages)
    assert_allclose(survival.diagonal(), 0.5, rtol=1e-8)
    assert_allclose(model.predict_mean(None, t0=400), scale * np.exp(-rho * 400), rtol=1e-8)


@pytest.mark.parametrize("name", TRUTH)
@pytest.mark.parametrize("t0", [0.0, 4.0])
def test_the_mean_is_the_area_under_the_curve(name, t0):
    model, baseline = fitted(name, t0=t0)

    def survival(t):
        with np.errstate(all="ignore"):
            return np.exp(CUMULATIVE[name](t0, *baseline) - CUMULATIVE[name](t, *baseline))

    assert_allclose(model.predict_mean(None), quad(survival, t0, np.inf)[0], rtol=1e-7)


def test_newton_tells_a_maximum_from_a_slow_drift():
    def bowl(x):
        return -np.cosh(x[0] - 2), -np.sinh(x - 2), np.cosh(x - 2)[None]

    def ledge(x):  # each step has length 0.002
        drop = np.exp(-500 * x)
        return -drop[0], 500 * drop, 500**2 * drop[None]

    found = maximize(bowl, np.zeros(1), tolerance=1e-11)
    assert found.divergence is None
    assert_allclose(found.point, 2, atol=1e-10)
    assert_allclose(maximize(ledge, np.zeros(1), tolerance=1e-11).divergence, 0.002)


def test_a_start_is_refined_only_while_the_steps_shrink():
    def slope(x):
        return -np.sinh(x - [2, 1])

    start = np.array([2.1, 0.9])
    near, is_maximum = refine(slope, start, np.diag([1.1, 0.9]), 1e-16)
    assert is_maximum and near == pytest.approx([2, 1], abs=1e-7)
    unmoved, is_maximum = refine(slope, start, 1e-6 * np.eye(2), 1e-16)
    assert not is_maximum and unmoved == pytest.approx(start)
