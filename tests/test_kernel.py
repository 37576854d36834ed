"""Residual life at a value of a marker, against lifelines' weighted curves and known truths."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import weight_derivative
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose, assert_array_equal

from qrlearn import KaplanMeierQRL, KernelQRL, make_target
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError


def study(n_rows, tied=False):
    """Return a skewed marker and y. The median residual life is always log(2) / sqrt(marker)."""
    rng = np.random.default_rng(0)
    marker = rng.lognormal(size=n_rows)
    lifetime, end = rng.exponential(marker**-0.5), rng.exponential(4 * marker**-0.25)
    time = np.minimum(lifetime, end)
    return marker[:, None], make_target(np.ceil(8 * time) / 8 if tied else time, lifetime <= end)


@pytest.mark.filterwarnings("ignore:It looks like your weights are not integers")
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("late", [False, True])
def test_it_is_kaplan_meier_with_kernel_weights(tied, late):
    X, y = study(400, tied)
    entry = late * (np.arange(400) % 3 == 0) * y["time"] * 0.49
    model = KernelQRL(bandwidth=0.6, t0=0.25).fit(
        X, make_target(y["time"], y["event"], entry=entry)
    )
    for value, age in [(0.5, 0.25), (1.3, 0.25), (1.3, 0.5)]:
        weight = 1 - ((X[:, 0] - value) / 0.6) ** 2
        used = (weight > 0) & (y["time"] > age)
        peer = KaplanMeierFitter().fit(
            y["time"][used] - age,
            y["event"][used],
            entry=np.maximum(entry[used] - age, 0),
            weights=weight[used],
        )
        assert_allclose(model.predict([[value]], age), peer.median_survival_time_)
        found = model.predict_survival_function([[value]], [0.3, 0.9], age)[0]
        assert_allclose(found, peer.predict([0.3, 0.9]))


def test_separate_groups_have_their_own_estimates_and_intervals():
    _, y = study(200, tied=True)
    group = np.arange(200) % 2
    model = KernelQRL(bandwidth=0.5, t0=0.25).fit(group[:, None], y)
    tests = []
    for value in (0, 1):
        alone = KaplanMeierQRL(t0=0.25).fit(None, y[group == value])
        assert model.predict([[value]]) == alone.predict(None)
        expected = alone.predict_confidence_interval(None, method="score")
        assert_array_equal(model.predict_confidence_interval([[value]]), expected)
        tests.append(alone.hypothesis_test({"residual_life": 0.3}, "score").statistic)
    joint = model.hypothesis_test({"marker_p25": 0.3, "marker_p75": 0.3})
    assert joint.statistic == pytest.approx(sum(tests)) and min(tests) > 1


def test_the_influence_against_finite_differences():
    X, y = study(60, tied=True)
    ((_, curve),) = KernelQRL(bandwidth=1.0).fit(X, y)._curves.curves(np.ones((1, 1)), np.zeros(1))
    expected = weight_derivative(lambda w: curve.reweighted(w).cdf[4], curve.sample.weight)
    assert_allclose(curve.influence(4), expected, atol=1e-8)


def test_the_default_follows_a_skewed_marker_on_any_scale():
    X, y = study(20_000)
    values = np.array([[0.2], [0.5], [1.0], [2.0], [5.0]])
    model = KernelQRL(t0=0.2).fit(X, y)
    lower, upper = model.predict_confidence_interval(values, 0.999).T
    truth = np.log(2) / np.sqrt(values[:, 0])
    assert ((lower < truth) & (truth < upper) & (upper < 1.7 * lower)).all()
    assert_array_equal(KernelQRL(t0=0.2).fit(np.log(X), y).params_, model.params_)


def test_a_marker_without_effect_gets_wider_windows():
    X, y = study(2000)
    noise = np.random.default_rng(1).normal(size=X.shape)
    assert KernelQRL().fit(noise, y).span_ > 2 * KernelQRL().fit(X, y).span_


def test_what_the_data_cannot_show_is_said():
    X, y = study(200)
    with pytest.warns(ExtrapolationWarning, match="outside the survivors' range"):
        KernelQRL().fit(X, y).predict([[1000.0]])
    gap = KernelQRL(bandwidth=1.0).fit([[0], [0], [9], [9]], [1, 2, 3, 4])
    with pytest.warns(ExtrapolationWarning) as caught:
        assert gap.predict([[5]]) == np.inf
    assert "No survivor's marker is within" in str(caught[0].message)
    with pytest.warns(ExtrapolationWarning):
        assert gap.predict_confidence_interval([[5]]).tolist() == [[0, np.inf]]
    with pytest.raises(ValueError, match="one numeric marker"):
        KernelQRL().fit(np.c_[X, X], y)
    with pytest.raises(NotIdentifiedError, match="one value"):
        KernelQRL().fit(0 * X, y)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["score", "bootstrap"])
def test_a_quantile_beyond_follow_up_has_an_open_interval(method):
    X, y = study(300)
    y = make_target(np.minimum(y["time"], 0.1), y["event"] * (y["time"] < 0.1))
    # One replicate in some thousands reaches the median, so the lower end must not be the least.
    table = KernelQRL().fit(X, y).summary(method=method)
    assert table.to_numpy().tolist() == [[np.inf, 0.1, np.inf]] * 3


def test_the_plot_draws_the_predictions():
    X, y = study(300)
    model = KernelQRL().fit(pd.DataFrame({"dose": X[:, 0]}), y)
    ax = model.plot(unit="years")
    marker, drawn = ax.lines[0].get_data()
    assert_array_equal(drawn, model.predict(pd.DataFrame({"dose": marker})))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dose", "Median residual life at t0 = 0 (years)")
    plt.close(ax.figure)
