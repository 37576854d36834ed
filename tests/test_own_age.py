"""Scores at each row's own age and on start/stop rows, and comparisons of models with clusters."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import said_by
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qrlearn import (
    CoxQRL,
    InverseWeightedQRL,
    KaplanMeierQRL,
    ParametricQRL,
    make_landmarks,
    make_target,
)
from qrlearn.datasets import load_lung, load_pbcseq, load_retinopathy
from qrlearn.metrics import (
    concordance_index,
    d2_pinball_score,
    make_scorer,
    pinball_loss,
    quantile_calibration,
)
from qrlearn.model_selection import EventStratifiedKFold, compare_models

pytestmark = pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")


def calibration(*args, **keywords):
    found = quantile_calibration(*args, **keywords)
    return [found.observed, *found.confidence_interval]


for_each_metric = pytest.mark.parametrize(
    "metric", [pinball_loss, d2_pinball_score, concordance_index, calibration]
)


def halved(X, y):
    """Split each row in the middle, and mix the parts."""
    n_rows, start = len(y), y["entry"] if "entry" in y.dtype.names else np.zeros(len(y))
    cluster = y["cluster"] if "cluster" in y.dtype.names else np.arange(n_rows)
    cut, order = (start + y["time"]) / 2, np.random.default_rng(0).permutation(2 * n_rows)
    time, event = np.r_[cut, y["time"]], np.r_[np.zeros(n_rows, bool), y["event"]]
    split = make_target(time, event, entry=np.r_[start, cut], cluster=np.tile(cluster, 2))
    return pd.concat([X, X]).iloc[order], split[order]


@for_each_metric
@pytest.mark.parametrize("censoring", ["km", "cox", "robust"])
def test_an_own_age_moves_the_clock(metric, censoring):
    X, y = load_lung(return_X_y=True)
    rng = np.random.default_rng(0)
    age, predicted = rng.uniform(0, 0.5, len(y)), rng.uniform(0.3, 1, len(y))
    alive = y["time"] > age
    moved = make_target((y["time"] - age)[alive], y["event"][alive])
    expected = metric(moved, predicted[alive], censoring=censoring, X=X[alive])
    assert_allclose(metric(y, predicted, t0=age, censoring=censoring, X=X), expected)


@for_each_metric
@pytest.mark.parametrize("t0", [0.0, 0.5])
def test_splitting_rows_changes_no_metric(metric, t0):
    X, y = load_lung(return_X_y=True)
    whole = make_target(y["time"], y["event"], cluster=np.arange(len(y)))
    rows, split = halved(X, y)
    expected = metric(whole, X["age"] / 100, t0=t0)
    assert_allclose(metric(split, rows["age"] / 100, t0=t0), expected)
    assert_allclose(metric(split, rows["age"] / 100, t0=np.full(len(split), t0)), expected)


@for_each_metric
def test_start_stop_rows_score_as_landmark_rows(metric):
    data = load_pbcseq()
    visits = data.frame[["id", "bili"]].assign(
        year=data.frame["day"] / 365.25,
        end=data.frame["futime"] / 365.25,
        bad=data.frame.status > 0,
    )
    for t0, at in (("entry", None), (3.0, 3.0)):
        X, y = make_landmarks(visits, id="id", time="year", end="end", event="bad", at=at)
        found = metric(data.target, 5 / data.data["bili"], t0=t0)
        assert_allclose(found, metric(y, 5 / X["bili"]))


def test_a_scorer_predicts_at_entry_through_pipelines_and_searches():
    X, y = load_pbcseq(return_X_y=True)
    X = X.assign(year=y["entry"])  # so that every row is a forecast
    scorer, cox = make_scorer(t0="entry"), CoxQRL(quantile=0.25).fit(X, y)
    expected = d2_pinball_score(y, cox.predict(X, t0=y["entry"]), t0=y["entry"], quantile=0.25)
    pipeline = make_pipeline(StandardScaler(), CoxQRL(quantile=0.25))
    grid, folds = {"coxqrl__landmark": [False]}, EventStratifiedKFold(2)
    search = GridSearchCV(pipeline, grid, scoring=scorer, cv=folds).fit(X, y)
    assert scorer(search, X, y) == pytest.approx(expected)
    later = d2_pinball_score(y, cox.predict(X, t0=2), t0=2, quantile=0.25)
    assert make_scorer(t0=2)(search, *halved(X, y)) == pytest.approx(later)


@pytest.mark.parametrize("censoring", ["km", "robust"])
def test_a_split_where_nothing_changes_adds_no_forecast(censoring):
    X, y = load_pbcseq(return_X_y=True)
    X = X.assign(stage=np.where(X["bili"] > 2, "late", "early"))
    scorer, cox = make_scorer(t0="entry", censoring=censoring), CoxQRL(quantile=0.25).fit(X, y)
    assert scorer(cox, *halved(X, y)) == pytest.approx(scorer(cox, X, y))


def test_ages_that_cannot_be_scored_are_named():
    X, y = load_pbcseq(return_X_y=True)
    with pytest.raises(ValueError, match="InverseWeightedQRL predicts only at the t0 of its fit"):
        make_scorer(t0="entry")(InverseWeightedQRL(quantile=0.25).fit(X, y), X, y)
    with pytest.raises(ValueError, match="y has none"):
        pinball_loss([1.0, 2.0], 1.0, t0="entry")
    with pytest.raises(ValueError, match="'entry' or one number"):
        make_scorer(t0=[1, 2])
    with pytest.raises(ValueError, match="t0 and y_true have different lengths"):
        pinball_loss([1.0, 2.0], 1.0, t0=[0.0])
    late = make_target([3, 4, 5], entry=[0, 0, 2])
    assert "1 row entered after their own t0" in said_by(pinball_loss, late, 1, t0=[1, 1, 1])[0]


@pytest.mark.parametrize("shuffle", [False, True])
def test_folds_hold_whole_clusters_and_a_fair_share_of_events(shuffle):
    X, y = load_retinopathy(return_X_y=True)
    folds = list(EventStratifiedKFold(shuffle=shuffle, random_state=shuffle or None).split(X, y))
    assert_array_equal(np.sort(np.concatenate([test for _, test in folds])), np.arange(len(y)))
    assert not any(np.isin(y["cluster"][test], y["cluster"][train]).any() for train, test in folds)
    assert np.ptp([y["event"][test].sum() for _, test in folds]) <= 2
    with pytest.raises(ValueError, match="5 folds are more than the 3 clusters"):
        said_by(list, EventStratifiedKFold().split(None, y[:6]))


def test_splitting_rows_changes_no_comparison():
    X, y = load_lung(return_X_y=True)
    models = {"null": KaplanMeierQRL(t0=0.2), "Cox": CoxQRL(t0=0.2)}
    rows, split = halved(X, y)
    expected = compare_models(models, X, y, censoring="km")
    assert_allclose(compare_models(models, rows, split, censoring="km"), expected)


class Watchful(CoxQRL):
    """Fails if it is scored on a cluster that it has seen."""

    def fit(self, X, y, sample_weight=None):
        self.seen_ = y["cluster"]
        return super().fit(X, y, sample_weight)

    def score(self, X, y, sample_weight=None):
        assert not np.isin(y["cluster"], self.seen_).any()
        return super().score(X, y, sample_weight)


@pytest.mark.parametrize("cv", [2, GroupKFold(2)])
def test_a_comparison_keeps_clusters_whole_in_inner_searches(cv):
    X, y = load_retinopathy(return_X_y=True)
    order = np.argsort(X["trt"].to_numpy(), kind="stable")  # plain folds would part every pair
    search = GridSearchCV(Watchful(quantile=0.2), {"landmark": [False]}, cv=cv, error_score="raise")
    table = compare_models({"search": search}, X.iloc[order], y[order], cv=cv)
    assert np.isfinite(table["score"]).all()


def test_a_splitter_that_parts_clusters_is_refused():
    X, y = load_retinopathy(return_X_y=True)
    mixed = KFold(3, shuffle=True, random_state=0)
    with pytest.raises(ValueError, match="clusters of y among both"):
        compare_models({"Cox": CoxQRL()}, X, y, cv=mixed)
    with pytest.raises(ValueError, match="An inner search has cv=KFold"):
        compare_models({"Cox": GridSearchCV(CoxQRL(), {}, cv=mixed)}, X, y)


def test_several_times_give_the_comparison_at_each():
    X, y = load_lung(return_X_y=True)

    def models(t0):
        return {
            "null": KaplanMeierQRL(t0=t0),
            "Cox": make_pipeline(StandardScaler(), CoxQRL(t0=t0)),
        }

    table = compare_models(models(9.0), X, y, t0=[0.5, 0.0], cv=3)
    assert table.index.names == ["model", "t0"]
    for t0 in (0.0, 0.5):
        alone = compare_models(models(t0), X, y, cv=3)
        pd.testing.assert_frame_equal(table.xs(t0, level="t0"), alone.to_frame())
        assert_allclose(table.fold_scores.xs(t0, axis=1, level="t0"), alone.fold_scores)
    assert "Cox at t0 = 0.5" in " ".join(t.get_text() for t in table.plot().get_yticklabels())
    with pytest.raises(ValueError, match="each once"):
        compare_models(models(0.0), X, y, t0=[1, 1])


def test_a_scorers_own_time_cannot_be_labelled_as_another():
    X, y = load_lung(return_X_y=True)
    with pytest.raises(ValueError, match="not to both"):
        compare_models({"Cox": CoxQRL()}, X, y, t0=[0.0, 0.5], scoring=make_scorer(t0=1.0))


def test_likelihoods_of_different_rows_are_not_ranked():
    X, y = load_lung(return_X_y=True)
    models = {"whole": ParametricQRL(), "survivors": ParametricQRL(landmark=True)}
    compare = partial(compare_models, models, X, y, cv=2, scoring="log_likelihood")
    assert_allclose(compare()["difference"], 0, atol=1e-8)  # at t0 = 0 all are survivors
    with pytest.raises(ValueError, match="'survivors' is that of the survivors at t0 alone"):
        compare(t0=0.5)
