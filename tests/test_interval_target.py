"""Interval-censored targets: how they are read, who takes them, and how they are scored."""

import numpy as np
import pandas as pd
import pytest
from estimators import answers, assert_same, build, for_each, needs_entry, study
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.validation._inspections import inspected
from qrlearn import (
    CoxQRL,
    MeanResidualLife,
    ParametricQRL,
    TurnbullQRL,
    compare_groups,
    compare_paths,
    compare_times,
    make_interval_target,
    make_target,
    residual_life_path,
    residual_life_table,
)
from qrlearn.datasets import load_cracks
from qrlearn.metrics import d2_pinball_score, log_likelihood_scorer
from qrlearn.model_selection import EventStratifiedKFold, compare_models

pytestmark = pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")

ROWS = [(0.0, 2.0), (2.0, 4.0), (3.0, 3.0), (5.0, np.inf)]
RNG = np.random.default_rng(0)
X = pd.DataFrame({"treated": RNG.integers(2, size=300)})
Y = make_interval_target(
    *inspected(4 * np.exp(0.6 * X["treated"].to_numpy()) * RNG.weibull(2, 300), "periodic", RNG)
)


@pytest.mark.parametrize("left", [0, None, np.nan, pd.NA, -np.inf])
@pytest.mark.parametrize("right", [None, np.nan, np.inf])
def test_open_ends(left, right):
    assert make_interval_target([left, 2, 3, 5], [2, 4, 3, right]).tolist() == ROWS


def test_timedeltas_and_columns_that_are_all_missing():
    lower, upper = (pd.to_timedelta(c, unit="D") for c in ([None, 14, 21, 35], [14, 28, 21, None]))
    assert make_interval_target(lower, upper, unit="weeks").tolist() == ROWS
    assert make_interval_target([1, 2], [None, None]).tolist() == [(1, np.inf), (2, np.inf)]
    assert make_interval_target([pd.NaT] * 2, [1, 2]).tolist() == [(0, 1), (0, 2)]


def test_an_event_before_the_first_inspection_comes_after_entry():
    assert make_interval_target([0, None], [4, 5], entry=[1, 2]).tolist() == [(1, 4, 1), (2, 5, 2)]


@pytest.mark.parametrize(
    ("lower", "upper", "options", "message"),
    [
        ([3, 1], [2, 2], {}, "lower is after upper in 1 row"),
        ([None, 1], [np.inf, 2], {}, "both missing in 1 row"),
        ([-1, 1], [2, 2], {}, "lower is negative"),
        ([np.inf, 1], [np.inf, 2], {}, "lower is missing .* or infinite"),
        ([1], [2, 3], {}, "different lengths"),
        ([1, 2], [True, False], {}, "booleans.*make_target"),
        (["1", "soon"], [2, 3], {}, "numeric.*'soon'"),
        (pd.to_datetime(["2020-01-01"]), [2], {}, "dates.*make_interval_target"),
        (pd.to_timedelta([1], unit="D"), [2], {}, "make_interval_target needs unit="),
        ([1, 0], [3, 3], {"entry": [2, 2]}, "entry is after a bound in 1 row"),
        ([1, 1], [3, 3], {"cluster": ["a", None]}, "cluster is missing"),
    ],
)
def test_bad_bounds_are_named(lower, upper, options, message):
    with pytest.raises(ValueError, match=message):
        make_interval_target(lower, upper, **options)


def test_bounds_in_another_order_get_a_warning():
    with pytest.warns(UserWarning, match="same index labels in another order"):
        make_interval_target(pd.Series([1, 2], [0, 1]), pd.Series([3, 4], [1, 0]))


@for_each()
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_exact_and_right_censored_bounds_are_an_ordinary_target(cls):
    data = study(cls)
    failed = data.event > 0
    bounds = make_interval_target(data.time, np.where(failed, data.time, np.inf), entry=data.entry)
    plain = make_target(data.time, failed, entry=data.entry)
    one, other = (build(cls).fit(data.X, y) for y in (bounds, plain))
    assert_same(one.predict(data.X), other.predict(data.X), rtol=1e-12)
    assert_same(one.score(data.X, bounds), other.score(data.X, plain), rtol=1e-12)


