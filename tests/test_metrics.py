"""The pinball loss, D², concordance, calibration and the scorers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import binomtest
from sklearn import metrics as uncensored
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sksurv.metrics import concordance_index_ipcw

from qrlearn import CoxQRL, FineGrayQRL, make_target
from qrlearn._survival.censoring import fit_censoring
from qrlearn._survival.scoring import Outcomes, reliable_until, weighted_quantile
from qrlearn.datasets import make_competing_risks, make_regression
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.metrics import (
    concordance_index,
    concordance_scorer,
    d2_pinball_score,
    d2_pinball_scorer,
    make_scorer,
    neg_pinball_loss_scorer,
    pinball_loss,
    quantile_calibration,
)

METRICS = [pinball_loss, d2_pinball_score, concordance_index]


def tied_study(n=60):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(0, 2, n), rng.normal(size=n)])
    y = make_target(rng.integers(1, 12, n), rng.integers(0, 3, n))
    prediction = np.where(rng.random(n) < 0.1, np.inf, rng.integers(1, 8, n))
    return X, y, prediction, rng.integers(1, 4, n)


def test_the_loss_worked_out():
    # Beyond t0 = 1 the times are 1, 1+, 2 (cause 2), 3, 4+. The event at 1 leaves before the
    # censoring, so G is 3/4 from there on, and the horizon is the first censoring time at which
    # G is too noisy or low: 4. The outcomes are 1, none, 4, 3, 4, with weights 1, 0 and 4/3.
    y = make_target([4, 2, 0.5, 5, 2, 3], [1, 0, 1, 0, 1, 2])
    prediction = [np.inf, 9, 9, 2, 2, 3]
    losses = 0.75 * 1 + 4 / 3 * (0.25 * 1 + 0.75 * 1 + 0.25 * 2)
    assert pinball_loss(y, prediction, t0=1, quantile=0.25) == pytest.approx(losses / 5)
    at_three = 0.75 * 2 + 4 / 3 * (0.25 * 1 + 0 + 0.25 * 1)
    score = d2_pinball_score(y, prediction, t0=1, quantile=0.25)
    assert score == pytest.approx(1 - losses / at_three)


def test_without_censoring_they_are_scikit_learn_s():
    rng = np.random.default_rng(0)
    time, weight = rng.exponential(size=50), rng.integers(1, 4, 50)
    prediction = np.minimum(time * rng.lognormal(size=50), time.max())
    assert_allclose(
        pinball_loss(time, prediction, quantile=0.3, sample_weight=weight),
        uncensored.mean_pinball_loss(time, prediction, alpha=0.3, sample_weight=weight),
    )
    best = min(uncensored.mean_pinball_loss(time, np.full(50, t), alpha=0.3) for t in time)
    loss = uncensored.mean_pinball_loss(time, prediction, alpha=0.3)
    assert_allclose(d2_pinball_score(time, prediction, quantile=0.3), 1 - loss / best)


@pytest.mark.parametrize("seed", range(5))
def test_the_best_constant_with_a_horizon_for_each_row(seed):
    rng = np.random.default_rng(seed)
    horizon = rng.integers(2, 9, 30).astype(float)
    outcomes = Outcomes(np.minimum(rng.integers(1, 9, 30), horizon), horizon, rng.random(30))
    least = min(outcomes.pinball_loss(value, 0.4) for value in np.arange(0, 10, 0.25))
    assert outcomes.pinball_loss(outcomes.best_constant(0.4), 0.4) == pytest.approx(least)


def test_a_weighted_quantile_that_is_touched_is_reached():
    assert weighted_quantile(np.arange(10.0), np.full(10, 0.1), 0.8) == 7


@pytest.mark.parametrize("generator", [make_regression, make_competing_risks])
def test_the_true_quantile_scores_best_under_heavy_censoring(generator):
    study = generator(60_000, t0=0.5, quantile=0.3, censoring=0.7, random_state=0)
    truth = study.true_quantile

    def score(prediction):
        return d2_pinball_score(study.target, prediction, t0=0.5, quantile=0.3)

    centre = np.median(truth)
    rivals = [0.9 * truth, 1.1 * truth, centre, np.inf]
    rivals += [centre * (truth / centre) ** power for power in (0.8, 1.2)]
    assert score(truth) > max(map(score, rivals))
    assert score(centre) <= 0 < score(truth)


def test_dependent_censoring_misleads_unless_it_is_modelled():
    study = make_regression(60_000, coef=[0.8], censoring=0, random_state=0)
    X, lifetime, truth = study.data, study.target["time"], study.true_quantile
    end = np.random.default_rng(1).exponential(30 * np.exp(-1.8 * X["x0"]))
    y = make_target(np.minimum(lifetime, end), lifetime <= end)

    def favoured(censoring):
        rivals = {s: truth * np.where(X["x0"], s, 1) for s in (0.9, 1.0, 1.1)}
        return min(rivals, key=lambda s: pinball_loss(y, rivals[s], censoring=censoring, X=X))

    assert [favoured("km"), favoured("cox"), favoured(["x0"])] == [0.9, 1.0, 1.0]
    assert quantile_calibration(y, truth, X=X, censoring="cox").observed == pytest.approx(0.5, 0.02)


@pytest.mark.parametrize("censoring", ["km", "cox", [0]])
def test_concordance_equals_the_sum_over_pairs(censoring):
    X, y, prediction, weight = tied_study()
    time, event = y["time"], y["event"]
    keywords = {"km": {}, "cox": {"covariates": X}}.get(str(censoring))
    keywords = {"strata": X[:, 0].astype(int)} if keywords is None else keywords
    model = fit_censoring(time, event == 0, 1.0 * weight, **keywords)
    horizon, right, total = reliable_until(model, time), 0.0, 0.0
    for i in np.flatnonzero((event == 1) & (time <= horizon)):
        uncensored = model.survival(model.position(np.minimum(time, time[i]), before=True))
        free = (time > time[i]) | (event == 2) | ((time == time[i]) & (event == 0))
        pairs = free * (time[i] <= horizon) * weight / uncensored * weight[i] / uncensored[i]
        right += pairs @ ((prediction > prediction[i]) + 0.5 * (prediction == prediction[i]))
        total += pairs.sum()
    found = concordance_index(y, prediction, sample_weight=weight, censoring=censoring, X=X)
    assert found == pytest.approx(right / total, abs=1e-6)


def test_concordance_equals_scikit_survival_s():
    study = make_regression(300, censoring=0.4, random_state=0)
    y = study.target
    horizon = reliable_until(fit_censoring(y["time"], ~y["event"], np.ones(300)), y["time"])[0]
    expected = concordance_index_ipcw(y, y, -study.true_quantile, tau=horizon)[0]
    assert concordance_index(y, study.true_quantile) == pytest.approx(expected)


@pytest.mark.parametrize("censoring", ["km", "cox", [0]])
@pytest.mark.parametrize("metric", METRICS)
def test_weights_order_and_units_do_not_matter(metric, censoring):
    X, y, prediction, weight = tied_study()
    expected = metric(y, prediction, t0=1, sample_weight=weight, censoring=censoring, X=X)
    rows = np.random.default_rng(1).permutation(np.repeat(np.arange(len(y)), weight))
    y = make_target(0.1 * y["time"][rows], y["event"][rows])
    found = metric(y, 0.1 * prediction[rows], t0=0.1, censoring=censoring, X=50 * X[rows] + 2000)
    assert found == pytest.approx(expected * (0.1 if metric is pinball_loss else 1))


@pytest.mark.parametrize("metric", METRICS)
def test_a_fold_without_survivors_is_nan_with_a_warning(metric):
    with pytest.warns(UserWarning, match="The score is nan"):
        assert np.isnan(metric([1.0, 2.0], [1.0, 1.0], t0=5))


@pytest.mark.parametrize("metric", [d2_pinball_score, concordance_index])
@pytest.mark.parametrize("event", [[0, 0, 0], [0, 0, 1]])
def test_a_fold_with_too_few_events_is_nan_with_a_warning(metric, event):
    with pytest.warns(UserWarning, match="too few events"):
        assert np.isnan(metric(make_target([1, 2, 3], event), [1.0, 2.0, 3.0]))


@pytest.mark.parametrize(
    ("prediction", "keywords", "message"),
    [
        ([1.0, np.nan, 2.0], {}, "missing .* in 1 row"),
        ([-1.0, 0.0, 2.0], {}, "not risk scores"),
        ([1.0, 2.0], {}, "different lengths"),
        (["a", "b", "c"], {}, "must hold numbers"),
        (make_target([1, 2, 3]), {}, "order of the arguments"),
        (1.0, {"censoring": "cox"}, "pass X"),
        (1.0, {"censoring": ["site"], "X": np.eye(3)}, "no column 'site'"),
        (1.0, {"quantile": 50}, "pass 0.5"),
    ],
)
def test_bad_input(prediction, keywords, message):
    with pytest.raises(ValueError, match=message):
        pinball_loss([1.0, 2.0, 3.0], prediction, **keywords)


def test_calibration_without_censoring_is_wilson_s_interval():
    result = quantile_calibration(np.arange(1.0, 41), 10.0, quantile=0.25)
    assert result.observed == 0.25
    assert_allclose(result.confidence_interval, binomtest(10, 40).proportion_ci(method="wilson"))
    assert len(result.to_frame()) == 1


def test_calibration_of_a_constant_is_kaplan_meier_with_greenwood_s_variance():
    _, y = make_regression(200, censoring=0.4, random_state=0, return_X_y=True)
    time = np.sort(y["time"][y["event"] & (y["time"] <= 3)])
    at_risk = (y["time"] >= time[:, None]).sum(axis=1)
    survival = np.prod(1 - 1 / at_risk)
    size = (1 - survival) / survival / np.sum(1 / at_risk / (at_risk - 1))
    result = quantile_calibration(y, 3.0)
    assert result.observed == pytest.approx(1 - survival)
    for end in result.confidence_interval:
        assert (end - result.observed) ** 2 / (end * (1 - end) / size) == pytest.approx(3.841459)


def test_calibration_shows_a_model_that_spreads_too_much():
    study = make_competing_risks(20_000, quantile=0.3, follow_up=5.0, random_state=0)
    truth = study.true_quantile
    with pytest.warns(ExtrapolationWarning, match="cannot be checked"):
        good, bad = (
            quantile_calibration(study.target, prediction, quantile=0.3, confidence_level=0.999)
            for prediction in (truth, truth**2 / np.median(truth))
        )
    assert good.n_unchecked == (truth > 5).sum() == 20_000 - good.to_frame()["n"].sum()
    assert good.to_frame().eval("lower < 0.3 < upper").all()
    assert bad.to_frame()["upper"].iloc[0] < 0.3 < bad.to_frame()["lower"].iloc[-1]
    ax = bad.plot(ax=good.plot(ax=Figure().subplots(), label="good"), label="bad")
    assert ax.get_legend_handles_labels()[1] == ["Perfect calibration", "good", "bad"]
    assert_allclose(ax.containers[1][0].get_ydata().astype(float), bad.to_frame()["observed"])
    with pytest.raises(NotIdentifiedError, match="Every prediction"):
        quantile_calibration(study.target, np.inf)


def test_scorers_find_the_question_inside_pipelines_and_searches():
    X, y = make_competing_risks(300, incidence=0.6, random_state=0, return_X_y=True)
    X = X.assign(note=[None, "seen"] * 150, x1=X["x1"].mask(X.index < 5))
    estimand = {"t0": 1.0, "quantile": 0.1, "cause": 2}
    columns = make_column_transformer((SimpleImputer(), ["x0", "x1"]))
    pipeline = make_pipeline(columns, FineGrayQRL(**estimand))
    search = GridSearchCV(pipeline, {"finegrayqrl__censoring": ["km"]}, cv=2).fit(X, y)
    prediction = search.predict(X)
    assert d2_pinball_scorer(search, X, y) == search.score(X, y)
    assert neg_pinball_loss_scorer(search, X, y) == -pinball_loss(y, prediction, **estimand)
    assert concordance_scorer(search, X, y) == concordance_index(y, prediction, t0=1, cause=2)
    stratified = pickle.loads(pickle.dumps(make_scorer(censoring=["x0"])))
    assert stratified(search, X, y) == d2_pinball_score(
        y, prediction, **estimand, censoring=[0], X=X[["x0"]].to_numpy()
    )


def test_scorers_take_routed_weights():
    X, y = make_regression(120, random_state=0, return_X_y=True)
    weight = np.random.default_rng(0).integers(1, 4, 120)
    with sklearn.config_context(enable_metadata_routing=True):
        model = CoxQRL().set_fit_request(sample_weight=True)
        params = {"sample_weight": weight}
        found = cross_val_score(model, X, y, scoring=d2_pinball_scorer, params=params, cv=2)
    expected = [
        model.fit(X.iloc[a], y[a], weight[a]).score(X.iloc[b], y[b], weight[b])
        for a, b in KFold(2).split(X)
    ]
    assert_allclose(found, expected)


def test_scorers_refuse_what_they_cannot_score():
    with pytest.raises(ValueError, match="SimpleImputer has no t0"):
        d2_pinball_scorer(SimpleImputer(), pd.DataFrame(), [1.0])
    with pytest.raises(ValueError, match="metric must be"):
        make_scorer(quantile_calibration)
