"""CoxQRL and FineGrayQRL."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, as_read, read_example, weight_derivative
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qrlearn import CoxQRL, FineGrayQRL, make_target
from qrlearn.datasets import (
    load_channing,
    load_lung,
    load_mgus2,
    make_competing_risks,
    make_regression,
)
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

Z = norm.ppf(0.975)


def standard_errors(model, method=None):
    ends = model.confidence_interval(method=method)
    return ((ends["upper"] - ends["lower"]) / (2 * Z)).to_numpy()


def tied_study(causes):
    rng = np.random.default_rng(3)
    X = np.column_stack([rng.integers(0, 2, 45), rng.normal(size=45)])
    y = make_target(rng.integers(1, 9, 45), rng.integers(0, causes + 1, 45))
    return X, y, rng.integers(1, 4, 45).astype(float)


@pytest.mark.parametrize("case", REFERENCE["untied"]["fine_gray"])
def test_fine_gray_equals_cmprsk(case):
    frame, y = read_example("untied")
    model = FineGrayQRL(t0=case["t0"], quantile=0.2).fit(frame[["x1", "x2"]], y)
    assert_allclose(model.coef_, list(case["coef"].values()), atol=1e-7)
    assert_allclose(standard_errors(model), list(case["std_error"].values()), rtol=1e-3)


@pytest.mark.parametrize("case", REFERENCE["mgus2_fine_gray"]["cases"])
def test_fine_gray_is_near_cmprsk_on_tied_mgus2(case):
    X, y = load_mgus2(return_X_y=True)
    model = FineGrayQRL(t0=case["t0"] / 12, quantile=0.05, censoring="km").fit(X, y)
    assert_allclose(model.coef_, list(case["coef"].values()), rtol=0.01)
    assert_allclose(standard_errors(model), list(case["std_error"].values()), rtol=0.01)


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("load", [load_lung, load_channing])
def test_cox_equals_lifelines_with_ties_and_late_entry(load):
    X, y = load(return_X_y=True)
    model = CoxQRL(t0=np.median(y["time"]), quantile=0.25).fit(X, y)
    frame = pd.get_dummies(X, drop_first=True, dtype=float).join(pd.DataFrame(y, index=X.index))
    entry = "entry" if "entry" in frame else None
    frame = frame[frame["time"] > frame.get("entry", 0)]
    peer = CoxPHFitter().fit(
        frame, "time", "event", entry_col=entry, fit_options={"precision": 1e-12, "r_precision": 0}
    )
    assert_allclose(model.coef_, peer.params_, rtol=1e-6)
    assert_allclose(standard_errors(model), peer.standard_errors_, rtol=1e-5)
    assert_allclose(model.log_likelihood_, peer.log_likelihood_)


def test_cox_curves_and_intervals_equal_r_survival():
    # survfit(coxph(Surv(time, status) ~ age + sex, lung), newdata, start.time, conf.type="log-log")
    X, y = load_lung(return_X_y=True)
    model = CoxQRL().fit(X, make_target(np.round(365.25 * y["time"]), y["event"]))
    new = pd.DataFrame({"age": [50, 75], "sex": [2, 1]})
    # The values are from survival 3.5-3, which counts from 0 and not from start.time.
    for t0, median, ends, survival in [
        (0.0, [473, 229], [[353, 643], [181, 293]], [0.5930793862, 0.2627540517]),
        (180.5, [574, 350], [[455, 707], [301, 426]], [0.7161560425, 0.4256599796]),
    ]:
        assert_allclose(t0 + model.predict(new, t0=t0), median)
        assert_allclose(t0 + model.predict_confidence_interval(new, t0=t0), ends)
        assert_allclose(model.predict_survival_function(new, 365 - t0, t0)[:, 0], survival)


def test_with_one_cause_fine_gray_is_cox_on_the_survivors():
    X, y = make_regression(150, t0=1.0, random_state=0, return_X_y=True)
    fine_gray, cox = FineGrayQRL(t0=1.0).fit(X, y), CoxQRL(t0=1.0, landmark=True).fit(X, y)
    assert_allclose(fine_gray.coef_, cox.coef_, rtol=1e-9)
    assert_array_equal(fine_gray.predict(X), cox.predict(X))
    assert_allclose(
        fine_gray.predict_cumulative_incidence(X, [1, 2]),
        1 - cox.predict_survival_function(X, [1, 2]),
    )


@pytest.mark.parametrize(
    ("model", "causes"),
    [
        (CoxQRL(t0=1, quantile=0.3), 1),
        (FineGrayQRL(t0=1, quantile=0.3), 2),
        (FineGrayQRL(t0=1, quantile=0.3, censoring=[0]), 2),
        (FineGrayQRL(t0=1, quantile=0.3, censoring="cox"), 2),
    ],
)
def test_influence_equals_finite_differences(model, causes):
    X, y, weight = tied_study(causes)
    new, weight = np.array([[1.0, 0.2]]), as_read(weight)
    remaining = model.fit(X, y, weight).predict(new)
    rows, sampling, of_coef = model._influence(model._parameters)
    of_curve = model._influence(model._predictions(new))[2]

    def refit(weight):
        hazard = model.fit(X, y, weight)._cumulative_hazard(
            *model._read_times(new, remaining, None)
        )
        return np.r_[model.coef_, -np.log(hazard[0])]

    expected = weight_derivative(refit, weight, step=1e-4)
    scale = (sampling.weight / weight[rows])[:, None]  # the fit may have its own unit of weight
    assert_allclose(np.column_stack([of_coef, of_curve]) * scale, expected[rows], atol=1e-6)


@pytest.mark.parametrize("censoring", ["km", "cox"])
@pytest.mark.parametrize(("n", "tolerance"), [(80, 1e-9), (2000, 0.01)])
def test_variance_of_the_incidence_is_that_of_its_influence(censoring, n, tolerance):
    # The smaller study has a knot at every failure time; the larger one is interpolated.
    X, y = make_competing_risks(n, model="fine_gray", random_state=0, return_X_y=True)
    errors = FineGrayQRL(censoring=censoring).fit(X, y)._inference("wald").errors
    stop = np.linspace(1, len(errors.fit.table.times), 30).astype(int)
    rows = errors.fit.X[:30]
    exact = (errors.log_influence(rows, 0 * stop, stop) ** 2).sum(axis=0)
    assert_allclose(errors.log_variance(rows, 0 * stop, stop), exact, rtol=tolerance)


def test_fine_gray_finds_the_true_model_and_quantiles():
    study = make_competing_risks(40_000, model="fine_gray", t0=1.0, quantile=0.3, random_state=0)
    model = FineGrayQRL(t0=1.0, quantile=0.3).fit(study.data, study.target)
    assert (np.abs(model.params_ - study.true_params) < 3 * standard_errors(model)).all()
    assert_allclose(model.predict(study.data[:20]), study.true_quantile[:20], rtol=0.03)


@pytest.mark.parametrize("skewed", [False, True])
def test_a_large_fit_from_its_pilot_is_the_maximum(skewed, monkeypatch):
    X, y = make_regression(50_000, random_state=0, return_X_y=True)
    X = np.exp(2 * X) if skewed else X
    from_pilot = CoxQRL().fit(X, y)
    monkeypatch.setattr("qrlearn.semiparametric._hazards.base._LARGE", np.inf)
    from_zero = CoxQRL().fit(X, y)
    assert_allclose(from_pilot.params_, from_zero.params_, atol=1e-7)
    assert_allclose(from_pilot.covariance_, from_zero.covariance_, rtol=1e-5)
    assert from_pilot.log_likelihood_ == pytest.approx(from_zero.log_likelihood_, abs=1e-6)


def test_dependent_censoring_biases_fine_gray_unless_it_is_modelled():
    study = make_competing_risks(
        20_000, model="fine_gray", incidence=0.4, quantile=0.1, censoring=0, random_state=0
    )
    X, full = study.data, study.target
    end = np.random.default_rng(1).exponential(8 * np.exp(-2.0 * X["x0"]))
    y = make_target(np.minimum(full["time"], end), full["event"] * (full["time"] <= end))

    def error(censoring):
        model = FineGrayQRL(quantile=0.1, censoring=censoring).fit(X, y)
        return abs(model.params_["x0"] - 0.5) / standard_errors(model)[0]

    assert error("km") > 4
    assert error("cox") < 3
    assert error(["x0"]) < 3


@pytest.mark.parametrize("estimator", [CoxQRL, FineGrayQRL])
def test_the_bootstrap_agrees_with_wald(estimator):
    X, y = make_competing_risks(400, model="fine_gray", random_state=0, return_X_y=True)
    y = y if estimator is FineGrayQRL else make_target(y["time"], y["event"] == 1)
    model = estimator(t0=0.5, quantile=0.3, n_resamples=400, random_state=0).fit(X, y)
    assert_allclose(standard_errors(model, "bootstrap"), standard_errors(model), rtol=0.15)
    wald = model.predict_confidence_interval(X[:4])
    bootstrap = model.predict_confidence_interval(X[:4], method="bootstrap")
    assert (np.abs(bootstrap - wald) < 0.25 * np.diff(wald)).all()


def test_each_row_can_have_its_own_age_through_a_pipeline():
    X, y = load_lung(return_X_y=True)
    ages = [0.0, 0.5, 1.0]
    pipeline = make_pipeline(StandardScaler(), CoxQRL()).fit(X, y)
    separate = [CoxQRL(t0=age, quantile=0.3).fit(X, y) for age in ages]
    assert_allclose(
        pipeline.predict(X[:3], t0=ages, quantile=0.3),
        [model.predict(X)[i] for i, model in enumerate(separate)],
    )
    assert_allclose(
        separate[0].predict_confidence_interval(X[:3], t0=ages),
        [model.predict_confidence_interval(X)[i] for i, model in enumerate(separate)],
    )


def test_a_rare_cause_names_the_largest_quantile():
    X, y = load_mgus2(return_X_y=True)
    with pytest.warns(ExtrapolationWarning, match="largest quantile"):
        model = FineGrayQRL(random_state=0, n_resamples=40).fit(X, y)
    with pytest.warns(ExtrapolationWarning, match="largest quantile") as caught:
        assert np.isinf(model.predict(X)).all()
    largest = float(str(caught[0].message).split()[-1].rstrip("."))
    assert np.isfinite(model.predict(X, quantile=largest)).all()
    with pytest.warns(ExtrapolationWarning):
        assert np.isinf(model.predict(X, quantile=1.02 * largest)).any()
    for method in ("wald", "bootstrap"):
        with pytest.warns(ExtrapolationWarning, match="largest quantile"):
            ends = model.predict_confidence_interval(X[:1], method=method)
        assert_allclose(ends, [[y["time"].max(), np.inf]])


def test_the_lower_end_is_zero_when_too_few_failures_are_expected_to_tell():
    X, y = make_regression(60, random_state=0, return_X_y=True)
    model = CoxQRL().fit(X, y)
    assert model.predict_confidence_interval(X.mean().to_frame().T, quantile=0.02)[0, 0] == 0
    assert model.predict_confidence_interval(X.mean().to_frame().T, quantile=0.3)[0, 0] > 0


@pytest.mark.parametrize("estimator", [CoxQRL, FineGrayQRL])
def test_a_level_without_events_opens_its_own_interval_alone(estimator):
    X, y = make_regression(200, random_state=0, return_X_y=True)
    X["spared"] = (~y["event"] & (np.arange(200) % 3 == 0)).astype(float)
    with pytest.warns(ConvergenceWarning, match="no maximum in 'spared',"):
        model = estimator().fit(X, y)
    others = (X["spared"] == 0).to_numpy()
    without = estimator().fit(X[others].drop(columns="spared"), y[others])
    assert_array_equal(model.confidence_interval().loc["spared"], [-np.inf, np.inf])
    with pytest.warns(UserWarning, match="no information"):
        assert np.isnan(model.hypothesis_test({"spared": 0}).pvalue)
    assert_allclose(model.confidence_interval()[:2], without.confidence_interval(), rtol=1e-4)
    assert_allclose(
        model.predict_confidence_interval(X[others]),
        without.predict_confidence_interval(X[others].drop(columns="spared")),
    )
    with pytest.warns(ExtrapolationWarning, match="never reaches"):
        assert_array_equal(model.predict_confidence_interval(X[~others][:1]), [[0, np.inf]])


def test_questions_that_a_fit_cannot_answer():
    X, y = load_lung(return_X_y=True)
    with pytest.raises(ValueError, match=r"knows nothing of t0=0\.2"):
        CoxQRL(t0=0.5, landmark=True).fit(X, y).predict(X, t0=0.2)
    with pytest.raises(ValueError, match="no model of the other causes"):
        FineGrayQRL().fit(X, y).predict(X, t0=1.0)
    with pytest.raises(ValueError, match="t0 and X have different lengths"):
        CoxQRL().fit(X, y).predict(X, t0=[0.0, 1.0])
    with pytest.raises(NotIdentifiedError, match="No event is observed beyond"):
        CoxQRL(t0=2.7).fit(X, y)
    with pytest.raises(NotIdentifiedError, match="0 events of cause 2"):
        FineGrayQRL(cause=2).fit(X, y)
    with pytest.warns(ExtrapolationWarning, match="beyond the end of follow-up"):
        CoxQRL().fit(X, y).predict_survival_function(X, [5.0])


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_time_before_anyone_was_observed_warns():
    X, y = load_channing(return_X_y=True)
    model = CoxQRL().fit(X, y)
    for call in (model.predict, model.predict_confidence_interval):
        with pytest.warns(ExtrapolationWarning, match="before the first entry"):
            call(X)


@pytest.mark.parametrize("model", ["log_linear", "fine_gray"])
def test_the_generator_s_quantiles_are_true(model):
    study = make_competing_risks(
        100_000, model=model, t0=2.0, quantile=0.2, censoring=0, random_state=0
    )
    y, truth = study.target, study.true_quantile
    failed = (y["time"] - 2 <= truth) & (y["event"] == 1)
    for half in (truth < np.median(truth), truth >= np.median(truth)):
        assert failed[half & (y["time"] > 2)].mean() == pytest.approx(0.2, abs=0.006)
    with pytest.raises(ValueError, match="never reaches"):
        make_competing_risks(model=model, incidence=0.4)


def test_a_robust_variance_of_few_terms_is_held_up_by_the_model_s():
    X, y = make_regression(300, random_state=0, return_X_y=True)
    middle = np.argsort(y["time"])[148:153]  # five rows that end together: their scores cancel
    X["rare"] = np.isin(np.arange(300), middle).astype(float)
    model = FineGrayQRL().fit(X, y)
    plain, guarded = standard_errors(model, "plain"), standard_errors(model)
    assert_allclose(guarded[0], plain[0])  # the balanced binary covariate
    assert_allclose(guarded[2], standard_errors(CoxQRL().fit(X, y))[2])
    assert guarded[2] > 1.2 * plain[2]
    end = model.confidence_interval().loc["rare", "upper"]
    assert model.hypothesis_test({"rare": end}).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("estimator", [CoxQRL, FineGrayQRL])
def test_a_large_study_equals_its_weighted_rows(estimator):
    # At this size a part of the rows gives the starting values.
    X, y, weight = tied_study(1 + (estimator is FineGrayQRL))
    rows = np.repeat(np.arange(len(y)), 600 * weight.astype(int))
    large = estimator(quantile=0.3).fit(X[rows], y[rows])
    weighted = estimator(quantile=0.3).fit(X, y, 600 * weight)
    assert_allclose(large.confidence_interval(), weighted.confidence_interval(), rtol=1e-7)


@pytest.mark.parametrize("estimator", [CoxQRL, FineGrayQRL])
def test_a_covariate_that_sorts_the_times_overflows_nothing(estimator):
    time = np.arange(1.0, 31) ** 5
    with pytest.warns(ConvergenceWarning, match="no maximum"):
        model = estimator().fit(time[:, None], time)
    assert np.isinf(model.confidence_interval()).all(axis=None)
    assert not np.isnan(model.predict_confidence_interval(time[:, None])).any()
