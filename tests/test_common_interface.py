"""Every estimator offers the whole interface, by each of its inference methods."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from estimators import (
    LEVEL,
    answers,
    assert_same,
    build,
    fit,
    fitted,
    for_each,
    for_each_method,
    has_inference,
    reads_covariates,
    study,
    takes,
)
from joblib import parallel_config
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def intervals(cls, method):
    return fitted(cls).confidence_interval(LEVEL, method)


@for_each(has_inference)
def test_estimates_predictions_and_score(cls):
    data, model = study(cls), fitted(cls)
    assert isinstance(model.params_, pd.Series)
    assert np.isfinite(model.params_).all()
    prediction = model.predict(data.X)
    assert prediction.shape == (len(data.X),)
    assert (prediction > 0).all()
    assert -1 < model.score(data.X, data.y) < 1
    if hasattr(model, "coef_"):
        assert_array_equal(model.coef_, model.params_[list(data.X)])
    if reads_covariates(cls):
        assert np.ptp(prediction[np.isfinite(prediction)]) > 0
    else:
        assert list(model.params_.index) == ["residual_life"]
        assert_array_equal(prediction, model.params_.iloc[0])


@for_each(lambda cls: cls._covariates != "required")
def test_without_covariates(cls):
    y = study(cls).y
    model = build(cls).fit(None, y)
    estimate, lower, upper = np.c_[model.predict(None), model.predict_confidence_interval(None)][0]
    assert 0 < lower < estimate < upper
    assert -1 < model.score(None, y) <= 1e-12


@for_each_method
def test_intervals_and_summary(cls, method):
    model = fitted(cls)
    table, summary = intervals(cls, method), model.summary(LEVEL, method)
    assert list(table.columns) == ["lower", "upper"]
    assert table.index.equals(model.params_.index)
    assert (table["lower"] < table["upper"]).all()
    assert summary[["lower", "upper"]].equals(table)
    assert_array_equal(summary["estimate"], model.params_)
    if "ratio_lower" in summary:
        effects = summary.dropna(subset="pvalue")
        assert_array_equal(effects.iloc[:, -3:], np.exp(effects.iloc[:, :3]))
    estimate, lower, upper = answers(model, study(cls).X, method).T
    assert ((lower >= 0) & (lower < upper)).all()
    narrow = model.predict_confidence_interval(study(cls).X[:1], 0.5, method)[0]
    assert lower[0] <= narrow[0] <= narrow[1] <= upper[0]
    if method != "bootstrap":  # a few replicates may all fall on one side
        assert model.params_.between(table["lower"], table["upper"]).all()
        assert ((lower <= estimate) & (estimate <= upper)).all()


@for_each_method
def test_the_test_and_the_interval_agree(cls, method):
    model = fitted(cls)
    # The minimum of a step function is not monotone: close to an end it crosses several times.
    margin = 0.15 if method == "dispersion" else 0.01
    for name, (lower, upper) in intervals(cls, method).iterrows():
        step = margin * min(upper - lower, 1.0)
        for value in filter(np.isfinite, [lower - step, lower + step, upper - step, upper + step]):
            test = model.hypothesis_test({name: value}, method)
            assert (test.df, test.method) == (1, method)
            assert (test.pvalue > 1 - LEVEL) == (lower < value < upper), (name, value, test)


@for_each_method
def test_the_region_holds_the_points_that_the_joint_test_accepts(cls, method):
    model = fitted(cls)
    names = list(model.params_.index[:2])
    region = model.confidence_region(names, LEVEL, method, grid=3)
    frame = region.to_frame()
    assert len(frame) == 3 ** len(names)
    assert not frame["inside"].all()
    for _, row in frame.iloc[::2].iterrows():
        test = model.hypothesis_test(row[names].to_dict(), method)
        assert test.df == len(names)
        assert test.pvalue == pytest.approx(row["pvalue"], abs=1e-4)
        assert region.contains(row[names].tolist()) == row["inside"]
    assert method == "bootstrap" or region.contains(model.params_[names].tolist())


@for_each(lambda cls: has_inference(cls) and cls.__name__ != "TurnbullQRL")  # it has no bootstrap
def test_workers_and_progress_bars_change_no_result(cls, capsys):
    data = study(cls)
    random = "posterior" if takes(cls, "n_draws") else "bootstrap"
    expected = intervals(cls, random)
    assert capsys.readouterr() == ("", "")
    with parallel_config(backend="loky"):
        model = fit(cls, data, n_jobs=2, verbose=1)
        assert_array_equal(model.confidence_interval(LEVEL, random), expected)
        assert "100%" in capsys.readouterr().err
        assert_array_equal(model.confidence_interval(LEVEL), intervals(cls, cls._methods[0]))


@for_each(has_inference)
def test_inference_changes_no_later_result(cls):
    data = study(cls)
    used = fit(cls, data, random_state=None)
    fresh = copy.deepcopy(used)
    far = {used.params_.index[0]: used.params_.iloc[0] + 1}
    for method in cls._methods:
        used.hypothesis_test(far, method)
    for method in reversed(cls._methods):
        expected = answers(fresh, data.X[:1], method)
        assert_same(answers(used, data.X[:1], method), expected, rtol=1e-10)
    assert_array_equal(used.predict(data.X), fresh.predict(data.X))


@for_each()
def test_later_changes_do_not_reach_a_fitted_model(cls):
    data = study(cls)
    X, y, weight = data.X.to_numpy(copy=True), data.y, np.ones(len(data.X))
    model = build(cls, t0=0.0).fit(X, y, weight)
    untouched, rows = copy.deepcopy(model), X[:1].copy()
    X[:], y["time"], y["event"], weight[:] = 7, 9, 0, 5
    model.predict(rows)[:] = -1
    model.set_params(t0=1.0, **({"quantile": 0.9} if takes(cls, "quantile") else {}))
    for method in cls._methods:
        assert_same(answers(model, rows, method), answers(untouched, rows, method), rtol=1e-10)


@for_each()
def test_a_failed_or_interrupted_fit_leaves_nothing_behind(cls, monkeypatch):
    data, finish = study(cls), cls._fit

    def interrupted(self, sample):
        finish(self, sample)
        raise KeyboardInterrupt

    model = fit(cls, data)
    with pytest.raises(ValueError, match="different lengths"):
        model.fit(data.X, data.y[1:])
    assert repr(vars(model)) == repr(vars(build(cls)))
    model.fit(data.X, data.y)
    monkeypatch.setattr(cls, "_fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(data.X, data.y)
    assert repr(vars(model)) == repr(vars(build(cls)))


@for_each(has_inference)
def test_an_unfitted_model_says_so(cls):
    data, model = study(cls), build(cls)
    for call in (
        lambda: model.predict(data.X),
        lambda: model.score(data.X, data.y),
        lambda: model.predict_confidence_interval(data.X),
        lambda: model.hypothesis_test({"dose": 0}),
        lambda: model.confidence_region("dose"),
        model.confidence_interval,
        model.summary,
    ):
        with pytest.raises(NotFittedError):
            call()


@for_each(has_inference)
def test_bad_options_are_named(cls):
    data, model = study(cls), fitted(cls)
    for option, value in [("t0", -1), ("t0", [1, 2]), ("quantile", 50), ("cause", "death")]:
        if takes(cls, option):
            with pytest.raises(ValueError, match=f"{option} must"):
                fit(cls, data, **{option: value})
    with pytest.raises(ValueError, match=r"For 95%, pass 0\.95"):
        model.confidence_interval(95)
    with pytest.raises(ValueError, match=f"method must be one of '{cls._methods[0]}'"):
        model.summary(method="exact")
    with pytest.raises(ValueError, match=model.params_.index[0]):
        model.hypothesis_test({"height": 0})
    with pytest.raises(ValueError, match="limit"):
        model.confidence_region(model.params_.index[0], grid=10**10)
