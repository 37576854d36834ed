"""ParametricQRL against flexsurv, lifelines, closed forms and brute force."""

import itertools
import warnings

import lifelines
import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import REFERENCE, weight_derivative
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import chi2, norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.validation._families import (
    TRUTH,
    baseline_of,
    cumulative,
    intercept_of,
    residual_life,
    simulate,
    slope,
)
from qrlearn import ParametricQRL, compare_groups, make_target
from qrlearn.datasets import load_channing, load_lung
from qrlearn.exceptions import ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning",
    "ignore::qrlearn.exceptions.ExtrapolationWarning",
)
MODELS = list(itertools.product(TRUTH, ["aft", "ph"]))
LUNG, CHANNING = load_lung(return_X_y=True), load_channing(return_X_y=True)
FLEXSURV = [(LUNG, case) for case in REFERENCE["lung_parametric"]["cases"]]
FLEXSURV += [(CHANNING, case) for case in REFERENCE["channing_parametric"]["cases"]]


def log_likelihood(H, y):
    return np.log(slope(H, y["time"])[y["event"]]).sum() - H(y["time"]).sum()


def errors(model):
    return pd.Series(np.sqrt(np.diag(model.covariance_)), model.params_.index)


@pytest.mark.parametrize(("data", "case"), FLEXSURV)
def test_flexsurv(data, case):
    name = {"llogis": "loglogistic", "lnorm": "lognormal"}.get(*[case["distribution"]] * 2)
    effect = "ph" if name == "gompertz" else "aft"
    model = ParametricQRL(t0=case["t0"], distribution=name, effect=effect).fit(*data)
    names = list(case["coef"])
    assert_allclose(model.log_likelihood_, case["log_likelihood"], rtol=0, atol=1e-5)
    assert_allclose(model.aic_, 2 * (len(names) + 2) - 2 * case["log_likelihood"])
    assert_allclose(model.coef_, list(case["coef"].values()), rtol=0, atol=1e-4)
    assert_allclose(errors(model)[names], list(case["std_error"].values()), rtol=0, atol=1e-4)
    assert_allclose(model.predict(pd.DataFrame([case["row"]])), case["residual_life"], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "fitter"),
    [
        ("weibull", lifelines.WeibullAFTFitter),
        ("loglogistic", lifelines.LogLogisticAFTFitter),
        ("lognormal", lifelines.LogNormalAFTFitter),
    ],
)
def test_lifelines_with_late_entry_and_weights(name, fitter):
    rng = np.random.default_rng(0)
    X, y = simulate(name, "aft", 200, rng)
    X, entry = pd.DataFrame(X, columns=["a", "b"]), y["time"] * rng.uniform(0, 0.3, 200)
    weight = rng.integers(1, 4, 200)
    frame = X.assign(time=y["time"], event=y["event"], entry=entry, weight=weight)
    columns = {"entry_col": "entry", "weights_col": "weight"}
    peer = fitter().fit(frame, "time", "event", **columns, fit_options={"ftol": 1e-14})
    model = ParametricQRL(t0=1.0, distribution=name)
    model.fit(X, make_target(y["time"], y["event"], entry=entry), weight)
    assert_allclose(model.log_likelihood_, peer.log_likelihood_, rtol=0, atol=1e-5)
    assert_allclose(model.params_[["a", "b", "intercept"]], peer.params_[:3], atol=1e-4)
    assert_allclose(errors(model)[["a", "b", "intercept"]], peer.standard_errors_[:3], atol=1e-4)
    theirs = peer.predict_median(X[:5], conditional_after=np.ones(5))
    assert_allclose(model.predict(X[:5]), theirs, rtol=1e-3)


@pytest.mark.parametrize("name", ["Exponential", "Weibull", "LogLogistic", "LogNormal"])
def test_lifelines_without_covariates(name):
    y = LUNG[1]
    peer = getattr(lifelines, f"{name}Fitter")().fit(y["time"], y["event"])
    model = ParametricQRL(distribution=name.lower()).fit(None, y)
    assert_allclose(model.aic_, peer.AIC_, rtol=0, atol=2e-5)
    assert_allclose(model.predict(None), peer.median_survival_time_, rtol=1e-4)


def test_a_column_may_be_called_kappa():
    model = ParametricQRL().fit(LUNG[0].rename(columns={"age": "kappa"}), LUNG[1])
    assert list(model.params_.index) == ["intercept", "kappa", "sex", "shape:kappa"]


def test_few_events_a_parameter_are_announced():
    model = ParametricQRL().fit(LUNG[0][:30], LUNG[1][:30])
    with pytest.warns(UserWarning, match="events for 4 parameters"):
        model.summary()


