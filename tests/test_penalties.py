"""Ridge, lasso and elastic net, for the Cox model and the doubly robust regression."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import QuantileRegressor
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from qrlearn import CoxQRL, DoublyRobustQRL, make_target
from qrlearn._data.folds import held_out_weights
from qrlearn._data.reading import read_sample
from qrlearn.datasets import load_lung, load_mgus2
from qrlearn.exceptions import NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
both = pytest.mark.parametrize("cls", [CoxQRL, DoublyRobustQRL])


def sparse_study(n_rows, n_columns, seed=0, follow_up=6.0):
    """Only the first three columns matter. The columns' units differ."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    life = np.exp(X[:, :3] @ [0.7, -0.7, 0.5]) * rng.weibull(2, n_rows)
    end = follow_up * rng.uniform(size=n_rows)
    return X * np.geomspace(0.1, 100, n_columns) + 5, make_target(np.minimum(life, end), life < end)


def test_the_ridge_agrees_with_r():
    model = CoxQRL(alpha=0.3).fit(*load_lung(return_X_y=True))
    assert_allclose(model.coef_, [0.01192300061, -0.35878475608], rtol=1e-7)


@pytest.mark.parametrize("n_columns", [12, 120])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.4, 1.0])
def test_cox_agrees_with_scikit_survival(n_columns, l1_ratio):
    X, y = sparse_study(80, n_columns)
    peer = CoxPHSurvivalAnalysis(alpha=0.1 * len(X), tol=1e-14)
    if l1_ratio:
        peer = CoxnetSurvivalAnalysis(alphas=[0.1], l1_ratio=l1_ratio, tol=1e-15)
    expected = peer.fit(StandardScaler().fit_transform(X), y).coef_.ravel()
    found = CoxQRL(alpha=0.1, l1_ratio=l1_ratio).fit(X, y).coef_
    assert_allclose(found * X.std(axis=0), expected, atol=1e-5)
    assert_array_equal(found == 0, expected == 0)


def test_without_censoring_the_lasso_is_penalised_quantile_regression():
    X, y = sparse_study(2000, 8, follow_up=1e12)
    peer = QuantileRegressor(quantile=0.3, alpha=0.05)
    expected = peer.fit(StandardScaler().fit_transform(X), np.log(y["time"])).coef_
    found = DoublyRobustQRL(quantile=0.3, alpha=0.05, l1_ratio=1).fit(X, y).coef_
    assert_allclose(found * X.std(axis=0), expected, atol=0.01)  # its steps are smoothed
    assert_array_equal(found == 0, expected == 0)


@pytest.mark.parametrize(("cls", "tolerance"), [(CoxQRL, 1e-6), (DoublyRobustQRL, 0.01)])
def test_the_lightest_and_the_heaviest_penalty(cls, tolerance):
    X, y = sparse_study(1500, 4)
    light, plain = cls(alpha=1e-10).fit(X, y), cls().fit(X, y)
    assert_allclose(light.coef_ * X.std(axis=0), plain.coef_ * X.std(axis=0), atol=tolerance)
    assert (plain.alpha_, light.alpha_) == (0, 1e-10)
    assert not cls(alpha=10, l1_ratio=0.5).fit(X, y).coef_.any()


@both
def test_a_cross_validated_lasso_finds_three_columns_among_more_than_there_are_rows(cls):
    X, y = sparse_study(450, 300)
    model = cls(alpha="cv", l1_ratio=1).fit(X[:150], y[:150])
    size = np.abs(model.coef_ * X.std(axis=0))
    assert set(np.argsort(-size)[:3]) == {0, 1, 2}
    assert np.count_nonzero(size) < 50
    assert model.alpha_ == model.cv_loss_.idxmin()
    assert model.cv_loss_.index[-1] < model.alpha_ < model.cv_loss_.index[0]
    oracle = cls().fit(X[:150, :3], y[:150]).score(X[150:, :3], y[150:])
    assert model.score(X[150:], y[150:]) > 0.6 * oracle


