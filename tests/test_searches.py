"""No fold decides a search by turning its means to nan, and weights and groups arrive."""

import numpy as np
import pytest
import sklearn
from estimators import build, for_each, is_regression, study
from helpers import messages, said_by
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import qrlearn as q
from qrlearn.diagnostics import goodness_of_fit
from qrlearn.metrics import concordance_scorer, d2_pinball_scorer, neg_pinball_loss_scorer
from qrlearn.model_selection import compare_models

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = study(q.CoxQRL)
SCORERS = {"d2": d2_pinball_scorer, "loss": neg_pinball_loss_scorer, "c": concordance_scorer}
WEIGHT = 1 + np.arange(120) % 4


@for_each()
def test_rows_without_events_or_survivors_or_weight_get_a_finite_score(cls):
    data = study(cls)
    model = build(cls).fit(data.X, data.y)
    for rows, weight in [
        (data.take(data.event == 0), None),
        (data.take(data.time < 0.5), None),
        (data, np.zeros(120)),
    ]:
        with pytest.warns(UserWarning, match="finite stand-in"):
            score = model.score(rows.X, rows.y, weight)
        assert -1 <= score <= 0
        found = [scorer(model, rows.X, rows.y, weight) for scorer in SCORERS.values()]
        assert found[0] == pytest.approx(score) or cls is q.MeanResidualRegression  # its own is R²
        assert np.isfinite(found[:2]).all() and found[2] == 0.5


def test_rows_without_events_still_tell_against_short_predictions():
    y = q.make_target([8, 8, 8], [0, 0, 0])
    scores = [q.KaplanMeierQRL().fit(None, [time]).score(None, y) for time in (2, 6, 9)]
    assert scores == [-6 / 8, -2 / 8, 0]


@for_each(is_regression)
def test_a_level_that_the_training_rows_lack_scores_as_the_commonest(cls):
    data = study(cls)
    X = data.X.assign(site=np.where(np.arange(120) % 3, "b", "a"))
    model = make_pipeline(FunctionTransformer(), build(cls)).fit(X, data.y)
    new, usual = (X.assign(site=np.r_[[level] * 7, X["site"][7:]]) for level in "cb")
    for score in (model.score, lambda *rows: d2_pinball_scorer(model, *rows)):
        with pytest.warns(UserWarning, match="'c', unseen at fit, in 7 rows.*'b'"):
            assert score(new, data.y) == score(usual, data.y)
    with pytest.raises(ValueError, match="unseen at fit"):
        model.predict(new)


def test_a_search_over_poor_folds_ignores_the_order_of_its_candidates():
    X = DATA.X.assign(site=np.where(np.arange(120) > 117, "rare", "usual"))
    y = q.make_target(DATA.time, DATA.event * (np.arange(120) >= 30))
    grid = ["exponential", "lognormal", "weibull"]
    searches = [
        GridSearchCV(q.ParametricQRL(), {"distribution": g}, scoring=SCORERS, refit="d2", cv=4)
        for g in (grid, grid[::-1])
    ]
    first, second = (search.fit(X, y) for search in searches)
    assert first.best_params_ == second.best_params_
    assert all(np.isfinite(first.cv_results_[f"mean_test_{name}"]).all() for name in SCORERS)
    table = compare_models({"w": q.ParametricQRL()}, X, y, cv=KFold(4))
    assert table.fold_scores["w"].isna().tolist() == [True, False, False, False]


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("scoring", [None, SCORERS])
def test_weights_reach_a_search_s_fits_and_scores(routing, scoring):
    if not routing and sklearn.__version__.startswith("1.6."):
        pytest.skip("without routing, scikit-learn 1.6 gives a search's scorers no weights")
    train, test = np.arange(60), np.arange(60, 120)
    search = GridSearchCV(q.ParametricQRL(), {}, scoring=scoring, refit=False, cv=[(train, test)])
    with config_context(enable_metadata_routing=routing):
        results = search.fit(DATA.X, DATA.y, sample_weight=WEIGHT).cv_results_
    seen, new = (DATA.take(np.repeat(rows, WEIGHT[rows])) for rows in (train, test))
    model = q.ParametricQRL().fit(seen.X, seen.y)
    for name, scorer in (scoring or {"score": d2_pinball_scorer}).items():
        assert results[f"mean_test_{name}"][0] == pytest.approx(scorer(model, new.X, new.y))