def test_example_3_2():
    y = make_target([3, 1, 4, 1, 5, 9], [1, 1, 0, 1, 0, 1])
    model = ParametricQRL(t0=2.0, distribution="exponential").fit(None, y)
    median = np.log(2) * 23 / 4
    assert_allclose(model.predict(None), median)
    assert_allclose(model.log_likelihood_, 4 * np.log(4 / 23) - 4)
    assert_allclose(model.covariance_, [[1 / 4]])
    half = norm.ppf(0.975) / np.sqrt(4)
    assert_allclose(model.predict_confidence_interval(None)[0], median * np.exp([-half, half]))
    ratio = median / model.predict_confidence_interval(None, method="likelihood")[0]
    assert_allclose(2 * 4 * (ratio - 1 - np.log(ratio)), chi2.ppf(0.95, 1), rtol=1e-5)


@pytest.mark.parametrize(("name", "effect"), MODELS)
def test_each_family_recovers_its_parameters(name, effect):
    X, y = simulate(name, effect, 20_000, np.random.default_rng(2))
    model = ParametricQRL(t0=1.0, distribution=name, effect=effect).fit(X, y)
    truth = [intercept_of(name, effect, TRUTH[name]), 0.4, -0.3, *TRUTH[name][1:]]
    assert (np.abs(model.params_ - truth) < 4 * errors(model)).all()
    assert errors(model).max() < 0.1
    baseline = baseline_of(name, effect, model.intercept_, tuple(model.params_)[3:])
    H = cumulative(name, effect, baseline, X @ model.coef_)
    assert_allclose(model.log_likelihood_, log_likelihood(H, y), rtol=1e-8)
    H = cumulative(name, effect, baseline, X[:5] @ model.coef_)
    assert_allclose(model.predict(X[:5]), residual_life(H, 1.0, 0.5), rtol=1e-8)


@pytest.mark.parametrize(("name", "effect"), MODELS)
def test_units_and_offsets_change_nothing(name, effect):
    X, y = simulate(name, effect, 500, np.random.default_rng(3))
    plain = ParametricQRL(t0=1.0, distribution=name, effect=effect).fit(X, y)
    for unit in (3.2e7, 0.01):  # years as seconds and as centuries
        moved = 20_000 + 10 * X
        model = ParametricQRL(t0=unit, distribution=name, effect=effect)
        model.fit(moved, make_target(unit * y["time"], y["event"]))
        assert_allclose(model.predict(moved[:9]) / unit, plain.predict(X[:9]), rtol=1e-6)
        assert_allclose(10 * errors(model)[1:3], errors(plain)[1:3], rtol=1e-5)
        shift = y["event"].sum() * np.log(unit)
        assert_allclose(model.log_likelihood_ + shift, plain.log_likelihood_)


@pytest.mark.parametrize(
    ("name", "baseline", "follow_up"),
    [
        ("weibull", (4.0, 1.6), 0.35),  # 99% censored
        ("weibull", (4.0, 0.15), 1e6),
        ("weibull", (2000.0, 200.0), 1e4),  # a calendar year as the clock
        ("gompertz", (4.0, 1e-12), 12.0),
        ("gompertz", (0.01, -100.0), 12.0),
        ("gompertz", (5e4, 0.1), 200.0),
    ],
)
@pytest.mark.parametrize("effect", ["aft", "ph"])
def test_hard_fits_need_no_starting_values(name, baseline, follow_up, effect):
    X, y = simulate(name, effect, 5000, np.random.default_rng(4), (0.2,), baseline, follow_up)
    model = ParametricQRL(distribution=name, effect=effect).fit(X, y)
    truth = [intercept_of(name, effect, baseline), 0.2, baseline[1]]
    assert (np.abs(model.params_ - truth) < 4 * errors(model)).all()
    assert model.log_likelihood_ > log_likelihood(
        cumulative(name, effect, baseline, 0.2 * X.T[0]), y
    )


@pytest.mark.parametrize(("name", "effect"), MODELS[2:])
def test_the_profile_is_the_constrained_maximum(name, effect):
    X, y = simulate(name, effect, 400, np.random.default_rng(5))
    model = ParametricQRL(t0=1.0, distribution=name, effect=effect).fit(X, y)
    estimate, root = model.params_.to_numpy(), np.linalg.cholesky(model.covariance_)

    def curve(u, rows):
        p = estimate + root @ u
        return cumulative(
            name, effect, baseline_of(name, effect, p[0], tuple(p[3:])), rows @ p[1:3]
        )

    def brute_force(constraint):
        with np.errstate(all="ignore"):
            return minimize(
                lambda u: 2 * (model.log_likelihood_ - log_likelihood(curve(u, X), y)),
                np.zeros(len(estimate)),
                method="SLSQP",
                constraints={"type": "eq", "fun": constraint},
                options={"eps": 1e-5, "ftol": 1e-7},
            ).fun

    end = model.predict_confidence_interval(X[:1], method="likelihood")[0, 1]
    found = brute_force(lambda u: curve(u, X[0])(1 + end) - curve(u, X[0])(1.0) - np.log(2))
    assert_allclose(found, chi2.ppf(0.95, 1), atol=2e-3)
    null = (model.params_ + 0.5 * errors(model)).iloc[[1, -1]]
    found = brute_force(lambda u: (estimate + root @ u)[[1, -1]] - null.to_numpy())
    assert_allclose(model.hypothesis_test(null, "likelihood").statistic, found, atol=2e-3)


