"""The parametric models on intervals and clusters, their flexible laws, and their shapes."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from benchmarks.speed._data import two_causes
from benchmarks.validation._families import Causes, simulate
from benchmarks.validation._inspections import inspected
from qrlearn import ParametricCompetingRisksQRL, ParametricQRL, make_interval_target, make_target
from qrlearn.datasets import load_lung, load_mgus2, load_retinopathy, load_rotterdam
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.parametric._catalogue import DISTRIBUTIONS
from qrlearn.parametric._generalized_gamma import GeneralizedGamma, _values
from qrlearn.parametric._hazard import Hazard
from qrlearn.parametric._likelihood import LogLikelihood
from qrlearn.parametric._outcome import Lifetime
from qrlearn.parametric._spline import Spline

pytestmark = pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")

LAWS = DISTRIBUTIONS | {"spline": Spline(2, (-1.5, -0.8, -0.2, 0.3))}

# From survreg in R's survival 3.5-3: the intercept, the slope, its standard error and the
# log-likelihood; then the slope and its robust standard error, with weights and clusters. That
# error is from differences of refits in each cluster's weight, since the `cluster=` of that version
# leaves the weights out of the sandwich.
SURVREG = {
    "exponential": (1.70283134, 0.754786364, 0.343935552, -249.429476, 0.75820062, 0.308019271),
    "weibull": (1.7432464, 0.805914876, 0.226070232, -238.68246, 0.81129334, 0.256667735),
    "lognormal": (1.39214656, 0.686255986, 0.289830755, -247.800427, 0.691370023, 0.308761429),
    "loglogistic": (1.45047247, 0.69691208, 0.270793748, -244.799202, 0.712864216, 0.297617432),
}


@pytest.mark.parametrize("name", SURVREG)
def test_mixed_censoring_equals_survreg(name):
    k = np.arange(1, 121)
    a, b, c = (k * np.sqrt(j) % 1 for j in (2, 3, 7))
    X = np.round(c - 0.5, 2)[:, None]
    life = 5 * np.exp(0.6 * X[:, 0]) * (-np.log(a)) ** (1 / 1.5)
    lower = np.where(b < 0.25, life, np.floor(life) + 0.5 * (b > 0.85))
    upper = np.where(b < 0.25, life, np.where(b > 0.85, np.inf, lower + 1 + k % 2))
    plain = ParametricQRL(distribution=name).fit(X, make_interval_target(lower, upper))
    robust = ParametricQRL(distribution=name)
    robust.fit(X, make_interval_target(lower, upper, cluster=k // 3), 1 + b)
    error, robust_error = (np.sqrt(one.covariance_.iloc[1, 1]) for one in (plain, robust))
    found = *plain.params_[:2], error, plain.log_likelihood_, robust.coef_[0], robust_error
    assert_allclose(found, SURVREG[name], rtol=1e-6)


def test_paired_eyes_equal_survreg_and_scale_the_likelihood_ratio():
    model = ParametricQRL().fit(*load_retinopathy(return_X_y=True))
    assert_allclose(model.coef_, [0.970659368, -0.179339803], rtol=1e-7)
    assert_allclose(np.sqrt(np.diag(model.covariance_))[1:3], [0.186840078, 0.073993789], rtol=1e-6)
    near = {"trt": 0.96, "risk": -0.175}
    wald, ratio = (model.hypothesis_test(near, m).statistic for m in ("wald", "likelihood"))
    assert_allclose(ratio, wald, rtol=0.02)


def test_start_stop_rows_give_the_rates_of_each_exposure():
    entry, time, event = [0, 2, 0, 0, 1, 0], [2, 5, 4, 1, 3, 6], [0, 1, 1, 0, 1, 0]
    y = make_target(time, event, entry=entry, cluster=[1, 1, 2, 3, 3, 4])
    model = ParametricQRL(distribution="exponential", effect="ph").fit(np.c_[[0, 1, 0, 0, 1, 0]], y)
    assert_allclose(np.exp(np.cumsum(model.params_)), [1 / 13, 2 / 5])


@pytest.mark.parametrize("effect", ["aft", "ph", "residual"])
@pytest.mark.parametrize("name", LAWS)
def test_derivatives_on_rows_of_every_kind(name, effect):
    rng = np.random.default_rng(1)
    log_time, event = rng.uniform(-2, 0.5, 40), rng.random(40) < 0.8
    log_lower = log_time - np.where(event, rng.choice([0, 1e-9, 0.5, np.inf], 40), 0)
    log_entry = np.where(rng.random(40) < 0.5, log_lower - 0.3, -np.inf)
    model = Lifetime((Hazard(LAWS[name], effect, log_t0=-1.0, needed=0.3),))
    rows = log_time, event.astype(int), log_entry, rng.uniform(1, 2, 40), rng.normal(size=(40, 2))
    likelihood = LogLikelihood(model, *rows, log_lower)
    point = likelihood.starts()[0] + rng.uniform(-0.1, 0.1, likelihood.layout.size)
    value, gradient, information = likelihood.derivatives(point)
    assert_allclose(likelihood.weight @ likelihood.values(point), value)
    accuracy = 1e-4 if name == "gengamma" else 1e-6  # it has differences of its own
    for j, step in enumerate(1e-5 * np.eye(len(point))):
        up, down = likelihood.derivatives(point + step), likelihood.derivatives(point - step)
        assert_allclose(gradient[j], (up[0] - down[0]) / 2e-5, rtol=1e-6, atol=1e-6)
        expected = (down[1] - up[1]) / 2e-5
        assert_allclose(information[j], expected, atol=accuracy * np.abs(information).max())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", LAWS)
def test_the_likelihood_is_that_of_the_predicted_curve(name):
    rng = np.random.default_rng(2)
    X = rng.integers(2, size=(200, 1))
    lower, upper = inspected(5 * np.exp(0.4 * X[:, 0]) * rng.weibull(1.3, 200), "periodic", rng)
    y = make_interval_target(lower, upper, entry=lower * (rng.random(200) < 0.3) / 2)
    model = ParametricQRL(distribution=name).fit(X, y)

    def survival(times):
        curves = model.predict_survival_function([[0], [1]], np.minimum(times, 1e3))
        return np.where(np.isinf(times), 0, curves[X[:, 0], np.arange(200)])

    chance = (survival(lower) - survival(upper)) / survival(y["entry"])
    assert_allclose(model.log_likelihood_, np.log(chance).sum())


@pytest.mark.parametrize("width", [1e-4, 1e-10])
def test_narrow_intervals_tend_to_exact_times(width):
    X, y = load_lung(return_X_y=True)
    bounds = y["time"] * (1 - width * y["event"]), np.where(y["event"], y["time"], np.inf)
    narrow, exact = (ParametricQRL().fit(X, one) for one in (make_interval_target(*bounds), y))
    assert_allclose(narrow.params_, exact.params_, rtol=1e-8 + width)


def test_a_landmark_must_not_lie_within_an_interval():
    y = make_interval_target([0, 1, 1, 2, 3, 4], [1, 2, 3, 4, 5, None])
    with pytest.raises(ValueError, match="within the interval of 2 events"):
        ParametricQRL(t0=1.5, landmark=True).fit(None, y)
    later = make_interval_target(y["lower"][1:] - 1, y["upper"][1:] - 1)
    found = ParametricQRL(t0=1, landmark=True).fit(None, y).predict(None)
    assert_allclose(found, ParametricQRL().fit(None, later).predict(None))


@pytest.mark.parametrize("q", [-4, -0.5, -0.0101, -0.0099, 0, 1e-9, 0.0099, 0.0101, 0.3, 1, 4])
def test_the_generalised_gamma_integrates_its_density_and_inverts(q):
    w, q = np.array([-1.5, -0.2, 0.0, 1.0]), np.float64(q)
    with np.errstate(all="ignore"):
        cumulative = _values(w, q)[0]
        area = [
            quad(lambda x: np.exp(_values(np.array([x]), q)[1][0]), at, 170, points=[2, 9])[0]
            for at in w
        ]
        law, wanted = GeneralizedGamma(), np.array([-30.0, -3, 0, 3, 8])
        back = law.curves(law.inverse(wanted, 0.3, 0.2, q), 0.3, 0.2, q)[0]
    assert_allclose(np.exp(-cumulative), area, rtol=1e-8)
    assert_allclose(np.log(back), wanted, atol=1e-7)


def test_the_generalised_gamma_is_scipy_s():
    _, y = load_lung(return_X_y=True)
    model = ParametricQRL(distribution="gengamma").fit(None, y)

    def law(mu, sigma, q):
        return stats.gengamma(q**-2, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q))

    def loss(params):
        return -np.where(
            y["event"], law(*params).logpdf(y["time"]), law(*params).logsf(y["time"])
        ).sum()

    best = minimize(loss, [0.0, 1.0, 1.0])
    assert_allclose(model.params_, best.x, atol=1e-4)
    assert_allclose(model.log_likelihood_, -best.fun, rtol=1e-9)
    assert_allclose(model.predict(None), law(*model.params_).median())


def test_a_generalised_gamma_near_its_limit_says_so_and_keeps_its_intervals():
    life = np.random.default_rng(1).uniform(size=400) ** 2
    with pytest.warns(UserWarning, match="q is beyond") as said:
        model = ParametricQRL(distribution="gengamma").fit(
            None, make_target(life.clip(0, 0.9), life < 0.9)
        )
    assert len(said) == 1
    lower, upper = model.predict_confidence_interval(None)[0]
    assert 0.15 < lower < 0.25 < upper < 0.35


def test_the_spline_s_parameters_are_royston_and_parmar_s():
    X, y = load_rotterdam(return_X_y=True)
    X = X[["nodes"]]
    model = ParametricQRL(distribution="spline", effect="ph", n_knots=3).fit(X, y)
    levels = np.linspace(0, 1, 5)
    assert_allclose(model.knots_, np.quantile(y["time"][y["event"]], levels, method="inverted_cdf"))
    x, (first, *inner, last) = np.linspace(-4, 3.5, 9), np.log(model.knots_)

    def cube(knot):
        return np.maximum(x - knot, 0) ** 3

    basis = [
        cube(k) - ((last - k) * cube(first) + (k - first) * cube(last)) / (last - first)
        for k in inner
    ]
    expected = model.params_.to_numpy() @ [x**0, 4 * x**0, x, *basis]
    found = model.predict_survival_function(pd.DataFrame({"nodes": [4]}), np.exp(x))[0]
    assert_allclose(np.log(-np.log(found)), expected, atol=1e-8)


def test_a_spline_without_knots_is_weibull():
    X, y = load_lung(return_X_y=True)
    spline, weibull = (
        ParametricQRL(distribution=d, n_knots=0).fit(X, y) for d in ("spline", "weibull")
    )
    assert_allclose(spline.predict(X, t0=0.5), weibull.predict(X, t0=0.5), rtol=1e-7)
    with pytest.raises(ValueError, match="3 distinct times, too few for a spline with n_knots=2"):
        ParametricQRL(distribution="spline").fit(None, [1, 2, 3, 3, 2, 1])


def test_a_spline_never_falls():
    rng = np.random.default_rng(0)
    life = np.r_[rng.uniform(0.9, 1, 50), rng.uniform(50, 100, 50)]
    with pytest.warns(UserWarning, match="held flat"):
        model = ParametricQRL(distribution="spline", n_knots=3).fit(None, life)
    survival = model.predict_survival_function(None, np.geomspace(0.9, 110, 5000))[0]
    assert (np.diff(survival) < 0).all()
    likelihood = model._solution.likelihood
    gradient, information = likelihood.derivatives(model._estimate)[1:]
    assert gradient @ np.linalg.solve(information, gradient) < 1e-8
    assert np.abs(replace(likelihood, confined=False).derivatives(model._estimate)[1]).max() > 1


@pytest.mark.parametrize("name", ["gengamma", "spline"])
def test_flexible_laws_serve_competing_causes(name):
    _, y = load_mgus2(return_X_y=True)
    model = ParametricCompetingRisksQRL(
        distribution=name, parameterization="cause_specific", quantile=0.05
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model.fit(None, y)
        alone = [
            ParametricQRL(distribution=name).fit(None, make_target(y["time"], y["event"] == k))
            for k in (1, 2)
        ]
    assert_allclose(model.log_likelihood_, sum(one.log_likelihood_ for one in alone))
    assert_allclose(model.predict_cumulative_incidence(None, model.predict(None)), 0.05)


@pytest.mark.parametrize("name", ["weibull", "gompertz", "lognormal", "gengamma", "spline"])
def test_the_residual_effect_is_linear_in_the_log_quantile(name):
    X, y = load_lung(return_X_y=True)
    model = ParametricQRL(t0=0.5, quantile=0.3, distribution=name, effect="residual").fit(X, y)
    assert_allclose(np.log(model.predict(X)), model.intercept_ + X @ model.coef_)
    assert "time_ratio" in model.summary(method="wald")


def test_the_residual_effect_has_the_published_likelihood():
    X, y = load_lung(return_X_y=True)
    model = ParametricQRL(t0=0.5, effect="residual").fit(X, y)

    def log_likelihood(intercept, age, sex, kappa):
        rate = np.log(2) / ((np.exp(intercept + X @ [age, sex]) + 0.5) ** kappa - 0.5**kappa)
        hazard = rate * kappa * y["time"] ** (kappa - 1)
        return (y["event"] * np.log(hazard) - rate * y["time"] ** kappa).sum()

    assert_allclose(model.log_likelihood_, log_likelihood(*model.params_))
    steps = 1e-4 * np.r_[np.eye(4), -np.eye(4)]
    assert max(log_likelihood(*model.params_ + step) for step in steps) < model.log_likelihood_


def test_the_default_interval_of_a_normal_spread_is_nearly_the_exact_one():
    rng = np.random.default_rng(0)
    X, log_life = rng.normal(size=(80, 6)), rng.normal(size=80)
    model = ParametricQRL(distribution="lognormal").fit(X, np.exp(log_life))
    exact = model.params_["sigma"] * np.sqrt(80 / stats.chi2.ppf([0.975, 0.025], 73))
    default, ratio, wald = (
        model.confidence_interval(method=m) for m in (None, "likelihood", "wald")
    )
    assert_allclose(default.loc["sigma"], exact, rtol=0.012)
    assert (ratio.loc["sigma"] < 0.96 * exact).all()
    assert default.iloc[:-1].equals(wald.iloc[:-1])


@pytest.mark.parametrize("name", ["gompertz", "linear_hazard", "gengamma", "spline"])
def test_the_default_test_of_a_shape_agrees_with_its_interval(name):
    X, y = simulate("gompertz", "aft", 400, np.random.default_rng(0))
    model = ParametricQRL(distribution=name).fit(X, y)
    shape = model.params_.index[-1]
    values = *model.confidence_interval(0.9).loc[shape], model.params_[shape]
    found = [model.hypothesis_test({shape: value}).pvalue for value in values]
    assert_allclose(found, [0.1, 0.1, 1], atol=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("coherent", [True, False])
def test_the_short_cuts_of_a_large_sample_reach_the_maximum(coherent):
    X, y = Causes().draw(17_000, np.random.default_rng(0)) if coherent else two_causes(17_000, 2)
    for model in (
        ParametricCompetingRisksQRL(quantile=0.1).fit(X, y),
        ParametricQRL().fit(X, y["time"]),
    ):
        value, gradient, information = model._solution.likelihood.derivatives(model._estimate)
        assert gradient @ np.linalg.solve(information, gradient) < 1e-6
        assert_allclose(model._solution.best.value, value, atol=1e-5, rtol=0)


def test_the_residual_effect_refuses_a_quantile_that_is_never_reached():
    rng = np.random.default_rng(0)
    X, life = rng.normal(size=(400, 1)), rng.exponential(size=400) + 99 * (rng.random(400) > 0.3)
    model = ParametricQRL(distribution="gompertz", effect="residual")
    with pytest.raises(NotIdentifiedError, match="levels off before"):
        model.fit(X, make_target(life.clip(0, 8), life < 8))


def test_inspections_that_cannot_fix_the_shape_say_so():
    with pytest.warns(ConvergenceWarning, match="no maximum"):
        model = ParametricQRL().fit(None, make_interval_target([2] * 20, [3] * 20))
    assert 2 < model.predict(None)[0] < 3
    once = make_interval_target([0] * 30 + [5] * 70, [5] * 30 + [None] * 70)
    with pytest.raises(NotIdentifiedError, match="only at 1 time"):
        ParametricQRL().fit(None, once)
    rate = np.exp(-ParametricQRL(distribution="exponential").fit(None, once).intercept_)
    assert_allclose(np.exp(-5 * rate), 0.7)
