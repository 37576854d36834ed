"""Strata and competing causes in the Cox model. The figures are those of R's survival 3.5-3."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_read, weight_derivative
from numpy.testing import assert_allclose, assert_array_equal

from qrlearn import AalenJohansenQRL, CoxQRL, make_target, residual_life_path
from qrlearn._survival.cause_specific import CauseSpecificHazards
from qrlearn.datasets import load_lung, load_mgus2
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LUNG, MGUS = load_lung(return_X_y=True), load_mgus2(return_X_y=True)


def errors(model):
    return np.diff(model.confidence_interval()).ravel() / 2 / 1.959963985


def two_causes(time, event, **keywords):
    return make_target(time, event, censored=0, causes=[1, 2], **keywords)


@pytest.mark.parametrize("options", [{"strata": "sex"}, {"strata": [1], "formula": "age"}])
def test_strata_agree_with_r(options):
    model = CoxQRL(**options).fit(*LUNG)
    assert list(model.params_.index) == ["age"]
    found = [*model.coef_, *errors(model), model.log_likelihood_]
    assert_allclose(found, [1.621465186e-02, 9.186854601e-03, -641.8458963], rtol=1e-7)
    rows = pd.DataFrame({"age": [50, 70], "sex": [1, 2]})
    curves = [[0.6899394521, 0.2645301166], [0.8091124310, 0.3273404128]]
    assert_allclose(model.predict_survival_function(rows, [0.5, 1.5]), curves, rtol=1e-7)
    assert_allclose(model.predict(rows), [0.8377823409, 0.9938398357])
    ends = [[0.6269678303, 1.171800137], [0.8350444901, 1.295003422]]
    assert_allclose(model.predict_confidence_interval(rows), ends)


def test_strata_with_clusters_that_span_them_agree_with_r():
    X, y = LUNG
    y = make_target(y["time"], y["event"], cluster=np.arange(1, len(y) + 1) % 60)
    model = CoxQRL(strata="sex").fit(X, y)
    assert_allclose(model._inference("wald").standard_errors(model._parameters), 0.00935009044)


def test_each_stratum_stops_at_its_own_follow_up():
    X = pd.DataFrame({"site": list("aaaabbbb"), "x": [0, 1, 1, 0, 1, 0, 0, 1]})
    y = make_target([1, 2, 3, 4, 5, 6, 7, 9], [1, 0, 0, 0, 1, 1, 1, 1])
    model = CoxQRL(strata="site").fit(X, y)
    with pytest.warns(ExtrapolationWarning, match="never reaches"):
        assert_array_equal(np.isinf(model.predict(X[3:5], quantile=0.6)), [True, False])
    assert model.predict_confidence_interval(X[3:4], quantile=0.6)[0, 0] <= 4


def test_what_strata_cannot_do_is_named():
    X, y = LUNG
    with pytest.warns(UserWarning, match="aliased: 'tenth'"):
        model = CoxQRL(strata="sex").fit(X.assign(tenth=X["sex"] / 10 - 0.14), y)
    assert_allclose(model.coef_, [1.621465186e-02, 0])
    model = CoxQRL(strata="sex").fit(X, y)
    with pytest.raises(NotIdentifiedError, match=r"sex=3.*unseen at fit"):
        model.predict(X.assign(sex=3))
    with pytest.warns(UserWarning, match="stands in"):
        assert model.score(X.assign(sex=3), y) == model.score(X.assign(sex=1), y)
    with pytest.raises(ValueError, match="no column 'site'"):
        CoxQRL(strata="site").fit(X, y)
    with pytest.raises(NotIdentifiedError, match="a stratum of its own"):
        CoxQRL(strata="id").fit(X.assign(id=np.arange(len(X))), y)


def untied(**keywords):
    """R's model of several states takes Breslow's rule for ties, where one cause takes Efron's."""
    X, y = MGUS
    return X, two_causes(y["time"] + np.arange(1, len(y) + 1) / 1e5, y["event"], **keywords)


def test_causes_agree_with_r():
    assert_allclose(CoxQRL(cause=2).fit(*MGUS).coef_, [0.06482366356, 0.39322586373])
    model = CoxQRL(cause=1, quantile=0.05).fit(*untied())
    assert list(model.params_.index) == ["age", "male", "cause2:age", "cause2:male"]
    assert_allclose(model.params_, [0.01334565631, -0.0231631639, 0.06499728788, 0.39237438392])
    assert_allclose(errors(model), [0.008271005, 0.188453281, 0.003623351, 0.069692353], 1e-6)
    assert_allclose(model.log_likelihood_, -6150.216033)
    rows = pd.DataFrame({"age": [60, 80], "male": [0, 1]})
    free = [[0.8455445755, 0.3769421071], [0.4671164348, 0.0128103966]]
    first = [[0.03313095438, 0.14349912807], [0.03143559906, 0.06277596509]]
    assert_allclose(model.predict_survival_function(rows, [5, 20]), free, rtol=1e-6)
    assert_allclose(model.predict_cumulative_incidence(rows, [5, 20]), first, rtol=1e-6)
    second = CoxQRL(cause=2).fit(*untied()).predict_cumulative_incidence(rows, [5, 20])
    assert_allclose(second, 1 - np.add(free, first), rtol=1e-6)


