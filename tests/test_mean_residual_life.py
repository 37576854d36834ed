"""MeanResidualLife against published values and first principles."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_read, read_example, weight_derivative

from qrlearn import MeanResidualLife, make_target
from qrlearn.datasets import load_lung

TIME = np.array([4, 2, 6, 2, 3, 6, 5, 1, 4, 8.0])
EVENT = np.array([1, 1, 0, 0, 1, 1, 1, 1, 0, 1])


def fit(y, weight=None, **options):
    return MeanResidualLife(**options).fit(None, y, weight)


def test_example_5_2():
    test = fit(read_example("example_5_2")[1]).hypothesis_test({"residual_life": 3.5})
    assert test.statistic == pytest.approx(1.246634, abs=1e-6)


def test_zhous_lung_figures():
    years = load_lung().target
    y = make_target(365.25 * years["time"], years["event"])
    with pytest.warns(UserWarning, match="restricted mean"):
        model = fit(y, t0=365.25)
    assert model.horizon_ == pytest.approx(1022 - 365.25)
    assert model.params_["residual_life"] == pytest.approx(275.9997, abs=5e-5)
    np.testing.assert_allclose(model.confidence_interval(0.9), [[234.49389, 323.1998]], atol=5e-5)


def test_the_area_worked_by_hand():
    y = make_target(TIME, EVENT)
    survival = np.cumprod([1, 8 / 9, 6 / 7, 5 / 6, 3 / 4, 2 / 3])  # from times 1, 2, ..., 6 on
    whole, cut = fit(y, t0=1), fit(y, t0=1, horizon=3.5)
    assert whole.predict(None) == pytest.approx(survival @ [1, 1, 1, 1, 1, 2])
    assert cut.predict(None) == pytest.approx(survival @ [1, 1, 1, 0.5, 0, 0])
    assert (whole.horizon_, cut.horizon_) == (np.inf, 3.5)


def test_without_censoring_wald_has_the_variance_of_a_sample_mean():
    test = fit(TIME).hypothesis_test({"residual_life": 3.0}, "wald")
    assert test.statistic == pytest.approx(np.log(4.1 / 3) ** 2 * 4.1**2 / (TIME.var() / 10))


@pytest.mark.parametrize("horizon", [None, 4.0, 4.5])
@pytest.mark.parametrize("entry", [None, np.array([0, 1, 3, 0, 2, 4, 0, 0, 2, 5.0])])
def test_influence_is_the_derivative_by_each_weight(horizon, entry):
    y, weight = make_target(TIME, EVENT, entry=entry), as_read(np.linspace(1, 3, 10))
    model = fit(y, weight, horizon=horizon)
    expected = weight_derivative(lambda w: fit(y, w, horizon=horizon).predict(None)[0], weight)
    np.testing.assert_allclose(model._influence(model._parameters)[2][:, 0], expected, atol=1e-7)


def test_with_late_entry_the_methods_agree_and_find_the_truth():
    rng = np.random.default_rng(0)
    life, entry = rng.exponential(2, 6000), np.maximum(rng.uniform(-1, 3, 6000), 0)
    life, entry = life[life > entry], entry[life > entry]
    end = entry + rng.uniform(0, 8, len(life))
    y = make_target(np.minimum(life, end), life <= end, entry=entry)
    model = fit(y, t0=0.5, horizon=4, random_state=0)
    table = pd.concat([model.confidence_interval(method=m) for m in model._methods])
    assert (table["lower"] < 2 * (1 - np.exp(-2))).all()
    assert (table["upper"] > 2 * (1 - np.exp(-2))).all()
    assert (np.ptp(table.to_numpy(), axis=0) < [0.012, 0.012]).all()


@pytest.mark.parametrize("method", ["likelihood", "wald"])
def test_the_test_is_at_its_level_at_the_ends(method):
    model = fit(make_target(TIME, EVENT), horizon=5.5)
    for end in model.confidence_interval(0.9, method).iloc[0]:
        assert model.hypothesis_test({"residual_life": end}, method).pvalue == pytest.approx(0.1)


@pytest.mark.parametrize("value", [-1, 0.5, 1, 8, 1e300])
def test_a_mean_outside_the_data_is_ruled_out(value):
    assert fit(TIME).hypothesis_test({"residual_life": value}).pvalue == 0


@pytest.mark.parametrize(("t0", "message"), [(0, "No event"), (9, "Nobody")])
def test_without_events_the_mean_is_infinite(t0, message):
    with pytest.warns(UserWarning, match=message):
        model = fit(make_target(TIME, 0 * EVENT), t0=t0)
    assert model.predict(None) == np.inf
    with pytest.warns(UserWarning, match="do not vary"):
        assert model.confidence_interval().to_numpy().tolist() == [[0, np.inf]]


@pytest.mark.parametrize("horizon", [None, 3.0])
def test_one_constraint_of_the_joint_likelihood_is_the_test_at_that_time(horizon):
    y = make_target(TIME, EVENT)
    joint = fit(y, t0=1, horizon=horizon)._joint_likelihood(np.array([2.0]))
    alone = fit(y, t0=2, horizon=horizon).hypothesis_test({"residual_life": 2.2})
    assert joint(2.2) == pytest.approx(alone.statistic)
