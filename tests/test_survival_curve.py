"""SurvivalCurveQRL, around the real lifelines and scikit-survival."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.svm import FastSurvivalSVM
from sksurv.tree import SurvivalTree

from qrlearn import CoxQRL, KaplanMeierQRL, SurvivalCurveQRL, make_target, residual_life_path
from qrlearn.datasets import load_lung, make_regression
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

X, y = make_regression(150, random_state=0, return_X_y=True)
QUESTION = {"t0": 1.0, "quantile": 0.3}


def with_entry():
    entry = np.random.default_rng(0).random(len(y)) * y["time"] * (np.arange(len(y)) % 2)
    return make_target(y["time"], y["event"], entry=entry)


@pytest.mark.parametrize("landmark", [False, True])
@pytest.mark.parametrize(
    "wrapped", [None, make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())]
)
def test_both_libraries_cox_models_equal_ours(wrapped, landmark):
    model = SurvivalCurveQRL(wrapped, landmark=landmark, **QUESTION).fit(X, y)
    ours, ages = CoxQRL(landmark=landmark, **QUESTION).fit(X, y), np.linspace(1, 2, 10)
    assert_allclose(model.predict(X[:10], t0=ages), ours.predict(X[:10], t0=ages))
    assert_allclose(
        model.predict_survival_function(X, [0.5, 1]),
        ours.predict_survival_function(X, [0.5, 1]),
        atol=1e-4,
    )


@pytest.mark.parametrize("unit", [1.0, 365.0])
def test_smooth_curves_give_the_closed_form(unit):
    target, ages = make_target(unit * y["time"], y["event"]), unit * np.linspace(0, 2, 20)
    model = SurvivalCurveQRL(lifelines.LogLogisticAFTFitter(), quantile=0.3).fit(X, target)
    params = model.estimator_.params_
    scale = np.exp(params["alpha_"]["Intercept"] + X[:20] @ params["alpha_"][X.columns])
    shape = np.exp(params["beta_"]["Intercept"])
    expected = scale * ((1 + (ages / scale) ** shape) / 0.7 - 1) ** (1 / shape) - ages
    assert_allclose(model.predict(X[:20], t0=ages), expected, rtol=2e-5)
    with pytest.warns(ExtrapolationWarning, match="beyond the end of follow-up"):
        assert np.isfinite(model.predict(X, quantile=0.999)).all()


def test_kaplan_meier_with_late_entry_equals_ours():
    model = SurvivalCurveQRL(lifelines.KaplanMeierFitter(), **QUESTION).fit(X, with_entry())
    assert_allclose(model.predict(X), KaplanMeierQRL(**QUESTION).fit(X, with_entry()).predict(X))


def test_a_stratified_cox_model_keeps_the_rows_in_order():
    model = SurvivalCurveQRL(lifelines.CoxPHFitter(strata=["x0"]), **QUESTION).fit(X, y)
    alone = [model.predict(X[row : row + 1])[0] for row in range(6)]
    assert_array_equal(model.predict(X[:6]), alone)
    curves = model.predict_survival_function(X[:6], alone).diagonal()
    assert ((curves <= 0.7) & (curves > 0.64)).all()


@pytest.mark.parametrize(
    "wrapped",
    [
        RandomSurvivalForest(10, min_samples_leaf=15),
        GradientBoostingSurvivalAnalysis(n_estimators=10),
        CoxnetSurvivalAnalysis(alphas=[0.01], fit_baseline_model=True),
    ],
)
def test_predictions_are_read_off_the_model_s_own_curves(wrapped):
    model = SurvivalCurveQRL(wrapped, random_state=0, **QUESTION).fit(X, y)
    expected = [
        curve.x[np.argmax(curve(curve.x) <= 0.7 * curve(1.0))] - 1
        for curve in model.estimator_.predict_survival_function(X[:10])
    ]
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X[:10]), expected)
    assert not hasattr(wrapped, "n_features_in_")


def test_a_forest_ignores_row_order_and_takes_weights_as_repeats():
    model = SurvivalCurveQRL(RandomSurvivalForest(5, min_samples_leaf=15), random_state=0)
    weight = np.random.default_rng(0).integers(0, 3, len(y))
    rows = np.random.default_rng(1).permutation(np.repeat(np.arange(len(y)), weight))
    expected = model.set_params(**QUESTION).fit(X, y, weight).predict(X[:20])
    assert_array_equal(model.fit(X.iloc[rows], y[rows]).predict(X[:20]), expected)


def test_fractional_weights_are_passed_on_or_refused():
    weight = np.random.default_rng(0).uniform(0.5, 1.4, len(y))
    with pytest.warns(UserWarning, match="CoxPHFitter: .*weights"):
        model = SurvivalCurveQRL(**QUESTION).fit(X, y, weight)
    assert_allclose(model.estimator_.params_, CoxQRL().fit(X, y, weight).coef_, rtol=1e-4)
    with pytest.raises(ValueError, match="takes no sample_weight"):
        SurvivalCurveQRL(CoxPHSurvivalAnalysis()).fit(X, y, weight)


def test_a_model_without_late_entry_is_fitted_from_t0():
    target = with_entry()
    with pytest.warns(UserWarning, match="cannot allow for late entry"):
        model = SurvivalCurveQRL(**QUESTION).fit(X, target)
    early = target["entry"] <= 1
    ours = CoxQRL(landmark=True, **QUESTION).fit(X[early], target[early])
    assert_allclose(model.predict(X[:10]), ours.predict(X[:10]))
    with pytest.raises(NotIdentifiedError, match="every row enters after"):
        SurvivalCurveQRL().fit(X, make_target(y["time"], y["event"], entry=y["time"] / 2))


def test_the_bootstrap_is_near_the_wald_interval_of_the_same_model():
    wrapped = CoxPHSurvivalAnalysis()
    model = SurvivalCurveQRL(wrapped, n_resamples=60, random_state=0, **QUESTION).fit(X, y)
    typical = X[y["time"] > 1].quantile([0.5], interpolation="lower")
    ends = model.predict_confidence_interval(typical, 0.8)
    assert_array_equal(model.confidence_interval(0.8), ends)
    wald = CoxQRL(**QUESTION).fit(X, y).predict_confidence_interval(typical, 0.8)
    assert (np.abs(ends - wald) < 0.4 * np.diff(wald)).all()


def test_text_columns_formulas_and_searches():
    frame, target = load_lung(return_X_y=True)
    frame["sex"] = frame["sex"].map({1: "a man", 2: "a woman"})
    model = SurvivalCurveQRL(lifelines.WeibullAFTFitter()).fit(frame, target)
    assert "sex[a woman]" in model.estimator_.params_["lambda_"].index
    model = SurvivalCurveQRL(fit_params={"formula": "x1 + I(x1**2)"}).fit(X, y)
    assert list(model.estimator_.params_.index) == ["x1", "I(x1 ** 2)"]
    grid = {"estimator__alpha": [1e-3, 1e4]}
    search = GridSearchCV(SurvivalCurveQRL(CoxPHSurvivalAnalysis()), grid, cv=3).fit(X, y)
    assert search.best_params_ == {"estimator__alpha": 1e-3}


def test_a_penalised_model_keeps_more_columns_than_events():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 60))).add_prefix("gene")
    model = SurvivalCurveQRL(CoxPHSurvivalAnalysis(alpha=50), quantile=0.2).fit(wide, y[:40])
    assert model.estimator_.n_features_in_ == 60


@pytest.mark.filterwarnings("ignore:Follow-up never")
def test_a_curve_that_has_ended_before_t0_gives_zero():
    model = SurvivalCurveQRL(SurvivalTree(), random_state=0).fit(X, y)
    with pytest.warns(ExtrapolationWarning, match="no chance of surviving"):
        assert model.predict(X, t0=3.0).min() == 0


def test_foreign_warnings_become_the_usual_kind():
    with pytest.warns(ConvergenceWarning, match="CoxPHFitter: .*low variance"):
        SurvivalCurveQRL().fit(X * 1e-4, y)


@pytest.mark.parametrize(
    "wrapped",
    [
        FastSurvivalSVM(),
        LinearRegression(),
        CoxQRL(),
        lifelines.CoxTimeVaryingFitter(),
        lifelines.AalenJohansenFitter(),
        lifelines.CoxPHFitter,
    ],
    ids=range(6),
)
def test_models_without_a_survival_curve_are_refused(wrapped):
    with pytest.raises(ValueError, match="estimator must be"):
        SurvivalCurveQRL(wrapped).fit(X, y)


@pytest.mark.parametrize("landmark", [False, True])
def test_a_path_that_shares_one_fit_equals_separate_fits(landmark):
    model = SurvivalCurveQRL(CoxPHSurvivalAnalysis(), landmark=landmark, quantile=0.3)
    path = residual_life_path(model, X, y, t0=[0.5, 1.0])
    expected = [model.set_params(t0=t0).fit(X, y).predict(X[:3]) for t0 in (0.5, 1.0)]
    assert_array_equal(path.predict(X[:3])[:, :, 0].T, expected)