def test_a_far_null_gives_the_ratio_of_nested_fits():
    X, y = simulate("weibull", "aft", 2000, np.random.default_rng(6), coef=(1.0, -0.3))
    full = ParametricQRL().fit(X, y)
    for null, nested in [
        ({"x0": 0}, ParametricQRL().fit(X[:, 1:], y)),
        ({"kappa": 1}, ParametricQRL(distribution="exponential").fit(X, y)),
    ]:
        expected = 2 * (full.log_likelihood_ - nested.log_likelihood_)
        assert_allclose(full.hypothesis_test(null, "likelihood").statistic, expected, rtol=1e-7)


def test_the_bootstrap_agrees_with_wald_in_a_large_sample():
    X, y = simulate("weibull", "ph", 1000, np.random.default_rng(7))
    model = ParametricQRL(effect="ph", n_resamples=399, random_state=0).fit(X, y)
    gap = model.confidence_interval(method="bootstrap") - model.confidence_interval()
    assert (gap.abs().max(axis=1) < 0.6 * errors(model)).all()


def test_influence_is_the_derivative_in_the_weights():
    X, y = simulate("gompertz", "aft", 25, np.random.default_rng(8), coef=(0.4,))
    y = make_target(np.ceil(y["time"]), y["event"], entry=np.floor(y["time"] / 3))
    model, weight = ParametricQRL(t0=1.0, distribution="gompertz"), np.arange(25) % 3 + 1.0
    expected = weight_derivative(lambda w: np.log(model.fit(X, y, w).predict(X[:2])), weight, 1e-4)
    model.fit(X, y, weight)
    assert_allclose(model._influence(model._predictions(X[:2]))[2], expected, atol=1e-6)


def test_a_landmark_fit_sets_the_clock_back():
    X, y = LUNG
    alive = y["time"] > 0.5
    model = ParametricQRL(t0=0.5, landmark=True).fit(X, y)
    reset = ParametricQRL().fit(X[alive], make_target(y["time"][alive] - 0.5, y["event"][alive]))
    assert_allclose(model.params_, reset.params_)
    assert_allclose(model.predict(X, t0=0.75), reset.predict(X, t0=0.25))
    with pytest.raises(ValueError, match=r"outlive 0\.5"):
        model.predict(X, t0=0.25)