@for_each(lambda cls: not cls._takes_intervals)
def test_an_estimator_that_needs_times_names_one_that_does_not(cls):
    data = study(cls)
    lower = data.entry if needs_entry(cls) else data.time / 2
    with pytest.raises(ValueError, match="Fit ParametricQRL, or TurnbullQRL"):
        build(cls).fit(data.X, make_interval_target(lower, data.time, entry=data.entry))


def test_what_needs_times_says_so():
    with pytest.raises(ValueError, match="log_likelihood_scorer"):
        d2_pinball_score(Y, np.ones(len(Y)))
    y = make_target(Y["lower"] + 1)
    with pytest.raises(ValueError, match="CoxQRL has no likelihood"):
        log_likelihood_scorer(CoxQRL().fit(X, y), X, y)


def test_a_data_frame_of_bounds_is_a_target():
    fits = (ParametricQRL().fit(X, y) for y in (Y, pd.DataFrame(Y)))
    assert_same(*(answers(model, X) for model in fits))


@pytest.mark.parametrize("y", [Y, make_target(Y["lower"] + 1, Y["upper"] < 6)], ids=["in", "at"])
def test_the_scorer_is_the_mean_log_likelihood(y):
    weight = np.arange(len(y)) % 3
    model = make_pipeline(StandardScaler(), ParametricQRL())
    model.fit(X, y, parametricqrl__sample_weight=weight)
    assert_allclose(log_likelihood_scorer(model, X, y, weight), model[-1].log_likelihood_ / 300)


def test_a_fold_without_an_interval_is_scored_like_the_others():
    model, alive = ParametricQRL().fit(X, Y), np.isinf(Y["upper"])
    assert model.score(X[alive], Y[alive]) == log_likelihood_scorer(model, X[alive], Y[alive])


def test_searches_and_comparisons_find_the_true_model():
    cv, grid = EventStratifiedKFold(), {"distribution": ["exponential", "weibull"]}
    search = GridSearchCV(ParametricQRL(), grid, cv=cv).fit(X, Y)
    assert search.best_params_ == {"distribution": "weibull"}
    scores = cross_val_score(ParametricQRL(), X, Y, cv=cv, scoring=log_likelihood_scorer)
    table = compare_models({"null": TurnbullQRL(), "Weibull": ParametricQRL()}, X, Y)
    assert table.index.tolist() == ["Weibull", "null"]
    assert np.isfinite(table["score"]).all()
    assert_allclose([search.best_score_, table["score"].iloc[0]], scores.mean())


@pytest.mark.parametrize("cls", [TurnbullQRL, ParametricQRL])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_analyses_take_intervals(cls):
    result = compare_groups(cls(), Y, X["treated"])
    assert 1 < result.confidence_interval[0] < np.exp(0.6) < result.confidence_interval[1]
    assert compare_paths(cls(), Y, X["treated"], t0=[0, 1]).to_frame()["estimate"].iloc[0] == (
        pytest.approx(result.estimate)
    )
    alone = [cls(t0=t0).fit(None, Y).predict(None)[0] for t0 in (0, 3)]
    assert_allclose(residual_life_path(cls(), None, Y, t0=[0, 3]).predict(None).ravel(), alone)
    assert_allclose(residual_life_table(cls(), Y, t0=[0, 3])["estimate"], alone)
    assert compare_times(cls(), Y, t0=[0, 3]).pvalue < 0.05


def test_cracks():
    cohort = load_cracks()
    assert (len(cohort.target), np.isfinite(cohort.target["upper"]).sum()) == (167, 94)
    assert "licence" in cohort.DESCR
    model = ParametricQRL().fit(*load_cracks(return_X_y=True))
    assert_allclose(model.predict(None) * 365.25, 1704.710150, rtol=1e-8)  # R's survreg
    assert_allclose(model.log_likelihood_, -309.631180884, rtol=1e-10)
    turnbull = TurnbullQRL().fit(None, cohort.target)
    assert_allclose(turnbull.masses_["mass"], cohort.frame["fail"] / 167)
    assert_allclose(np.multiply(turnbull.bounds_, 365.25), [1592, 1932])
    with pytest.warns(UserWarning, match="too far apart to fix the mean"):
        MeanResidualLife(horizon=5.0).fit(None, cohort.target)
