"""The splitter, the comparison of models, and scikit-learn's own tools."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.inspection import PartialDependenceDisplay, permutation_importance
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qrlearn import (
    AalenJohansenQRL,
    CompetingRisksQRL,
    CoxQRL,
    FineGrayQRL,
    InverseWeightedQRL,
    KaplanMeierQRL,
    ParametricQRL,
    make_target,
)
from qrlearn.datasets import make_competing_risks, make_regression
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.metrics import concordance_scorer
from qrlearn.model_selection import EventStratifiedKFold, compare_models

X, y = make_regression(300, coef=[0.5, -0.4, 0.0], random_state=0, return_X_y=True)
MODELS = {"null": KaplanMeierQRL(), "Cox": make_pipeline(StandardScaler(), CoxQRL())}


@pytest.mark.parametrize("options", [{}, {"shuffle": True, "random_state": 0}])
def test_folds_share_each_cause_beyond_every_t0(options):
    _, target = make_competing_risks(203, random_state=0, return_X_y=True)
    folds = list(EventStratifiedKFold(4, **options).split(None, target))
    assert_array_equal(np.sort(np.concatenate([test for _, test in folds])), np.arange(203))
    assert np.ptp([len(test) for _, test in folds]) <= 1
    assert all(
        len(np.union1d(train, test)) == len(train) + len(test) == 203 for train, test in folds
    )
    for t0 in (0, 1, 3):
        for kind in (0, 1, 2):
            counted = (target["event"] == kind) & (target["time"] > t0)
            assert np.ptp([counted[test].sum() for _, test in folds]) <= 1


def test_shuffling_follows_the_seed():
    def first(seed):
        return next(EventStratifiedKFold(shuffle=True, random_state=seed).split(X, y))[1].tolist()

    assert first(0) == first(0) != first(1)
    splitter = EventStratifiedKFold(shuffle=True, n_repeats=2, random_state=0)
    assert len({tuple(test) for _, test in splitter.split(X, y)}) == splitter.get_n_splits() == 10


def test_the_splitter_s_complaints():
    with pytest.warns(UserWarning, match="has 2 events"):
        list(EventStratifiedKFold(3).split(None, make_target([1, 2, 3, 4], [1, 0, 1, 0])))
    with pytest.raises(ValueError, match="more than the 2 rows"):
        list(EventStratifiedKFold(3).split(None, [1.0, 2.0]))
    with pytest.raises(ValueError, match="unless shuffle=True"):
        EventStratifiedKFold(random_state=0)


def test_the_table_is_the_corrected_paired_t_test():
    table = compare_models(MODELS, X, y)
    cox, null = (cross_val_score(MODELS[n], X, y, cv=EventStratifiedKFold()) for n in table.index)
    assert table.index.tolist() == ["Cox", "null"]
    assert_allclose(table.fold_scores[["Cox", "null"]].T, [cox, null], atol=1e-12)
    difference, error = (null - cox).mean(), (null - cox).std(ddof=1) * np.sqrt(1 / 5 + 1 / 4)
    row = table.loc["null"]
    assert_allclose(row[["score", "difference", "std_error"]], [null.mean(), difference, error])
    assert_allclose(row[["lower", "upper"]], stats.t.interval(0.95, 4, difference, error))
    assert_allclose(row["pvalue"], 2 * stats.t.cdf(difference / error, 4))
    assert table.loc["Cox", ["difference", "lower", "upper", "pvalue"]].tolist() == [0, 0, 0, 1]
    assert repr(table).splitlines()[4].split() == [
        "Cox",
        f"{cox.mean():.4f}",
        f"{cox.std(ddof=1):.4f}",
    ]
    ax = pickle.loads(pickle.dumps(table)).plot(ax=Figure().subplots())
    assert ax.get_yticklabels()[0].get_text() == f"Cox ({cox.mean():.3f})"
    assert_allclose(ax.lines[-1].get_xdata(), [0, difference])


def test_workers_and_containers_do_not_change_the_table():
    expected = compare_models(MODELS, X, y, cv=3).to_frame()
    pd.testing.assert_frame_equal(compare_models(MODELS, X, y, cv=3, n_jobs=2).to_frame(), expected)
    models = [("null", KaplanMeierQRL()), ("Cox", CoxQRL())]
    for other in (X.to_numpy().tolist(), sparse.coo_matrix(X), pl.DataFrame(X.to_dict("list"))):
        table = compare_models(models, other, {"time": y["time"], "event": y["event"]}, cv=3)
        assert_allclose(table, expected, atol=1e-9)
    assert len(compare_models({"km": KaplanMeierQRL(), "w": ParametricQRL()}, None, y, cv=3)) == 2


def test_weights_equal_repeats_and_groups_reach_the_splitter():
    weight, groups = np.random.default_rng(0).integers(1, 3, 300), np.arange(300) % 3
    options = {"cv": GroupKFold(3), "scoring": "neg_pinball_loss", "censoring": ["x0"]}
    table = compare_models(MODELS, X, y, sample_weight=weight, groups=groups, **options)
    rows = np.repeat(np.arange(300), weight)
    repeated = compare_models(MODELS, X.iloc[rows], y[rows], groups=groups[rows], **options)
    assert_allclose(table["score"], repeated["score"])


@pytest.mark.parametrize(
    ("other", "option"),
    [
        (CoxQRL(t0=1), "t0"),
        (make_pipeline(StandardScaler(), CoxQRL(quantile=0.25)), "quantile"),
        (FineGrayQRL(cause=2), "cause"),
        (GridSearchCV(CoxQRL(), {"t0": [0.5]}, cv=2), "t0"),
    ],
)
def test_different_questions_are_not_ranked(other, option):
    with pytest.raises(ValueError, match=f"differ in {option}"):
        compare_models({"a": CoxQRL(), "b": other}, X, y, cv=2)


@pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")
def test_a_model_that_fails_comes_last_and_stops_nothing():
    short = make_target(np.minimum(y["time"], 2), y["event"] & (y["time"] < 2))
    models = {"weighted": InverseWeightedQRL(quantile=0.95), "Cox": CoxQRL(quantile=0.95)}
    with pytest.warns(UserWarning, match="'weighted', in 3 folds: It cannot be fitted"):
        table = compare_models(models, X, short, cv=3, scoring=concordance_scorer)
    assert table["failed"].to_dict() == {"Cox": 0, "weighted": 3}
    assert table.plot(ax=Figure().subplots()).get_yticklabels()[1].get_text() == "weighted (failed)"
    with pytest.warns(UserWarning), pytest.raises(NotIdentifiedError, match="No model"):
        compare_models({"late": CoxQRL(t0=99)}, X, y)


def test_a_fold_without_survivors_is_left_out():
    order = np.argsort(y["time"])
    models = {name: kind(t0=y["time"][order[61]]) for name, kind in [("Cox", CoxQRL)]}
    with pytest.warns(UserWarning) as caught:
        table = compare_models(models, X.iloc[order], y[order], cv=KFold(5))
    assert any("Left out 1 fold" in str(warning.message) for warning in caught)
    assert table.loc["Cox", "score"] == pytest.approx(table.fold_scores["Cox"][1:].mean())


@pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize(
    ("truth", "best"), [("log_linear", "weighted"), ("fine_gray", "Fine-Gray")]
)
def test_the_true_competing_risks_model_wins_under_heavy_censoring(truth, best):
    coef = {"log_linear": (0.5, -0.5), "fine_gray": (1.0, -1.0)}[truth]
    data = make_competing_risks(
        30_000, model=truth, coef=coef, incidence=0.4, quantile=0.3, censoring=0.5, random_state=0
    )
    models = {
        "null": AalenJohansenQRL(quantile=0.3),
        "weighted": CompetingRisksQRL(quantile=0.3),
        "Fine-Gray": FineGrayQRL(quantile=0.3),
    }
    assert compare_models(models, data.data, data.target, cv=2).index[0] == best


@pytest.mark.parametrize("family", ["weibull", "lognormal", "gompertz"])
def test_a_search_finds_the_family_that_made_the_data(family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 1))
    baseline = {
        "weibull": rng.weibull(1.5, len(x)),
        "lognormal": rng.lognormal(-0.4, 0.7, len(x)),
        "gompertz": np.log1p(3 * rng.exponential(size=len(x))) / 1.5,
    }[family]
    lifetime, end = baseline * np.exp(0.5 * x[:, 0]), rng.uniform(0, 4, len(x))
    grid = {"distribution": ["exponential", "weibull", "lognormal", "gompertz"]}
    search = GridSearchCV(ParametricQRL(t0=1.0), grid, cv=EventStratifiedKFold(2), refit=False)
    search.fit(x, make_target(np.minimum(lifetime, end), lifetime <= end))
    assert search.best_params_ == {"distribution": family}


@pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("model", [CoxQRL(quantile=0.25), InverseWeightedQRL(quantile=0.25)])
def test_scikit_learn_s_inspection_tools(model):
    X, y = make_regression(3000, coef=[0.5, -0.4, 0.0], random_state=0, return_X_y=True)
    model.fit(X, y)
    importance = permutation_importance(model, X, y, random_state=0).importances_mean
    assert importance[1] > importance[0] > 10 * abs(importance[2])
    display = PartialDependenceDisplay.from_estimator(
        model, X, ["x1"], grid_resolution=5, ax=Figure().subplots()
    )
    result = display.pd_results[0]
    expected = [model.predict(X.assign(x1=value)).mean() for value in result.grid_values[0]]
    assert_allclose(result.average[0], expected)
    assert (np.diff(expected) < 0).all()


@pytest.mark.parametrize("t0", [None, [0.0, 0.5]])
def test_a_printed_comparison_names_its_score_and_level(t0):
    X, y = make_regression(100, random_state=0, return_X_y=True)
    table = compare_models({"Cox": CoxQRL()}, X, y, t0=t0, cv=2, confidence_level=0.9)
    assert repr(table).startswith("Cross-validated D²; differences with 90% intervals\n")
