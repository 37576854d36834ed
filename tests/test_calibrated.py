"""Recalibration, around models that are wrong in known ways."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import pipeline
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit

from qrlearn import (
    BoostedQRL,
    CalibratedQRL,
    CoxQRL,
    DoublyRobustQRL,
    FineGrayQRL,
    KaplanMeierQRL,
    ParametricQRL,
    make_target,
)
from qrlearn.datasets import load_lung
from qrlearn.ensemble import _held_out
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.model_selection import compare_models
from qrlearn.pipeline import Pipeline, make_pipeline

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXPONENTIAL = ParametricQRL(distribution="exponential")
N_ROWS = 6000  # a share of a tenth then has a standard error near 0.005


def calibrated(model, X, y, **options):
    return CalibratedQRL(model, random_state=0, **options).fit(X, y)


def misses(model, X, life, t0=0.0):
    alive = life > t0
    ends = model.predict_interval(X[alive], t0=t0)
    return np.mean(life[alive] - t0 < ends[:, 0]), np.mean(life[alive] - t0 > ends[:, 1])


@pytest.mark.parametrize("late", [False, True])
def test_a_wrong_shape_is_corrected_at_every_age(late):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N_ROWS, 1))
    life, entry = (
        np.exp(0.3 * X[:, 0]) * rng.weibull(2.5, N_ROWS),
        late * rng.uniform(-1, 1, N_ROWS).clip(0),
    )
    end, seen = entry + rng.exponential(6 * np.exp(0.5 * X[:, 0])), life > entry
    y = make_target(np.minimum(life, end)[seen], (life <= end)[seen], entry=entry[seen])
    model = calibrated(EXPONENTIAL, X[seen], y)
    assert max(misses(model.estimator_, X, life)) < 0.05
    assert_allclose(misses(model, X, life), 0.1, atol=0.02)
    assert_allclose(misses(model, X[:3000], life[:3000], 0.7), 0.1, atol=0.02)


def test_censoring_that_depends_on_what_the_model_ignores_is_allowed_for():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(N_ROWS, 1))
    life = np.exp(1.2 * x[:, 0]) * rng.weibull(2, N_ROWS)
    end = rng.exponential(np.where(x[:, 0], 3, 30))
    model = calibrated(KaplanMeierQRL(), x, make_target(np.minimum(life, end), life <= end))
    levels = np.linspace(0.1, 0.9, 5)
    before, after = (
        (life[:, None] < m.predict(x, quantile=levels)).mean(axis=0) - levels
        for m in (model.estimator_, model)
    )
    assert np.abs(after).max() < 0.02 < np.abs(before).max() / 2


def test_the_incidence_of_a_cause_is_corrected():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 1))
    own, other = (
        np.exp(X[:, 0] ** 2 / 2 + X[:, 0]) * rng.weibull(2, 2000),
        rng.exponential(4, 2000),
    )
    times = [rng.exponential(8 * np.exp(-X[:, 0] / 2)), own, other]
    y = make_target(np.min(times, 0), np.argmin(times, 0), censored=0, causes=[1, 2])
    model, levels = calibrated(CoxQRL(cause=1), X, y), [0.1, 0.3]
    life = np.where(own < other, own, np.inf)[:, None]
    assert_allclose((life < model.predict(X, quantile=levels)).mean(axis=0), levels, atol=0.02)
    with pytest.raises(ValueError, match="predict_cumulative_incidence"):
        model.predict_survival_function(X, 1.0)


def test_a_right_model_on_coarse_times_is_left_alone():
    time = np.random.default_rng(0).geometric(0.3, N_ROWS)
    table = calibrated(KaplanMeierQRL(), None, time).calibration_
    assert_allclose(table["corrected"], table["quantile"], atol=0.01)


def test_levels_beyond_follow_up_keep_the_models_shape_with_a_warning():
    life = np.random.default_rng(0).exponential(size=2000)
    model = calibrated(EXPONENTIAL, None, make_target(np.minimum(life, 1), life < 1))
    with pytest.warns(ExtrapolationWarning, match=r"can check quantiles up to 0\.6"):
        assert_allclose(model.predict(None, quantile=0.9), np.log(10), rtol=0.15)


def test_pipelines_and_the_question_of_the_model_inside():
    X, y = load_lung(return_X_y=True)
    messy = X.assign(age=X["age"].mask(X.index % 9 == 0), note=[f"n{k}" for k in X.index])
    steps = make_column_transformer((SimpleImputer(), ["age", "sex"])), CoxQRL(t0=0.3, quantile=0.2)
    model = calibrated(pipeline.make_pipeline(*steps), messy, y)
    assert_array_equal(model.predict(messy), model.predict(messy, 0.3, 0.2))
    assert model.predict_interval(messy, t0=np.linspace(0.3, 1, len(y))).shape == (len(y), 2)
    with pytest.raises(ValueError, match="calibrated on those who outlive"):
        model.predict(messy, t0=0.1)
    models = {"plain": steps[1], "calibrated": CalibratedQRL(steps[1], cv=2)}
    assert len(compare_models(models, X, y, cv=2)) == 2

    whole = make_pipeline(*steps).fit(messy, y)
    coded = whole[:-1].transform(messy)
    assert isinstance(whole, Pipeline)
    assert_array_equal(whole.predict_interval(messy, 0.5), whole[-1].predict_interval(coded, 0.5))
    assert_array_equal(whole.predict_mean(messy, horizon=1), whole[-1].predict_mean(coded, None, 1))
    assert not hasattr(make_pipeline(steps[0], DoublyRobustQRL()), "predict_interval")


def test_folds_and_workers():
    X, y = load_lung(return_X_y=True)
    expected = calibrated(EXPONENTIAL, X, y, cv=KFold(3)).calibration_
    for options in ({"cv": list(KFold(3).split(X))}, {"cv": KFold(3), "n_jobs": 2}):
        pd.testing.assert_frame_equal(
            calibrated(EXPONENTIAL, X, y, **options).calibration_, expected
        )
    paired = make_target(y["time"], y["event"], cluster=np.arange(len(y)) % 114)
    assert len(calibrated(CoxQRL(), X, paired, cv=GroupKFold(3)).calibration_) > 3
    for cv, message in [
        (KFold(3), "splits a cluster"),
        (ShuffleSplit(), "exactly once"),
        (1, "cv must"),
    ]:
        with pytest.raises(ValueError, match=message):
            calibrated(CoxQRL(), X, paired, cv=cv)


def test_what_it_cannot_do_is_named():
    X, y = load_lung(return_X_y=True)
    with pytest.raises(ValueError, match="model of the whole curve"):
        calibrated(DoublyRobustQRL(), X, y)
    with pytest.raises(NotFittedError):
        CalibratedQRL().predict_interval(X)
    with pytest.raises(AttributeError, match="no parameters, tests or confidence intervals"):
        calibrated(CoxQRL(), X, y).summary()


@pytest.mark.parametrize(
    "model",
    [
        CoxQRL(cause=1, strata=1, alpha=0.1),
        FineGrayQRL(quantile=0.2),
        BoostedQRL(cause=1, max_iter=2),
    ],
)
def test_saving_memory_changes_no_result(model, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=300), np.arange(300) % 2])
    times = rng.exponential([3.0, 1.0, 2.0] * np.exp(X[:, :1] * [0.5, 0.5, 0.0]))
    y = make_target(times.min(axis=1), times.argmin(axis=1), censored=0, causes=[1, 2])
    with monkeypatch.context() as patch:
        patch.setattr(_held_out, "_TABLE_ROWS", 64)
        lean = calibrated(model, X, y, cv=2)
    monkeypatch.setattr(type(lean.estimator_._curves), "without_rows", lambda curves: curves)
    assert_allclose(lean.calibration_, calibrated(model, X, y, cv=2).calibration_, rtol=1e-10)
