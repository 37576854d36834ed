"""The booster, against known curves and against linear models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.inspection import partial_dependence, permutation_importance

from qrlearn import AalenJohansenQRL, BoostedQRL, CoxQRL, KaplanMeierQRL, make_target
from qrlearn._data.reading import read_sample
from qrlearn._survival.risk import RiskTable
from qrlearn.ensemble import _hazard, _trees
from qrlearn.ensemble._exposure import Episodes, cut_pieces, thinned_episodes
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.metrics import integrated_pinball_loss

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LEVELS = np.linspace(0.05, 0.95, 10)


def censored(life, rng, follow_up=8.0, **keywords):
    end = rng.uniform(0, follow_up, len(life))
    return make_target(np.minimum(life, end), life <= end, **keywords)


def fit(X, y, weight=None, **options):
    return BoostedQRL(random_state=0, **options).fit(X, y, weight)


@pytest.mark.parametrize("truth", ["interaction", "crossing"])
def test_it_recovers_most_of_what_a_linear_model_misses(truth):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (5000, 4))
    scale = np.exp(1.5 * X[:, 0] * np.sign(X[:, 1])) if truth == "interaction" else np.ones(5000)
    shape = np.where(X[:, 0] > 0, 4.0, 0.7) if truth == "crossing" else np.full(5000, 1.5)
    y = censored(scale * rng.weibull(shape), rng)
    best = (scale[:, None] * (-np.log1p(-LEVELS)) ** (1 / shape[:, None]))[1000:]
    tables = [
        m.fit(X[:1000], y[:1000]).predict(X[1000:], 0, LEVELS)
        for m in (BoostedQRL(random_state=0), CoxQRL())
    ]
    boosted, cox, least = (
        integrated_pinball_loss(y[1000:], p, quantile=LEVELS) for p in (*tables, best)
    )
    assert boosted - least < (cox - least) / 2


def test_without_information_it_is_kaplan_meier_on_tied_times_with_late_entry():
    rng = np.random.default_rng(0)
    time = rng.integers(1, 7, 3000)
    y = make_target(time, rng.random(3000) < 0.7, entry=rng.integers(3, size=3000) % time)
    found = fit(np.ones((3000, 1)), y).predict_survival_function([[1]], np.arange(1, 6))
    expected = KaplanMeierQRL().fit(None, y).predict_survival_function(None, np.arange(1, 6))
    assert_allclose(found, expected, atol=2e-3)


def test_each_piece_expects_the_events_that_it_has():
    rng = np.random.default_rng(0)
    time = rng.integers(1, 31, 200)  # the last is censored, so every hazard is finite
    sample = read_sample(make_target(time, time % 3 > 0, entry=time * rng.random(200) // 2), None)
    table = RiskTable.build(sample.time, sample.event > 0, sample.entry)
    episodes = Episodes.of(sample, table, cut_pieces(table, sample.weight, 4))
    rates = rng.lognormal(size=200)[episodes.row]
    exposure = episodes.baseline(1, np.ones(len(rates)), rates)[1]
    events = np.bincount(episodes.piece, episodes.event)
    assert events.sum() == sample.event.sum()
    assert_allclose(np.bincount(episodes.piece, rates * exposure), events, rtol=0.01)


@pytest.mark.parametrize("most", [10**6, 1500])
def test_thinned_episodes_stand_for_all(most):
    rng = np.random.default_rng(0)
    time, event = rng.integers(1, 31, 3000), rng.integers(3, size=3000)
    y = make_target(time, event, entry=time * rng.random(3000) // 2, censored=0, causes=[1, 2])
    sample, rates = read_sample(y, rng.integers(1, 4, 3000)), rng.lognormal(size=3000)
    table = RiskTable.build(sample.time, sample.event > 0, sample.entry)
    pieces = cut_pieces(table, sample.weight, 4)
    every, exposures = Episodes.of(sample, table, pieces), np.zeros((3000, 4))
    own = sample.weight[every.row]
    exposures[every.row, every.piece] = every.baseline(1, own, rates[every.row])[1]

    kept, weight, exposure = thinned_episodes(sample, 1, table, pieces, rates, most, rng)
    assert_allclose(exposure, exposures[kept.row, kept.piece], atol=1e-12)
    assert weight @ (kept.event == 1) == sample.weight @ (event == 1)
    assert np.sum(kept.event != 1) == pytest.approx(min(most, np.sum(every.event != 1)), rel=0.15)
    assert weight.sum() == pytest.approx(own.sum(), rel=0.07)


def test_competing_causes_give_each_groups_incidence():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"group": np.arange(3000) % 2})
    times = [
        rng.exponential(8, 3000),
        rng.exponential(2, 3000),
        rng.weibull(2, 3000) * (1 + 2 * X["group"]),
        rng.exponential(9, 3000),
    ]
    y = make_target(
        np.ceil(8 * np.min(times, 0)) / 8, np.argmin(times, 0), censored=0, causes=[1, 2, 3]
    )
    model = fit(X, y, cause=1, t0=0.25)
    for group in (0, 1):
        own = AalenJohansenQRL(t0=0.25).fit(None, y[group::2])
        expected = own.predict_cumulative_incidence(None, [0.5, 1, 2])
        assert_allclose(
            model.predict_cumulative_incidence(X[group:][:1], [0.5, 1, 2]), expected, atol=0.025
        )
    with pytest.warns(ExtrapolationWarning, match="never reaches"):
        assert np.isinf(model.predict(X[:1], quantile=0.9)).all()


def test_missing_values_and_labels_are_information():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"plan": rng.choice(list("abcdef"), 1500), "use": rng.normal(size=1500)})
    X = X.mask(rng.random(X.shape) < 0.2)
    scale = np.exp(X["plan"].isin(["b", "e"]) * 1.0 - X["plan"].isna() + X["use"].isna()).to_numpy()
    model = fit(X, censored(scale * rng.weibull(2, 1500), rng, 20))
    assert np.abs(np.log(model.predict(X) / (scale * np.log(2) ** 0.5))).mean() < 0.1


def test_a_gap_that_the_fit_never_saw_is_a_typical_value():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 1))
    model = fit(X, censored(np.exp(X[:, 0]) * rng.weibull(2, 500), rng))
    low, gap, high = model.predict([[-0.5], [np.nan], [0.5]])
    assert low < gap < high


def test_the_last_hazard_goes_on_beyond_follow_up():
    rng = np.random.default_rng(0)
    x = np.arange(6000)[:, None] % 2
    life = rng.exponential(2 + 4 * x[:, 0])
    model = fit(x, make_target(np.minimum(life, 2), life < 2))
    with pytest.warns(ExtrapolationWarning, match="beyond the end of follow-up"):
        found = model.predict(x[:2], t0=[1.5, 30], quantile=0.9)
    assert_allclose(found, np.log(10) * np.array([2, 6]), rtol=0.25)  # from about 130 events
    assert_allclose(
        model.predict_mean(x[:2], t0=30), model.predict(x[:2], 30, 1 - np.exp(-1)), 1e-6
    )


def test_copies_in_a_cluster_teach_the_trees_no_noise():
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(100), 6)
    X, life, new = (
        rng.normal(size=(100, 4))[rows],
        rng.exponential(size=100)[rows],
        rng.normal(size=(300, 4)),
    )
    marked, unmarked = (
        fit(X, make_target(life, life > 0, cluster=c), max_iter=60) for c in (rows, None)
    )
    assert np.log(marked.predict(new)).std() < np.log(unmarked.predict(new)).std() / 2


def test_thinning_a_large_study_leaves_its_curves_unbiased(monkeypatch):
    for name, value in {
        "_MOST_EPISODES": 3000,
        "_MOST_ADDITIVE_ROWS": 500,
        "_FOLD_EPISODES": 1,
    }.items():
        monkeypatch.setattr(_hazard, name, value)
    monkeypatch.setattr(_trees, "_EXACT_SPLIT_EVENTS", 1000)
    rng = np.random.default_rng(0)
    x = np.arange(8000)[:, None] % 2
    model = fit(x, censored(rng.exponential(2 + 4 * x[:, 0]), rng), quantile=0.3)
    assert_allclose(model.predict(x[:2]), -np.log(0.7) * np.array([2, 6]), rtol=0.12)


def test_scikit_learns_inspection_finds_the_column_that_matters():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"load": rng.uniform(-1, 1, 600), "make": rng.choice(list("abc"), 600)})
    y = censored(np.exp(-2 * X["load"] ** 2) * rng.weibull(3, 600), rng)
    model = fit(X, y)
    load, make = permutation_importance(model, X, y, n_repeats=2, random_state=0).importances_mean
    assert load > 0.3 > 10 * make
    low, middle, high = partial_dependence(model, X[:50], ["load"], grid_resolution=3).average[0]
    assert middle > 2 * max(low, high)
    by_make = partial_dependence(model, X[:50], ["make"], categorical_features=["make"])
    assert by_make.average.shape == (1, 3)


def test_options_act_and_bad_ones_are_named():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 2))
    y = censored(np.exp(X[:, 0]) * rng.weibull(2, 100), rng)
    model = fit(X, y, max_iter=3, n_resamples=9)
    assert model.n_iter_ == 3
    assert_array_equal(
        fit(X, y, max_iter=3, t0=1, quantile=0.2).predict(X), model.predict(X, 1, 0.2)
    )
    with pytest.warns(UserWarning, match="not its bias"):
        model.predict_confidence_interval(X[:1], 0.8)
    for name, value in [("learning_rate", 0), ("max_iter", 0.5), ("max_leaf_nodes", 1)]:
        with pytest.raises(ValueError, match=name):
            fit(X, y, **{name: value})
    with pytest.raises(NotIdentifiedError, match="one cluster"):
        fit(X, make_target(y["time"], y["event"], cluster=np.zeros(100)))
