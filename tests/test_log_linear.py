"""JungJeongQRL, InverseWeightedQRL and CompetingRisksQRL, against peers and known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, REFERENCE, read_example
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import QuantileRegressor

from qrlearn import (
    AalenJohansenQRL,
    CompetingRisksQRL,
    DoublyRobustQRL,
    InverseWeightedQRL,
    JungJeongQRL,
    KaplanMeierQRL,
    make_target,
)
from qrlearn.datasets import load_rotterdam, make_competing_risks, make_regression
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

BOTH = pytest.mark.parametrize("regression", [JungJeongQRL, InverseWeightedQRL])
PUBLISHED = {"horizon": None, "censoring": "km"}
UNTIED = pd.read_csv(DATA / "untied.csv")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("case", REFERENCE["untied"]["inverse_weighted"])
def test_inverse_weighted_matches_qris(case):
    model = InverseWeightedQRL(t0=case["t0"], quantile=case["quantile"], **PUBLISHED)
    model.fit(UNTIED[["x1", "x2"]], make_target(UNTIED["time"], UNTIED["event"] > 0))
    assert_allclose(model.params_, case["params"], atol=1e-6)


@pytest.mark.parametrize("case", REFERENCE["untied"]["competing_risks"])
def test_competing_risks_matches_cmprskqr(case):
    model = CompetingRisksQRL(t0=case["t0"], quantile=case["quantile"], **PUBLISHED)
    model.fit(UNTIED[["x1", "x2"]], make_target(UNTIED["time"], UNTIED["event"]))
    assert_allclose(model.params_, case["params"], atol=1e-6)


def test_example_3_11():
    frame, y = read_example("example_3_11")
    model = JungJeongQRL(**PUBLISHED).fit(frame[["z"]], y)
    assert_allclose(model.params_, [1.6420987, -0.4221541], atol=1e-6)
    both = model.hypothesis_test({"intercept": 0, "z": 0}, "dispersion")
    assert both.statistic == pytest.approx(12.27, rel=0.03)
    assert model.hypothesis_test({"z": 0}, "dispersion").statistic == pytest.approx(0.95, rel=0.03)
    back = np.linalg.inv(model._standardizer.to_original)
    variance = back.T @ model._sandwich.variance @ back / len(y)
    assert_allclose(variance, [[0.274, 0.137], [0.137, 0.151]], rtol=0.03)


@BOTH
def test_without_censoring_it_is_quantile_regression(regression):
    X, y = make_regression(101, t0=1.0, censoring=0, random_state=0, return_X_y=True)
    alive = y["time"] > 1
    peer = QuantileRegressor(quantile=0.3, alpha=0).fit(X[alive], np.log(y["time"][alive] - 1))
    model = regression(t0=1.0, quantile=0.3, **PUBLISHED).fit(X, y)
    assert_allclose(model.params_, np.r_[peer.intercept_, peer.coef_], atol=1e-7)
    assert model.horizon_ == np.inf


def test_without_censoring_the_smoothed_equations_are_one_and_near_quantile_regression():
    X, y = make_regression(2000, censoring=0, random_state=0, return_X_y=True)
    exact = InverseWeightedQRL(**PUBLISHED).fit(X, y)
    fits = [cls().fit(X, y) for cls in (DoublyRobustQRL, InverseWeightedQRL, JungJeongQRL)]
    assert_allclose([model.params_ for model in fits], [fits[0].params_] * 3, atol=1e-7)
    assert (abs(fits[0].params_ - exact.params_) < 0.5 * np.diag(exact.covariance_) ** 0.5).all()


@BOTH
def test_groups_with_their_own_censoring_curves_get_their_kaplan_meier_quantiles(regression):
    X, y = make_regression(200, coef=[0.4], random_state=1, return_X_y=True)
    y["time"] = np.ceil(12 * y["time"])
    model = regression(t0=6, horizon=None, censoring=["x0"]).fit(X, y)
    expected = [KaplanMeierQRL(t0=6).fit(None, y[X["x0"] == g]).predict(None)[0] for g in (0, 1)]
    assert_allclose(model.predict(pd.DataFrame({"x0": [0, 1]})), expected)


def test_groups_get_their_aalen_johansen_quantiles():
    X, y = make_competing_risks(300, coef=[0.4], quantile=0.3, random_state=1, return_X_y=True)
    model = CompetingRisksQRL(quantile=0.3, horizon=None, censoring=["x0"]).fit(X, y)
    groups = [AalenJohansenQRL(quantile=0.3).fit(None, y[X["x0"] == g]) for g in (0, 1)]
    expected = [group.predict(None)[0] for group in groups]
    assert_allclose(model.predict(pd.DataFrame({"x0": [0, 1]})), expected)


@pytest.mark.parametrize("smoothing", [None, "fixed", "iterative"])
def test_one_cause_is_the_inverse_weighted_fit(smoothing):
    X, y = make_regression(200, random_state=2, return_X_y=True)
    several, one = (
        regression(t0=0.5, smoothing=smoothing).fit(X, y)
        for regression in (CompetingRisksQRL, InverseWeightedQRL)
    )
    assert_array_equal(several.params_, one.params_)
    assert_array_equal(several.covariance_, one.covariance_)


@pytest.mark.parametrize(
    "model",
    [
        JungJeongQRL(t0=1.0),
        JungJeongQRL(t0=1.0, solver="grid"),
        InverseWeightedQRL(t0=1.0, smoothing="fixed"),
        InverseWeightedQRL(t0=1.0, smoothing="iterative"),
    ],
    ids=str,
)
def test_recovers_the_truth_with_five_covariates(model):
    coef = [0.5, -0.3, 0.2, 0.0, 0.1]
    data = make_regression(2000, coef=coef, t0=1.0, random_state=3)
    model.fit(data.data, data.target)
    errors = np.sqrt(np.diag(model.covariance_))
    assert errors.max() < 0.06
    assert (np.abs(model.params_ - data.true_params) < 3.5 * errors).all()


def test_sandwich_has_the_textbook_errors_of_a_normal_median():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(50_000, 1))
    model = InverseWeightedQRL().fit(x, np.exp(x[:, 0] + 0.7 * rng.normal(size=len(x))))
    expected = 0.7 * 0.5 / norm.pdf(0) / np.sqrt(len(x))
    assert_allclose(np.sqrt(np.diag(model.covariance_)), expected, rtol=0.06)


@pytest.mark.parametrize("regression", [DoublyRobustQRL, JungJeongQRL, InverseWeightedQRL])
def test_the_four_methods_agree_in_a_large_sample(regression):
    X, y = make_regression(4000, coef=[0.5], random_state=5, return_X_y=True)
    model = regression(n_resamples=200, random_state=0).fit(X, y)
    wald = model.confidence_interval(method="wald").to_numpy()
    for method in ("smoothed", "dispersion", "bootstrap"):
        gap = model.confidence_interval(method=method).to_numpy() - wald
        assert (np.abs(gap) < 0.25 * np.diff(wald)).all(), method


@pytest.mark.parametrize("option", [{"smoothing": "fixed"}, {"smoothing": "iterative"}, {}])
def test_options_are_free_of_units_and_order(option):
    model = InverseWeightedQRL(**option) if option else JungJeongQRL(solver="grid")
    X, y = make_regression(150, random_state=6, return_X_y=True)
    before = model.fit(X, y).predict(X.head())
    moved, days = X.assign(x1=2000 + X["x1"] / 100), make_target(365 * y["time"], y["event"])
    after = model.fit(moved[::-1], days[::-1]).predict(moved.head())
    assert_allclose(after, 365 * before, rtol=1e-6)


def test_smoothed_fit_solves_its_equation():
    X, y = make_regression(200, censoring=0, random_state=7, return_X_y=True)
    model = InverseWeightedQRL(smoothing="iterative", **PUBLISHED).fit(X, y)
    Z = np.column_stack([np.ones(200), X])
    width = np.sqrt(((Z @ model.covariance_.to_numpy()) * Z).sum(axis=1))
    residual = norm.cdf(np.log(model.predict(X) / y["time"]) / width) - 0.5
    assert_allclose(residual @ Z, 0, atol=1e-4)


def test_grid_does_not_depend_on_n_jobs_and_shows_progress(capsys):
    X, y = make_regression(3000, random_state=8, return_X_y=True)
    serial = JungJeongQRL(solver="grid").fit(X, y)
    assert not capsys.readouterr().err
    parallel = JungJeongQRL(solver="grid", n_jobs=2, verbose=1).fit(X, y)
    assert "Grid" in capsys.readouterr().err
    assert_array_equal(parallel.params_, serial.params_)


@pytest.fixture(scope="module")
def short_follow_up():
    rng = np.random.default_rng(9)
    x = rng.uniform(size=(40_000, 1))
    lifetime = 2 * np.exp(1.5 * x[:, 0]) * (rng.exponential(size=len(x)) / np.log(2)) ** (1 / 1.5)
    end = rng.uniform(4.5, 2 * np.exp(1.5 * 0.75), len(x))  # a quarter of the medians lie beyond
    return x, make_target(np.minimum(lifetime, end), lifetime <= end)


@BOTH
def test_horizon_finds_the_slope_when_a_quarter_lie_beyond_follow_up(regression, short_follow_up):
    model = regression().fit(*short_follow_up)
    assert model.coef_[0] == pytest.approx(1.5, abs=0.1)
    assert model.horizon_ == pytest.approx(4.5 + 0.9 * (2 * np.exp(1.125) - 4.5), abs=0.02)
    assert 0.55 < model.n_kept_ / model.n_survivors_ < 0.75
    with pytest.warns(ExtrapolationWarning, match="beyond the horizon"):
        model.predict([[0.1], [0.9]])


@BOTH
def test_published_estimator_warns_there(regression, short_follow_up):
    x, y = short_follow_up
    with pytest.warns() as caught:
        regression(**PUBLISHED).fit(x[:5000], y[:5000])
    assert any("horizon='auto'" in str(warning.message) for warning in caught)


def test_a_number_sets_the_horizon(short_follow_up):
    x, y = short_follow_up
    model = InverseWeightedQRL(horizon=5.5).fit(x, y)
    assert model.horizon_ == pytest.approx(5.5)
    later = y.copy()
    later["event"][y["time"] > 5.5] = False
    assert_allclose(InverseWeightedQRL(horizon=5.5).fit(x, later).params_, model.params_)


@pytest.mark.parametrize("regression", [JungJeongQRL, InverseWeightedQRL, CompetingRisksQRL])
def test_dependent_censoring_biases_km_alone(regression):
    rng = np.random.default_rng(10)
    x = rng.integers(2, size=(20_000, 1))
    lifetime = np.exp(0.5 * x[:, 0]) * rng.weibull(1.5, len(x))
    end = rng.exponential(np.where(x[:, 0], 3.0, 12.0))
    y = make_target(np.minimum(lifetime, end), lifetime <= end)
    for censoring in ("auto", "cox", [0]):
        model = regression(censoring=censoring).fit(x, y)
        assert model.coef_[0] == pytest.approx(0.5, abs=0.05)
        model.summary()
    model = regression(censoring="km").fit(x, y)
    assert abs(model.coef_[0] - 0.5) > 0.1
    with pytest.warns(UserWarning, match="Censoring depends on the covariates"):
        model.summary()


@BOTH
def test_as_published_a_group_without_events_is_not_identified(regression):
    X, y = make_regression(100, random_state=11, return_X_y=True)
    y["event"][X["x0"] == 1] = False
    with pytest.raises(NotIdentifiedError, match="no quantile can be estimated"):
        regression(**PUBLISHED).fit(X, y)


@pytest.mark.parametrize(("t0", "quantile"), [(0, 0.5), (5, 0.5), (7, 0.25), (8, 0.25)])
def test_fit_stays_sane_when_most_quantiles_lie_near_the_horizon(t0, quantile):
    X, y = load_rotterdam(return_X_y=True)
    with pytest.warns(ExtrapolationWarning):
        model = InverseWeightedQRL(t0=t0, quantile=quantile).fit(X, y)
        inside = np.count_nonzero(model.predict(X[y["time"] > t0]) < model.horizon_)
    assert model.score(X, y) > 0
    assert inside < 1.4 * model.n_kept_


def test_rotterdam_has_a_root_or_says_that_it_has_none():
    X, y = load_rotterdam(return_X_y=True)
    assert JungJeongQRL(t0=2.0, quantile=0.25).fit(X, y).equation_norm_ < 0.25 * 0.75
    with pytest.warns(ExtrapolationWarning), pytest.warns(ConvergenceWarning, match="no root"):
        JungJeongQRL(t0=5.0, quantile=0.25, **PUBLISHED).fit(X, y)


@BOTH
def test_intervals_hold_the_estimate_under_heavy_ties(regression):
    X, y = make_regression(5000, coef=[0.5], random_state=12, return_X_y=True)
    table = regression().fit(X, make_target(np.ceil(y["time"]), y["event"])).summary()
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (JungJeongQRL(solver="bfgs"), "solver"),
        (JungJeongQRL(horizon=-1), "horizon must be"),
        (JungJeongQRL(horizon="none"), "horizon must be"),
        (JungJeongQRL(censoring="x0"), "censoring must be"),
        (JungJeongQRL(censoring=["x1"]), "too many"),
        (InverseWeightedQRL(smoothing=True), "smoothing"),
    ],
)
def test_bad_options(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*make_regression(60, random_state=0, return_X_y=True))


def test_noisy_long_fits_do_not_pull_jung_jeong_from_the_monotone_equation():
    X, y = load_rotterdam(return_X_y=True)
    bends = {"young": np.maximum(50 - X["age"], 0), "old": np.maximum(X["age"] - 50, 0)}
    X = X.drop(columns="age").assign(nodes=np.log1p(X["nodes"]), **bends)
    estimand = {"t0": 2.0, "quantile": 0.25, "censoring": "cox"}
    model, other = (cls(**estimand).fit(X, y) for cls in (JungJeongQRL, InverseWeightedQRL))
    assert model.n_effective_ < other.n_effective_
    assert (abs(model.params_ - other.params_) < 2 * np.sqrt(np.diag(other.covariance_))).all()