def test_causes_with_clusters_agree_with_r():
    model = CoxQRL(cause=1).fit(*untied(cluster=np.arange(1, len(MGUS[1]) + 1) % 300))
    expected = [0.007017795937, 0.177727831522, 0.003796838999, 0.070345558923]
    assert_allclose(np.sqrt(np.diag(model.covariance_)), expected, rtol=1e-6)


def test_a_quantile_of_a_cause_is_where_its_incidence_first_reaches_it():
    X, ages = MGUS[0][:40], np.linspace(0, 8, 40)
    model = CoxQRL(cause=2, strata="male").fit(*MGUS)
    for row, (age, time) in enumerate(zip(ages, model.predict(X, ages, 0.3), strict=True)):
        before, at = model.predict_cumulative_incidence(X[row:][:1], [time - 1e-6, time], age)[0]
        assert before < 0.3 <= at


def test_strata_alone_give_each_groups_own_incidence():
    X, y = MGUS
    model = CoxQRL(cause=2, t0=2, strata="male").fit(X[["male"]], y)
    alone = AalenJohansenQRL(cause=2, t0=2).fit(None, y[X["male"] == 1])
    man, times = pd.DataFrame({"male": [1]}), [1, 5, 10]
    expected = alone.predict_cumulative_incidence(None, times)
    assert_allclose(model.predict_cumulative_incidence(man, times), expected, atol=2e-3)
    ends = alone.predict_confidence_interval(None)
    assert_allclose(model.predict_confidence_interval(man), ends, rtol=0.03)


@pytest.mark.parametrize("strata", [None, "group"])
@pytest.mark.parametrize("cause", [None, 1])
def test_the_influence_on_a_curve_is_its_derivative_by_the_weights(cause, strata):
    rng, n_rows = np.random.default_rng(0), 36
    X = pd.DataFrame({"x": rng.normal(size=n_rows), "group": np.arange(n_rows) % 2})
    time, event = rng.integers(2, 12, n_rows), rng.choice(3, n_rows, p=[0.2, 0.5, 0.3])
    rest = {"entry": rng.integers(2, size=n_rows) * time // 2, "cluster": np.arange(n_rows) // 3}
    y = two_causes(time, event, **rest) if cause else make_target(time, event > 0, **rest)
    weight = as_read(rng.uniform(0.5, 2, n_rows))
    model = CoxQRL(t0=2, quantile=0.3, cause=cause, strata=strata).fit(X, y, weight)
    asked, curves = model._predictions(X[:2].to_numpy(float)), model._curves
    stop = (2 + asked.on(curves))[:, None]

    def log_hazard(weight):
        return np.log(curves.reweighted(weight).hazard(asked.X, asked.start, stop)[:, 0])

    expected = weight_derivative(log_hazard, curves.sample.weight, 1e-4)
    assert_allclose(-model._influence(asked).values, expected, atol=1e-5)


def test_constant_hazards_give_the_textbook_incidence_also_from_merged_cells():
    times = np.arange(1, 20_001) / 10_000
    baselines, rates = np.tile(np.r_[0, times], (2, 1)), np.array([[[0.5], [1.5]]])
    model = CauseSpecificHazards(times, baselines, np.r_[0, len(times)], 16, 2.0, np.ones(2))
    ahead, start = np.array([[0.3, 1.1, 4.0]]), np.array([0.5])
    incidence = -np.expm1(-2 * ahead) / 4
    assert_allclose(-np.expm1(-model.hazard(rates, start, 0.5 + ahead + 1e-9)), incidence, 1e-7)
    assert_allclose(model.total_hazard(rates, start, 0.5 + ahead + 1e-9), 2 * ahead, 1e-7)
    assert_allclose(model.quantiles(rates, start, incidence), ahead, atol=1e-4)
    assert model.quantiles(rates, start, np.array([0.26])) == np.inf


def test_a_path_has_no_prediction_for_a_stratum_once_its_survivors_are_gone():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": rng.normal(size=200), "site": ["u", "v"] * 100})
    time = np.where(X["site"] == "u", rng.uniform(size=200), rng.exponential(2, size=200))
    model = CoxQRL(strata=["site"], landmark=True)
    path = residual_life_path(model, X, time, t0=[0.0, 1.2])
    frame = path.predict_frame(X[:2]).set_index(["row", "t0"])
    assert frame["identified"].tolist() == [True, False, True, True]
    assert frame.loc[(0, 1.2), ["estimate", "lower", "upper"]].isna().all()
    alone = model.set_params(t0=1.2).fit(X, time)
    expected = np.r_[alone.predict(X[1:2]), alone.predict_confidence_interval(X[1:2])[0]]
    assert_allclose(frame.loc[(1, 1.2), ["estimate", "lower", "upper"]].astype(float), expected)