@both
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_units_order_and_repeats_change_no_choice(cls, l1_ratio):
    X, y = sparse_study(60, 70)
    weight = np.random.default_rng(1).integers(1, 4, 60)
    rows = np.random.default_rng(2).permutation(np.repeat(np.arange(60), weight))
    first = cls(alpha="cv", l1_ratio=l1_ratio).fit(X, y, weight)
    days = make_target(y["time"] * 365, y["event"])
    second = cls(alpha="cv", l1_ratio=l1_ratio).fit(X[rows] * 1e3 - 7, days[rows])
    assert_allclose(second.alpha_, first.alpha_, rtol=1e-5)
    assert_allclose(second.predict(X * 1e3 - 7) / 365, first.predict(X), rtol=1e-4)


def test_folds_keep_clusters_whole_and_share_out_counts():
    _, y = sparse_study(60, 3)
    cluster = np.arange(60) // 4
    held_out = held_out_weights(
        read_sample(make_target(y["time"], y["event"], cluster=cluster), None), 5, 0
    )
    assert_array_equal(held_out.reshape(15, 4, 5).sum(axis=1).max(axis=1), 4)
    held_out = held_out_weights(read_sample(y, np.full(60, 1000)), 5, 0)
    assert_array_equal(held_out.sum(axis=1), 1000)
    assert held_out.min() > 140


def test_a_group_beyond_follow_up_keeps_its_long_life():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"cured": np.arange(600) % 2, "noise": rng.normal(size=600)})
    life = rng.exponential(size=600) * np.where(X["cured"], 30, 1)
    model = DoublyRobustQRL(alpha="cv", l1_ratio=1).fit(
        X, make_target(np.minimum(life, 3), life < 3)
    )
    ill, cured = model.predict(X[:2])
    assert ill == pytest.approx(np.log(2), rel=0.25)  # three standard errors
    assert cured > 2.5


@both
def test_penalties_join_causes_late_entry_and_labels(cls):
    X, y = load_mgus2(return_X_y=True)
    X = X.assign(male=np.where(X["male"], "yes", "no"), year=2020.1)
    entry = y["time"] * (np.arange(len(y)) % 4 == 0) / 2
    y = make_target(y["time"], y["event"], censored=0, causes=[1, 2], entry=entry)
    plain, shrunk = (cls(cause=2, alpha=a).fit(X, y) for a in (0, "cv"))
    assert shrunk.params_["year"] == 0
    assert_allclose(shrunk.coef_, plain.coef_, rtol=0.2)


@both
def test_a_penalised_fit_claims_no_inference(cls):
    X, y = sparse_study(100, 4)
    model = cls(alpha=0.05, n_resamples=19, random_state=0).fit(X, y)
    for call in (
        model.summary,
        model.term_tests,
        lambda: model.contrast({"x0": 1}),
        lambda: model.predict_confidence_interval(X),
        lambda: model.hypothesis_test({"x0": 0}, "wald"),
    ):
        with pytest.raises(ValueError, match=r"penalised fit has no valid.*method='bootstrap'"):
            call()
    assert not hasattr(model, "covariance_")
    with pytest.warns(UserWarning, match="not its bias"):
        ends = model.confidence_interval(0.9, "bootstrap")
    assert model.params_.between(ends["lower"], ends["upper"]).all()


@both
def test_bad_options_are_named(cls):
    X, y = sparse_study(50, 4)
    for options in ({"alpha": -1}, {"alpha": "auto"}, {"alpha": [1, 2]}, {"l1_ratio": 2}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
            cls(**options).fit(X, y)
    with pytest.warns(UserWarning, match="does nothing while alpha is 0"):
        cls(l1_ratio=1).fit(X, y)
    with pytest.raises(NotIdentifiedError, match=r"3 events.*too few"):
        cls(alpha="cv").fit(X, make_target(y["time"], np.arange(50) < 3))
