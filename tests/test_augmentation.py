"""The pseudo distribution functions, against hand sums, known truths and finite differences."""

from fractions import Fraction as F

import numpy as np
import pytest
from helpers import weight_derivative
from numpy.testing import assert_allclose
from scipy.integrate import quad

from qrlearn._survival.augmentation import Augmentation, RowCurves, choose_nodes
from qrlearn._survival.censoring import fit_censoring


def augment(time, event, X, weight=None, entry=None, nodes=None, censoring_by=None):
    weight = np.ones(len(time)) if weight is None else weight
    with np.errstate(divide="ignore"):
        log_time, log_entry = np.log(time), None if entry is None else np.log(entry)
    curve = fit_censoring(log_time, event == 0, weight, candidates=censoring_by, entry=log_entry)
    if nodes is None:
        nodes = choose_nodes(log_time.min(), log_time.max(), [log_time], weight)
    return Augmentation(log_time, log_entry, event, 1, X, curve, nodes)


def distribution(augmentation, log_times):
    below = augmentation.log_time <= log_times
    return augmentation.jump * below + augmentation.curves.at(log_times)[1]


def test_row_curves_interpolate_and_integrate():
    nodes, values = np.array([0.0, 0.5, 2.0, 2.2]), np.random.default_rng(0).normal(size=(5, 4))
    times = np.array([-1.0, 0.3, 1.7, 2.1, 4.0])
    curves = RowCurves(nodes, 5, lambda rows: values[rows].T)
    for row, time, integral, value, slope in zip(values, times, *curves.at(times), strict=True):
        near = np.interp([time - 1e-6, time, time + 1e-6], nodes, row)
        area = quad(np.interp, 0, time, args=(nodes, row), points=nodes)[0]
        assert_allclose([integral, value, slope], [area, near[1], (near[2] - near[0]) / 2e-6])


def test_six_tied_rows_by_hand():
    time, event = np.array([3.0, 1, 2, 5, 2, 4]), np.array([1, 0, 1, 0, 0, 1])
    found = augment(time, event, np.empty((6, 0)), nodes=np.log([0.5, 1.5, 2.5, 3.5]))
    # G is 5/6 from time 1 and 5/8 from time 2. By time 3.5, 7/15 of those event-free after time 1
    # have failed, and 1/3 of those after time 2. A row loses 1/G if it is censored, and gains as
    # 1/G grows: by 1/5 at time 1 and by 2/5 at time 2.
    first, second = -F(1, 5) * F(7, 15), -F(2, 5) * F(1, 3)
    lasted = first + second
    expected = [F(8, 5) + lasted, F(7, 15), F(6, 5) + first, lasted, first + F(6, 5) / 3, lasted]
    assert sum(expected) / 6 == F(7, 15)  # the Kaplan-Meier estimate
    assert_allclose(distribution(found, np.full(6, np.log(3.5))), np.array(expected, dtype=float))


def test_without_censoring_there_is_nothing_to_add():
    rng = np.random.default_rng(0)
    found = augment(rng.exponential(size=50), rng.integers(1, 3, 50), rng.normal(size=(50, 2)))
    assert not found.curves.at(rng.normal(size=50))[1].any()


@pytest.mark.parametrize("late", [False, True], ids=["from t0", "late entry"])
@pytest.mark.parametrize("competing", [False, True], ids=["one cause", "two"])
@pytest.mark.parametrize("wrong", ["outcome", "censoring"])
def test_one_right_model_is_enough(wrong, competing, late):
    rng, n = np.random.default_rng(1), 60_000
    x = rng.choice([-1.0, 1.0], n)
    shape = np.where(x > 0, 0.7, 2.0) if wrong == "outcome" else 1.0
    lifetime, other = np.exp(-0.4 * x) * rng.weibull(shape, n), rng.exponential(2.0, n)
    cause = 1 + competing * (other < lifetime)
    lifetime = np.where(cause == 1, lifetime, other)
    entry = late * np.maximum(rng.uniform(-0.5, 0.6, n), 0)
    end, seen = entry + rng.exponential(1.5 * np.exp(-0.7 * x)), lifetime > entry
    X = x[seen, None]
    found = augment(
        np.minimum(lifetime, end)[seen],
        (cause * (lifetime <= end))[seen],
        X,
        entry=entry[seen] if late else None,
        censoring_by=None if wrong == "censoring" else X,
    )
    pseudo = distribution(found, np.full(len(X), np.log(0.8)))
    for level in (-1, 1):
        truth = ((lifetime <= 0.8) & (cause == 1))[x == level].mean()
        assert pseudo[X[:, 0] == level].mean() == pytest.approx(truth, abs=0.012)
    if wrong == "censoring":  # the weights alone are far off
        assert (
            abs((found.jump * (found.log_time <= np.log(0.8)))[X[:, 0] > 0].mean() - truth) > 0.05
        )


@pytest.mark.parametrize("n_causes", [1, 2])
@pytest.mark.parametrize("is_cox", [False, True])
@pytest.mark.parametrize("floor", [0.1, 0.7], ids=["few capped", "many capped"])
def test_influence_is_the_derivative_by_each_weight(is_cox, n_causes, floor, monkeypatch):
    monkeypatch.setattr("qrlearn._survival.augmentation.LEAST_OBSERVED", floor)
    rng, n = np.random.default_rng(2), 50
    X, weight = rng.normal(size=(n, 2)), rng.uniform(1, 3, n)
    time = rng.integers(1, 9, n) * 1.0
    event = rng.integers(1, 1 + n_causes, n) * (rng.normal(size=n) < 0.3 + X[:, 0])
    fit, columns = rng.uniform(0, 2.2, n), rng.normal(size=(n, 2))
    options = {"nodes": np.log(np.arange(0.5, 9)), "censoring_by": X if is_cox else None}
    found = augment(time, event, X, weight, **options)
    assert hasattr(found.censoring, "model") == is_cox

    def total(other):
        return (weight * distribution(augment(time, event, X, other, **options), fit)) @ columns

    expected = weight_derivative(total, weight, 1e-4)
    assert_allclose(
        found.influence(fit, np.log(time) <= fit, np.ones(n), columns), expected, atol=1e-5
    )