def test_one_age_a_row_passes_through_a_pipeline():
    X, y = CHANNING[0][:: len(CHANNING[0]) // 4], CHANNING[1]
    ages, model = np.linspace(65, 90, len(X)), ParametricQRL(distribution="gompertz")
    expected = [
        model.set_params(t0=age, quantile=0.25).fit(*CHANNING).predict(X)[i]
        for i, age in enumerate(ages)
    ]
    pipeline = make_pipeline(StandardScaler(), ParametricQRL(distribution="gompertz"))
    pipeline.fit(CHANNING[0], y)
    assert_allclose(pipeline.predict(X, t0=ages, quantile=0.25), expected)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline[-1].set_predict_request(t0=True, quantile=True)
        assert_allclose(pipeline.predict(X, t0=ages, quantile=0.25), expected)
    with pytest.raises(ValueError, match="different lengths"):
        pipeline.predict(X, t0=ages[1:])


def test_a_cured_fraction_gives_inf():
    _, y = simulate("gompertz", "ph", 2000, np.random.default_rng(9), (0.0,), (2.0, -0.5))
    model = ParametricQRL(distribution="gompertz").fit(None, y)
    with pytest.warns(ExtrapolationWarning, match=r"some rows.*largest quantile.* 0\.[12]"):
        found = model.predict(None, t0=[0.0, 3.0])
    assert np.isfinite(found[0])
    assert found[1] == np.inf
    with pytest.warns(UserWarning, match="cured"):
        assert model.predict_mean(None) == np.inf
    # Just past the plateau the estimate is infinite, yet a finite quantile is plausible.
    limit = 1 - model.predict_survival_function(None, 1e3)[0, 0]
    ends = model.predict_confidence_interval(None, method="likelihood", quantile=limit + 0.002)[0]
    assert 3 < ends[0] < 20
    assert ends[1] == np.inf
    assert_array_equal(model.predict_confidence_interval(None, 0.95, "likelihood", t0=3), np.inf)


@pytest.mark.parametrize(
    ("name", "effect"), [("weibull", "aft"), ("lognormal", "aft"), ("gompertz", "ph")]
)
def test_a_group_without_events(name, effect):
    _, y = simulate(name, effect, 200, np.random.default_rng(10), coef=(0.0,))
    X = pd.DataFrame({"rare": np.arange(200) < 4}, dtype=int)
    y["event"][:4] = False
    model = ParametricQRL(distribution=name, effect=effect, n_resamples=39, random_state=0)
    side, word = (1, "rising") if effect == "aft" else (0, "falling")
    with pytest.warns(ConvergenceWarning, match=f"flat: 'rare' keeps {word}. Look for a group"):
        model.fit(X, y)
    rest = ParametricQRL(distribution=name).fit(None, y[4:])
    assert_allclose(model.predict(X[3:5]), [np.inf, *rest.predict(None)])
    for method in ("wald", "likelihood"):
        ends = model.predict_confidence_interval(X[3:5], method=method)
        assert_allclose(ends[1:], rest.predict_confidence_interval(None, method=method), rtol=1e-5)
        assert ends[0, 1] == np.inf
    for method in ("wald", "bootstrap"):
        assert_array_equal(model.confidence_interval(method=method).loc["rare"], [-np.inf, np.inf])
    ends = model.confidence_interval(method="likelihood").loc["rare"].to_numpy()
    assert np.isinf(ends[side])
    assert_allclose(
        model.hypothesis_test({"rare": ends[1 - side]}, "likelihood").pvalue, 0.05, 1e-4
    )


def test_a_pareto_fit_drifts_to_the_exponential():
    with pytest.warns(ConvergenceWarning, match="flat: 'kappa' keeps rising. The data favour"):
        model = ParametricQRL(t0=1.0, distribution="pareto").fit(*LUNG)
    limit = ParametricQRL(t0=1.0, distribution="exponential").fit(*LUNG)
    assert_allclose(model.predict(LUNG[0]), limit.predict(LUNG[0]), rtol=1e-7)
    assert_allclose(errors(model), [*errors(limit), np.inf], rtol=1e-5)
    lower, upper = model.confidence_interval(method="likelihood").loc["kappa"]
    assert 1 < lower < 100
    assert upper == np.inf


def test_a_pareto_fit_that_cannot_exclude_the_exponential():
    X, y = simulate("pareto", "aft", 60, np.random.default_rng(1), coef=(0.4,))
    model, limit = (ParametricQRL(distribution=d).fit(X, y) for d in ("pareto", "exponential"))
    assert 0 < 2 * (model.log_likelihood_ - limit.log_likelihood_) < chi2.ppf(0.95, 1)
    assert model.confidence_interval(method="likelihood").loc["kappa", "upper"] == np.inf


def test_a_likelihood_without_a_bound_gives_open_intervals():
    with pytest.warns(ConvergenceWarning, match="'kappa' keeps rising.*all intervals are open"):
        model = ParametricQRL().fit(None, np.full(10, 3.0))
    assert_allclose(model.predict(None), 3.0)
    for method in model._methods:
        assert_array_equal(model.predict_confidence_interval(None, method=method), [[0, np.inf]])


def test_extrapolation_is_announced():
    with pytest.warns(ExtrapolationWarning, match="follow-up ends at 2.798"):
        ParametricQRL(t0=365).fit(*LUNG)
    model = ParametricQRL().fit(None, LUNG[1])
    for call in (model.predict, model.predict_confidence_interval):
        with pytest.warns(ExtrapolationWarning, match="reach beyond"):
            call(None, t0=[0.0, 2.7])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            call(None, t0=[0.0, 1.0])


@pytest.mark.parametrize("method", ["wald", "likelihood", "bootstrap"])
def test_two_exponential_groups_compare_as_their_regression(method):
    X, y = LUNG
    model = ParametricQRL(distribution="exponential", n_resamples=199, random_state=0)
    result = compare_groups(model, y, X["sex"], method=method)
    ends = model.fit(X[["sex"]], y).confidence_interval(method=method).loc["sex"]
    assert_allclose(result.estimate, np.exp(model.coef_[0]))
    tolerance = 0.15 if method == "bootstrap" else 1e-4  # two separate sets of replicates
    assert_allclose(result.confidence_interval, np.exp(ends), rtol=tolerance)


def test_wald_inference_on_eta_warns_where_it_is_uncertain():
    X, y = simulate("gompertz3", "ph", 300, np.random.default_rng(0), (0.4, -0.3))
    model = ParametricQRL(distribution="gompertz3", effect="ph").fit(X, y)
    with pytest.warns(UserWarning, match="too lopsided for a Wald"):
        model.summary(method="wald")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.fit(X, y, np.full(len(y), 1000)).summary(method="wald")
