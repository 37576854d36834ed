"""Regression of the mean residual life, against closed forms and known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import weight_derivative
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.metrics import r2_score

from benchmarks.validation.mean_regression import HallWellner
from qrlearn import MeanResidualLife, MeanResidualRegression, make_target
from qrlearn._data.standardize import Standardizer
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

either_link = pytest.mark.parametrize("link", ["log", "identity"])


def exponential(n_rows, seed=0, follow_up=4.0):
    """Return X, the lifetimes and y. Means are 1 and 2, and the second group drops out sooner."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.integers(2, size=n_rows), rng.normal(size=n_rows)]
    lifetime = rng.exponential(1 + X[:, 0])
    end = rng.exponential(follow_up / (1 + X[:, 0]))
    return X, lifetime, make_target(np.minimum(lifetime, end), lifetime <= end)


@pytest.mark.parametrize(
    ("link", "peer"),
    [("identity", LinearRegression()), ("log", PoissonRegressor(alpha=0, tol=1e-10))],
)
@pytest.mark.parametrize("horizon", [2.0, np.inf])
def test_without_censoring_it_is_a_generalised_linear_model(link, peer, horizon):
    X, lifetime, _ = exponential(300)
    option = horizon if horizon < np.inf else "auto"
    model = MeanResidualRegression(t0=0.5, link=link, horizon=option).fit(X, lifetime)
    alive = lifetime > 0.5
    cut = np.minimum(lifetime[alive] - 0.5, horizon)
    peer.fit(X[alive], cut)
    assert model.horizon_ == horizon
    assert_allclose(model.params_, np.r_[peer.intercept_, peer.coef_], atol=1e-6)
    assert model.score(X, lifetime) == pytest.approx(r2_score(cut, peer.predict(X[alive])))


def test_two_groups_have_their_kaplan_meier_means_and_errors():
    X, _, y = exponential(3000)
    model = MeanResidualRegression(t0=0.5, link="identity", horizon=2.0).fit(X[:, :1], y)
    for group in (0, 1):
        alone = MeanResidualLife(t0=0.5, horizon=2.0).fit(None, y[X[:, 0] == group])
        assert_allclose(model.predict([[group]]), alone.predict(None), rtol=0.003)
        ours, theirs = model.predict_confidence_interval([[group]]), alone.confidence_interval()
        assert_allclose(np.diff(ours), np.diff(theirs), rtol=0.04)


@either_link
@pytest.mark.parametrize("late", [0.0, 0.6])
def test_the_hall_wellner_family_at_several_ages(link, late):
    design = HallWellner(link, n=40_000, late=late)
    X, y = design.draw(np.random.default_rng(0))
    model = MeanResidualRegression(link=link, ages=[0, 1, 2], horizon=20.0).fit(X, y)
    truth = np.r_[[design.intercept(age) for age in (0, 1, 2)], design.coef]
    assert model.hypothesis_test(pd.Series(truth, model.params_.index)).pvalue > 0.001
    assert np.diag(model.covariance_).max() < 0.025**2
    assert_allclose(model.predict(np.zeros((2, 2)), t0=[2, 0]), [1.5, 2.0], rtol=0.05)