class Recording(q.CoxQRL):
    """Notes the times and the weights of its fits and scores."""

    calls = []  # noqa: RUF012

    def fit(self, X, y, sample_weight=None):
        self.calls.append((y["time"], sample_weight))
        return super().fit(X, y, sample_weight)

    def score(self, X, y, sample_weight=None):
        self.calls.append((y["time"], sample_weight))
        return super().score(X, y, sample_weight)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("outside", [False, True])
def test_weights_and_groups_reach_an_inner_search(routing, outside):
    inner = Recording() if outside else make_pipeline(StandardScaler(), Recording())
    search = GridSearchCV(inner, {}, cv=GroupKFold(2))
    model, groups = make_pipeline(StandardScaler(), search) if outside else search, WEIGHT
    Recording.calls.clear()
    with config_context(enable_metadata_routing=routing):
        options = {"cv": GroupKFold(2), "sample_weight": WEIGHT, "groups": groups}
        compare_models({"search": model, "plain": q.CoxQRL()}, DATA.X, DATA.y, **options)
    assert [len(set(weight)) for _, weight in Recording.calls] == [1, 1, 1, 1, 2] * 2
    weight_of = dict(zip(DATA.time, WEIGHT, strict=True))
    assert all([weight_of[t] for t in time] == list(weight) for time, weight in Recording.calls)


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_pipelines_of_checks_and_paths(routing):
    model = q.InverseWeightedQRL(quantile=0.3)
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=True)
    pipeline, rows = make_pipeline(scaler, model), DATA.take(np.repeat(np.arange(120), WEIGHT))
    with config_context(enable_metadata_routing=routing):
        check = goodness_of_fit(pipeline, DATA.X, DATA.y, sample_weight=WEIGHT)
        path = q.residual_life_path(pipeline, DATA.X, DATA.y, t0=[0], sample_weight=WEIGHT)
    assert check.statistic == pytest.approx(goodness_of_fit(model, rows.X, rows.y).statistic)
    assert_allclose(path.estimators[0].coef_, pipeline.fit(rows.X, rows.y)[-1].coef_, rtol=1e-5)


def test_weights_reach_the_user_s_own_scorers_in_an_inner_search():
    totals = []

    def metric(y_true, y_pred, sample_weight=None):
        totals.append(sample_weight.sum())
        return 0.0

    def scorer(model, X, y, sample_weight=None):
        return metric(y, None, sample_weight)

    scoring = {"own": scorer, "made": make_scorer(metric), "deaf": lambda model, X, y: 0.0}
    search = GridSearchCV(q.CoxQRL(), {}, scoring=scoring, refit="own", cv=2)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        compare_models({"search": search}, DATA.X, DATA.y, cv=2, sample_weight=WEIGHT)
    assert sum(totals) == 2 * WEIGHT.sum()
    assert search.scoring is scoring and scoring["own"] is scorer


def test_facts_about_the_data_are_said_once_with_the_study_s_counts():
    time = np.where(np.arange(120) < 5, 0, DATA.time)
    y = q.make_target(time, DATA.event, entry=np.where(np.arange(120) > 112, time / 2, 0))
    X = DATA.X.assign(site=np.where(np.arange(120) % 2, "A", "a"))
    models = {"cox": q.CoxQRL(quantile=0.2), "weibull": q.ParametricQRL(quantile=0.2)}
    starts = ["Left out 5 rows", "7 rows entered", "'cox', 'weibull', in 3 folds: Column 'site'"]
    said = said_by(compare_models, models, X, y, cv=3)
    assert [text[: len(start)] for text, start in zip(said, starts, strict=True)] == starts
    with messages() as said:
        q.compare_paths(q.KaplanMeierQRL(), y, DATA.X["treated"], t0=[0.5, 1])
    assert [text[:15] for text in said if "eft out" in text] == starts[:1]
