"""Risk-set sums and the partial likelihood, against their definitions on tied data."""

import numpy as np
import pytest
from helpers import weight_derivative
from numpy.testing import assert_allclose, assert_array_equal

from qrlearn._survival.censoring import fit_censoring
from qrlearn._survival.partial_likelihood import PartialLikelihood, efron_splits
from qrlearn._survival.risk import RiskTable, distinct_values, running_sum, sum_beyond, sum_by
from qrlearn._survival.separable import separate
from qrlearn.semiparametric._hazards.subdistribution import SubdistributionTable

N = 40


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    time = rng.integers(1, 10, N).astype(float)
    return {
        "time": time,
        "event": rng.integers(0, 3, N),
        "entry": np.floor(time * rng.random(N)),
        "weight": rng.integers(1, 4, N).astype(float),
        "X": rng.normal(size=(N, 2)),
    }


def test_sums_by_index():
    index, values = np.array([2, 0, 2, 3]), np.array([1.0, 10.0, 100.0, 1000.0])
    assert_array_equal(sum_by(index, values, 5), [10, 0, 101, 1000, 0])
    assert_array_equal(sum_beyond(index, values, 3), [1101, 1101, 1000])
    assert_array_equal(running_sum(values), [0, 1, 11, 111, 1111])


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("fails_last", [False, True])
def test_table_equals_the_matrix_of_who_is_at_risk(rows, late, fails_last):
    time, failed, X = rows["time"], rows["event"] == 1, rows["X"]
    entry = rows["entry"] * late
    table = RiskTable.build(time, failed, entry, fails_last=fails_last)
    assert_array_equal(table.times, np.unique(time[failed]))
    u = table.times[:, None]
    fails = (time == u) & failed
    at_risk = (entry < u) & ((time > u) | (fails if fails_last else time == u))
    per_time = np.random.default_rng(1).normal(size=(len(u), 2))
    hazard = np.linspace(0.1, 0.5, len(u))
    assert_allclose(table.at_risk(X), at_risk @ X, atol=1e-12)
    assert_allclose(table.failures(X), fails @ X, atol=1e-12)
    assert_allclose(table.while_at_risk(per_time), at_risk.T @ per_time, atol=1e-12)
    residual = fails - at_risk * hazard[:, None]
    assert_allclose(table.martingale(per_time, hazard), residual.T @ per_time, atol=1e-12)
    weight = rows["weight"]
    assert_allclose(table.counts(weight), [fails @ weight, (at_risk & ~fails) @ weight])


def test_an_emptied_risk_set_is_exactly_zero():
    time, entry = np.array([1.0, 3.0, 4.0, 5.0]), np.array([0.0, 2.0, 2.0, 2.0])
    table = RiskTable.build(time, np.ones(4, dtype=bool), entry)
    assert table.counts(np.array([0.1, 0.7, 0.2, 0.3]))[1][0] == 0


def test_efron_and_breslow_worked_out():
    # Hazard ratios 2, 1, 2, 1; the first two rows fail together, and the third alone.
    time, failed = np.array([1.0, 1.0, 2.0, 3.0]), np.array([True, True, True, False])
    table, X, weight = RiskTable.build(time, failed), np.array([[1.0], [0], [1], [0]]), np.ones(4)
    breslow = PartialLikelihood(table, X, weight, np.log([2.0]))
    efron = PartialLikelihood(table, X, weight, np.log([2.0]), efron_splits(table, weight))
    assert_allclose(np.exp(breslow.derivatives()[0]), 2 / 6 * 1 / 6 * 2 / 3)
    assert_allclose(np.exp(efron.derivatives()[0]), 2 / 6 * 1 / 4.5 * 2 / 3)
    assert_allclose(efron.per_time(efron.hazard), [1 / 6 + 1 / 4.5, 1 / 3])


@pytest.mark.parametrize("efron", [False, True])
def test_derivatives_equal_finite_differences(rows, efron):
    table = RiskTable.build(rows["time"], rows["event"] > 0, rows["entry"])
    weight, coef = rows["weight"], np.array([0.3, -0.2])
    splits = efron_splits(table, weight) if efron else None
    window = np.arange(len(table.times))[:, None] < [2, 6]

    def model(weight=weight, coef=coef):
        return PartialLikelihood(table, rows["X"], weight, coef, splits)

    _, gradient, information = model().derivatives()
    by_coef = [
        weight_derivative(lambda b, k=k: model(coef=b).derivatives()[k], coef) for k in (0, 1)
    ]
    assert_allclose(gradient, by_coef[0], atol=1e-6)
    assert_allclose(information, -by_coef[1], atol=1e-6)
    scores = weight_derivative(lambda w: model(w).derivatives()[1], weight)
    assert_allclose(model().scores(), scores, atol=1e-7)
    hazards = weight_derivative(lambda w: model(w).per_time(model(w).hazard) @ window, weight)
    assert_allclose(model().hazard_scores(window), hazards, atol=1e-8)


def test_huge_weights_do_not_get_a_draw_each(rows):
    table = RiskTable.build(rows["time"], rows["event"] > 0)
    assert efron_splits(table, 1e9 * rows["weight"]).sum() < 2**21


@pytest.mark.parametrize("model", ["km", "strata", "cox"])
def test_subdistribution_sums_equal_the_matrix_of_weights(rows, model):
    time, event, X = rows["time"], rows["event"], rows["X"]
    keywords = {"km": {}, "strata": {"strata": np.arange(N) % 3}, "cox": {"covariates": X}}[model]
    censoring = fit_censoring(time, event == 0, rows["weight"], **keywords)
    table = SubdistributionTable.extend(RiskTable.build(time, event == 1), event == 2, censoring)

    def uncensored(times):
        return censoring.survival(censoring.position(times, before=True))

    ratios = np.array([uncensored(np.full(N, u)) / uncensored(time) for u in table.times])
    matrix = np.where(time >= table.times[:, None], 1.0, (event == 2) * ratios)
    per_time = np.random.default_rng(1).normal(size=(len(matrix), 2))
    assert_allclose(table.at_risk(X), matrix @ X, atol=1e-6)
    assert_allclose(table.while_at_risk(per_time), matrix.T @ per_time, atol=1e-6)


def test_a_long_array_is_ranked_as_numpy_ranks_it():
    rng = np.random.default_rng(0)
    spread = rng.normal(size=200_000)
    close = 1 + rng.integers(1000, size=200_000) * 2.0**-52
    values = rng.permutation(np.r_[spread, spread.round(1), close, -close, np.inf, -np.inf])
    for found, expected in zip(
        distinct_values(values), np.unique(values, return_inverse=True), strict=True
    ):
        assert np.array_equal(found, expected)


@pytest.mark.parametrize("effect", [0.0, 0.02, 0.06, 1.0])
def test_a_few_shared_curves_make_up_each_row_s_censoring_curve(effect):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.7, 1.7, (20_000, 1))
    time = rng.exponential(np.exp(effect * X[:, 0]))
    censoring = fit_censoring(time, rng.random(len(X)) < 0.5, np.ones(len(X)), covariates=X)
    terms = separate(censoring, np.ones(len(X), dtype=bool))
    assert (len(terms) < 6) == (effect < 1)
    for at in (0.3, 2.0, 6.0):
        total = np.zeros(len(X))
        for term in terms:
            total[term.rows] += term.share * np.exp(-term.hazard(term.position(at)))
        exact = censoring.survival(censoring.position(np.full(len(X), at), before=True))
        assert_allclose(total, exact, rtol=0, atol=1e-6)