@either_link
def test_the_influence_against_finite_differences_on_tied_data(link, monkeypatch):
    # The weights also move the nodes and the scale of the ridge. Those devices are held still.
    module, learn = "qrlearn.semiparametric._mean.pseudo_outcomes", Standardizer.learn
    monkeypatch.setattr(f"{module}.choose_nodes", lambda a, b, *_: np.linspace(a - 1e-6, b, 24))
    monkeypatch.setattr(Standardizer, "learn", lambda X, weight: learn(X, np.ones(len(X))))
    X, _, y = exponential(40)
    weight = 1 + np.arange(40) % 3
    y = make_target(np.ceil(4 * y["time"]) / 4, y["event"])
    model = MeanResidualRegression(link=link, ages=[0.25, 0.5], horizon=1.5)
    equation = model.fit(X, y, weight)._equation
    expected = weight_derivative(equation.reweighted, equation.sample.weight, step=1e-4)
    assert_allclose(equation.influence(), expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_several_ages_are_a_stack_of_survivors_clustered_by_subject():
    X, lifetime, _ = exponential(2000)
    subject = np.concatenate([np.flatnonzero(lifetime > age) for age in (0, 1)])
    is_later = np.arange(len(subject)) >= len(lifetime)
    y = make_target(lifetime[subject] - is_later, np.ones(len(subject)), cluster=subject)
    stacked = MeanResidualRegression(horizon=3.0).fit(np.c_[X[subject], is_later], y)
    model = MeanResidualRegression(horizon=3.0, ages=[0, 1]).fit(X, lifetime)
    assert_allclose(model.coef_, stacked.coef_[:2])
    assert_allclose(*(m.covariance_.loc["x0", "x0"] for m in (model, stacked)), rtol=0.01)


def test_a_t0_outside_the_ages_borrows_their_coefficients():
    X, _, y = exponential(500)
    own, other = (MeanResidualRegression(t0=t, ages=[0.5, 1], horizon=2).fit(X, y) for t in (1, 0))
    assert list(other.params_.index[:3]) == ["intercept[0]", "intercept[0.5]", "intercept[1]"]
    assert_allclose(other.summary().iloc[1:, :3], own.summary().iloc[:, :3], rtol=1e-6)
    assert_allclose(other.predict(X, t0=1), own.predict(X))
    with pytest.raises(ValueError, match=r"only for t0 of 0\.5, 1\.0, not 2"):
        own.predict(X, t0=2)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_score_under_censoring_is_that_of_the_uncensored_lives():
    X, lifetime, y = exponential(20_000, follow_up=3.0)
    model = MeanResidualRegression(horizon=2.5).fit(X, y)
    expected = r2_score(np.minimum(lifetime, 2.5), model.predict(X))
    assert expected > 0.07
    assert model.score(X, y) == pytest.approx(expected, abs=0.01)
    short = make_target(np.minimum(lifetime, 1), lifetime <= 1)
    with pytest.warns(ExtrapolationWarning, match="followed for only 1"):
        model.score(X, short)


def test_the_summary_says_whether_the_mean_is_restricted():
    X, lifetime, _ = exponential(300)
    y = make_target(np.minimum(lifetime, 2.5), lifetime <= 2.5)
    assert "not restricted" in repr(MeanResidualRegression().fit(X, lifetime).summary())
    text = repr(MeanResidualRegression(t0=0.5).fit(X, y).summary())
    assert "Restricted mean: each residual life is cut at 2." in text
    thinned = make_target(lifetime, lifetime != np.sort(lifetime)[10])
    assert MeanResidualRegression().fit(X, thinned).horizon_ == lifetime.max()
    assert MeanResidualRegression(horizon=None).fit(X, thinned).horizon_ == np.inf
    for horizon in (None, 10):
        with pytest.warns(UserWarning, match=r"restricted mean.*cut at 2\.5"):
            assert MeanResidualRegression(horizon=horizon).fit(X, y).horizon_ == 2.5


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_group_of_one_or_without_events_is_not_certain():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": ["a"] * 200 + ["b"] + ["c"] * 3})
    lifetime = np.r_[rng.exponential(size=200), 0.3, 5, 5, 5]
    model = MeanResidualRegression(link="identity", horizon=2.0).fit(X, lifetime)
    errors, spread = np.sqrt(np.diag(model.covariance_)), np.minimum(lifetime[:200], 2).std()
    assert_allclose(errors[1:], [spread, spread / 3], rtol=0.05)
    exact = MeanResidualRegression().fit([[0], [1]], [1.0, 2.0])
    assert np.isinf(exact.confidence_interval()).all(axis=None)


def test_a_mean_that_no_life_can_have_comes_with_a_warning():
    X, _, y = exponential(300)
    model = MeanResidualRegression(link="identity", horizon=2.0).fit(X[:, :1], y)
    with pytest.warns(ExtrapolationWarning, match="2 of 3.*not between 0 and the horizon"):
        assert model.predict([[-10], [0], [10]])[0] == 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"link": "logit"}, ValueError, "link must be one of"),
        ({"horizon": -1}, ValueError, "horizon must be"),
        ({"ages": [1, 1]}, ValueError, "different times"),
        ({"ages": []}, ValueError, "one or more"),
        ({"ages": [0, 99]}, NotIdentifiedError, "No event follows t0=99"),
        ({"horizon": 1e-9}, NotIdentifiedError, "within the horizon"),
    ],
)
def test_bad_options_are_named(options, error, message):
    X, _, y = exponential(100)
    with pytest.raises(error, match=message):
        MeanResidualRegression(**options).fit(X, y)
