"""The coverage of ranges, and the loss of a whole curve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qrlearn import CoxQRL, DoublyRobustQRL, make_target
from qrlearn.datasets import load_lung
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.metrics import integrated_pinball_loss, interval_coverage, make_scorer, pinball_loss

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_coverage_by_hand():
    y = make_target([1, 2, 3, 4, 5], [1, 0, 1, 1, 1])  # the last three stand for 4/15 each
    assert_allclose(interval_coverage(y, [[1.5, 4]], return_misses=True), [8 / 15, 1 / 5, 4 / 15])
    assert interval_coverage(y, [[1, 5]]) == interval_coverage(y, [[0, 99]]) == 1
    assert_allclose(interval_coverage(y, [[3.5, np.inf]]), 8 / 15)
    assert_allclose(interval_coverage(y, [[0.5, 1.5]], t0=2.5), 2 / 3)
    assert_allclose(interval_coverage([1, 2, 3], [[2, 2]], sample_weight=[1, 5, 2]), 5 / 8)
    competing = make_target([1, 2, 3, 4], [1, 2, 1, 1], censored=0, causes=[1, 2])
    assert_allclose(interval_coverage(competing, [[0, 3]], return_misses=True), [0.5, 0, 0.5])


@pytest.mark.parametrize("censoring", ["cox", "robust"])
def test_coverage_allows_for_censoring_that_depends_on_a_covariate(censoring):
    rng, n_rows = np.random.default_rng(0), 20_000
    x = rng.integers(2, size=n_rows)
    life, end = rng.exponential(np.exp(-1.5 * x)), rng.exponential(20 * np.exp(-3.5 * x))
    y, ends = make_target(np.minimum(life, end), life <= end), [[0.1, 0.9]]
    truth = np.mean(life < 0.1), np.mean(life > 0.9)
    found = interval_coverage(y, ends, censoring=censoring, X=x[:, None], return_misses=True)
    assert_allclose(found[1:], truth, atol=0.005)
    assert abs(interval_coverage(y, ends, return_misses=True)[2] - truth[1]) > 0.015


def test_an_end_beyond_follow_up_is_not_passed_for_checked():
    life = np.random.default_rng(0).exponential(size=200)
    y, ends = (
        make_target(np.minimum(life, 2), life < 2),
        np.tile([[0.1, 1.0], [0.1, 5.0]], (100, 1)),
    )
    with pytest.warns(ExtrapolationWarning, match="upper ends of 100 survivors"):
        assert_allclose(interval_coverage(y, ends, return_misses=True)[2], np.mean(life[::2] > 1))
    with pytest.warns(UserWarning, match="nan: every upper end"):
        assert np.isnan(interval_coverage(y, [[0.1, 5.0]]))


def test_the_integrated_loss_is_half_the_continuous_ranked_probability_score():
    levels, life = (np.arange(2000) + 0.5) / 2000, np.array([0.3, 1.0, 40.0])
    score = life + 2 * np.exp(-life) - 1.5  # of a unit exponential
    found = integrated_pinball_loss(life, [-np.log1p(-levels)], quantile=levels)
    assert_allclose(found, score.mean() / 2, rtol=1e-4)


@pytest.mark.parametrize("censoring", ["km", "robust"])
def test_the_integrated_loss_and_its_scorer_are_the_mean_of_the_single_losses(censoring):
    (X, y), levels = load_lung(return_X_y=True), np.linspace(0.05, 0.95, 10)
    model = make_pipeline(StandardScaler(), CoxQRL(t0=0.2)).fit(X, y)
    table, given = model.predict(X, quantile=levels), {"t0": 0.2, "censoring": censoring, "X": X}
    single = [pinball_loss(y, table[:, k], quantile=q, **given) for k, q in enumerate(levels)]
    assert_allclose(integrated_pinball_loss(y, table, quantile=levels, **given), np.mean(single))
    scorer = make_scorer(integrated_pinball_loss, censoring=censoring)
    assert_allclose(scorer(model, X, y), -np.mean(single))
    with pytest.raises(ValueError, match="predicts one quantile"):
        cross_val_score(DoublyRobustQRL(), X, y, scoring=scorer, error_score="raise")


def test_bad_predictions_are_named():
    for ends, message in [
        ([1.0, 2.0], "must have 2 columns"),
        ([[2.0, 1.0]], "lower end above"),
        ([[np.nan, 1.0]], "missing"),
        ([[1, 2]] * 3, "different lengths"),
    ]:
        with pytest.raises(ValueError, match=message):
            interval_coverage([1.0, 2.0], ends)
    with pytest.raises(ValueError, match="must have 3 columns"):
        integrated_pinball_loss([1.0, 2.0], [[1, 2]], quantile=[0.1, 0.5, 0.9])
