"""ParametricCompetingRisksQRL against closed forms, quadrature and a general optimiser."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import weight_derivative
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import chi2
from sklearn.exceptions import ConvergenceWarning

from benchmarks.validation._families import Causes, baseline_of, intercept_of
from qrlearn import AalenJohansenQRL, ParametricCompetingRisksQRL, ParametricQRL, make_target
from qrlearn.datasets import load_lung, load_mgus2
from qrlearn.exceptions import ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning",
    "ignore::qrlearn.exceptions.ExtrapolationWarning",
)
MGUS = load_mgus2(return_X_y=True)
THREE = ((0.4, -0.15), (-0.3, 0.1), (0.0, 0.2))
CASES = {
    "ph": Causes(),
    "po": Causes(alpha=1.0),
    "three causes": Causes(baselines=((10.0, -0.3), (14.0, -0.3), (20.0, -0.4)), coef=THREE),
    "gompertz3": Causes(distribution="gompertz3", baselines=((20, 0.8, -0.2), (30, 0.6, -0.15))),
    "weibull": Causes("cause_specific", "weibull", ((8.0, 1.3), (10.0, 0.6), (9.0, 3.0)), THREE),
    "cured": Causes("cause_specific", "gompertz", ((6.0, -0.3), (30.0, 0.2))),
}


def estimator(causes, **options):
    defaults = {"t0": 1.0, "quantile": 0.15, "link": "po" if causes.alpha else "ph"}
    return ParametricCompetingRisksQRL(
        distribution=causes.distribution,
        parameterization=causes.parameterization,
        **{**defaults, **options},
    )


def at(causes, params):
    """Return the same kind of causes at other parameters."""
    rows, n = np.reshape(params, (len(causes.coef), -1)), 1 + len(causes.coef[0])
    baselines = [baseline_of(causes.distribution, "ph", r[0], tuple(r[n:])) for r in rows]
    return replace(causes, baselines=baselines, coef=rows[:, 1:n])


def log_likelihood(causes, X, y):
    """Equation 4.30 of Jeong (2014), divided by survival at entry."""
    outcomes = np.vstack([causes.survival(X, y["time"]), causes.density(X, y["time"])])
    entered = np.log(causes.survival(X, y["entry"])).sum() if "entry" in y.dtype.names else 0.0
    return np.log(outcomes[y["event"], np.arange(len(y))]).sum() - entered


@pytest.mark.parametrize("causes", CASES.values(), ids=CASES)
def test_parameters_are_recovered_and_predictions_match_quadrature(causes):
    X, y = causes.draw(5000, np.random.default_rng(0), late=1.0)
    model = estimator(causes).fit(X, y)
    truth = [
        [intercept_of(causes.distribution, "ph", baseline), *coef, *baseline[1:]]
        for baseline, coef in zip(causes.baselines, causes.coef, strict=True)
    ]
    assert (abs(model.params_ - np.ravel(truth)) < 4 * np.sqrt(np.diag(model.covariance_))).all()
    found = at(causes, model.params_)
    assert_allclose(model.log_likelihood_, log_likelihood(found, X, y), rtol=1e-8)
    for t0 in (0.0, 1.5):
        assert_allclose(model.predict(X[:1], t0=t0), found.residual_life(X[0], t0, 0.15), 1e-7)
        expected = [found.incidence(X[0], t0, ahead) for ahead in (0.01, 2.0, 30.0)]
        curve = model.predict_cumulative_incidence(X[:1], [0, 0.01, 2.0, 30.0], t0=t0)
        assert_allclose(curve[0], [0, *expected], rtol=1e-7)


@pytest.mark.parametrize("rates", [(0.3, 0.2), (0.002, 1.0)])
def test_exponential_causes_give_the_closed_form(rates):
    life = np.random.default_rng(1).exponential(1 / np.array(rates), (3000, 2))
    y = make_target(life.min(axis=1), 1 + life.argmin(axis=1), censored=0, causes=[1, 2])
    share, total = np.mean(y["event"] == 1), 1 / y["time"].mean()
    model = estimator(Causes("cause_specific", "exponential")).fit(None, y)
    for part in (0.001, 0.5, 0.9999):
        found = model.predict(None, t0=[0, 3, 300], quantile=part * share)
        assert_allclose(found, -np.log1p(-part) / total, rtol=1e-7)
    assert model.predict(None, quantile=1.0001 * share) == np.inf


def test_a_steep_competing_hazard_is_integrated_accurately():
    causes = Causes("cause_specific", "weibull", ((20.0, 0.5), (5.0, 25.0)), ((), ()))
    model = estimator(causes).fit(*causes.draw(300, np.random.default_rng(2)))
    expected = [at(causes, model.params_).incidence(np.empty(0), 1.0, t) for t in (3.5, 4.1, 5.0)]
    assert_allclose(model.predict_cumulative_incidence(None, [3.5, 4.1, 5.0])[0], expected, 1e-7)


@pytest.mark.parametrize("causes", [CASES["po"], CASES["cured"]], ids=["direct", "specific"])
def test_the_fit_and_its_profile_match_a_general_optimiser(causes):
    causes = replace(causes, coef=((0.4,), (-0.3,)))
    X, y = causes.draw(300, np.random.default_rng(3))
    model = estimator(causes).fit(X, y)
    estimate, root = model.params_.to_numpy(), np.linalg.cholesky(model.covariance_)

    def drop(u):
        return 2 * (model.log_likelihood_ - log_likelihood(at(causes, estimate + root @ u), X, y))

    def misses(u):
        return at(causes, estimate + root @ u).incidence(X[0], 1.0, end) - 0.15

    end = model.predict_confidence_interval(X[:1], method="likelihood")[0, 1]
    options = {"method": "SLSQP", "options": {"eps": 1e-5, "ftol": 1e-7}}
    with np.errstate(invalid="ignore"):
        assert abs(minimize(drop, np.full(6, 0.3), **options).fun) < 1e-4
        held = minimize(drop, np.zeros(6), constraints={"type": "eq", "fun": misses}, **options)
    assert_allclose(held.fun, chi2.ppf(0.95, 1), atol=2e-3)


def test_the_odds_rate_is_recovered_and_nests_both_links():
    causes = Causes(baselines=((4.0, -0.3), (12.0, -0.3)), coef=((0, 1.0), (0, -1.0)), alpha=2.0)
    X, y = causes.draw(8000, np.random.default_rng(4))
    model = estimator(causes, link="odds_rate").fit(X, y)
    lower, upper = model.confidence_interval(0.999).loc["alpha"]
    assert 1 < lower < 2 < upper < 4
    for link, alpha in (("ph", 0), ("po", 1)):
        test = model.hypothesis_test({"alpha": alpha, "cause2:alpha": alpha}, "likelihood")
        nested = estimator(causes, link=link).fit(X, y)
        assert_allclose(test.statistic, 2 * (model.log_likelihood_ - nested.log_likelihood_), 1e-6)


@pytest.mark.parametrize("form", ["direct", "cause_specific"])
def test_one_cause_is_the_single_event_model(form):
    X, y = load_lung(return_X_y=True)
    model = ParametricCompetingRisksQRL(t0=1.0, parameterization=form).fit(X, y)
    single = ParametricQRL(t0=1.0, distribution="gompertz", effect="ph").fit(X, y)
    pd.testing.assert_frame_equal(model.summary(), single.summary())
    assert_allclose(model.predict(X), single.predict(X))


@pytest.mark.parametrize("form", ["direct", "cause_specific"])
def test_the_cause_only_reorders_the_parameters(form):
    first, second = (
        ParametricCompetingRisksQRL(cause=cause, parameterization=form).fit(*MGUS)
        for cause in (1, 2)
    )
    assert list(second.params_.index[3:6]) == ["rho", "cause1:intercept", "cause1:age"]
    assert_allclose(np.roll(first.params_, 4), second.params_, rtol=1e-6)
    assert second.summary()["pvalue"].notna().tolist() == [False, True, True, False] * 2


@pytest.mark.parametrize("form", ["direct", "cause_specific"])
def test_a_rare_cause_names_the_largest_quantile(form):
    causes = replace(CASES["ph"], coef=((), ()))
    _, y = causes.draw(1000, np.random.default_rng(5))
    with pytest.warns(ExtrapolationWarning, match="largest quantile") as caught:
        model = estimator(causes, quantile=0.5).set_params(parameterization=form).fit(None, y)
    largest = float(str(caught[0].message).split()[-1].rstrip("."))
    assert model.predict(None) == np.inf
    assert np.isfinite(model.predict(None, quantile=largest))
    assert model.predict(None, quantile=largest + 0.001) == np.inf


def test_without_censoring_the_incidences_still_add_up_to_one():
    scales = 1 / (np.log(2) * np.array([0.3, 0.15]))
    causes = Causes(baselines=((scales[0], -0.3), (scales[1], -0.15)), coef=((), ()))
    _, y = causes.draw(5000, np.random.default_rng(6), censoring=(1e4, 1e4))
    assert y["event"].all()
    with pytest.warns(UserWarning, match="constrained"):
        model = estimator(causes, quantile=0.3).fit(None, y)
    reference = AalenJohansenQRL(t0=1.0, quantile=0.3).fit(None, y)
    lower, upper = reference.predict_confidence_interval(None)[0]
    assert lower < model.predict(None) < upper
    assert_allclose(
        model.log_likelihood_, log_likelihood(at(causes, model.params_), np.empty(0), y)
    )


def test_a_row_that_the_direct_model_cannot_describe():
    model = ParametricCompetingRisksQRL(cause=2, quantile=0.9).fit(*MGUS)
    old = pd.DataFrame({"age": [95], "male": [1]})
    with pytest.warns(UserWarning, match="no such survivor, so the result is nan"):
        assert np.isnan(model.predict(old, t0=30))
    with pytest.warns(UserWarning, match="more than 1 by the predicted time"):
        model.predict(old, quantile=0.999)


def test_a_flat_likelihood_is_announced():
    with pytest.warns(ConvergenceWarning, match="'alpha' keeps falling.*try link='ph'"):
        ParametricCompetingRisksQRL(link="odds_rate").fit(None, MGUS[1])
    with pytest.warns(UserWarning, match="second maximum"):
        ParametricCompetingRisksQRL(distribution="gompertz3", link="po").fit(None, MGUS[1])


@pytest.mark.parametrize("form", ["direct", "cause_specific"])
def test_influence_is_the_derivative_in_the_weights(form):
    causes = Causes(coef=((), ()))
    _, y = causes.draw(20, np.random.default_rng(7))
    y["time"] = np.ceil(y["time"])
    model, weight = estimator(causes).set_params(parameterization=form), np.arange(20) % 3 + 1.0
    expected = weight_derivative(
        lambda w: np.log(model.fit(None, y, w).predict(None)), weight, 1e-4
    )
    model.fit(None, y, weight)
    assert_allclose(model._influence(model._predictions(np.empty((1, 0))))[2], expected, atol=1e-6)
