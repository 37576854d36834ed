"""The censored empirical-likelihood solver against independent optimisers."""

import numpy as np
import pytest
from scipy.optimize import brentq, linprog, minimize
from scipy.special import softmax

from qrlearn._survival.empirical_likelihood import EmpiricalLikelihood


def solve(time, event, values, weight=None, entry=None):
    weight = np.ones(len(time)) if weight is None else weight
    likelihood, rows = EmpiricalLikelihood.of(time, event, weight, entry)
    return likelihood.solve(values[rows])


def general_optimiser(time, event, values, weight, entry):
    """Write the likelihood from its definition, and give it to SLSQP."""
    atom = (event > 0) | (time == time.max())
    after_exit, after_entry = time[atom] > time[~atom, None], time[atom] > entry[:, None]

    def loss(logits):
        mass = softmax(logits)
        events = weight[atom] @ np.log(mass) + weight[~atom] @ np.log(after_exit @ mass)
        return weight @ np.log(after_entry @ mass) - events

    constraint = {"type": "eq", "fun": lambda logits: softmax(logits) @ values[atom]}
    options = {"method": "SLSQP", "options": {"ftol": 1e-13, "maxiter": 500}}
    start = np.zeros(atom.sum())
    constrained = minimize(loss, start, constraints=constraint, **options)
    return 2 * (constrained.fun - minimize(loss, start, **options).fun)


@pytest.mark.parametrize("mean", [0.05, 0.6, 1.0, 1.5, 3.0])
def test_without_censoring_it_is_owens_likelihood(mean):
    time = np.random.default_rng(0).exponential(size=60)
    g = time - mean
    root = brentq(lambda t: (g / (1 + t * g)).sum(), -1 / g.max() + 1e-9, -1 / g.min() - 1e-9)
    solution = solve(time, np.ones(60), g[:, None])
    assert solution.statistic == pytest.approx(2 * np.log1p(root * g).sum(), rel=1e-9)
    np.testing.assert_allclose(solution.mass, 1 / (60 * (1 + root * np.sort(g))), rtol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_small_tied_weighted_samples_match_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    time, event = rng.integers(1, 7, 18).astype(float), rng.random(18) < 0.7
    weight, values = rng.uniform(0.5, 3, 18), rng.normal(0.2, 1, (18, 1 + seed % 3))
    entry = np.floor(time * rng.random(18)) * (rng.random(18) < 0.5) * (seed % 2)
    expected = general_optimiser(time, event, values, weight, entry)
    found = solve(time, event, values, weight, entry).statistic
    assert found == pytest.approx(expected, abs=1e-6)


def test_it_is_infinite_exactly_where_no_positive_masses_exist():
    rng = np.random.default_rng(1)
    verdicts = []
    for _ in range(250):
        size, columns = rng.integers(1, 10), rng.integers(1, 4)
        values = rng.integers(-1, 3, (size, columns)).astype(float)  # many lie on an edge
        likelihood = EmpiricalLikelihood(rng.uniform(0.1, 5, size), rng.poisson(1.0, size - 1))
        program = linprog(np.zeros(size), A_eq=values.T, b_eq=np.zeros(columns), bounds=(1, None))
        solution = likelihood.solve(values)
        assert np.isfinite(solution.statistic) == program.success
        if program.success:
            np.testing.assert_allclose(solution.mass @ values, 0, atol=1e-9)
        verdicts.append(program.success)
    assert 50 < sum(verdicts) < 200


def test_units_repeated_constraints_and_starts_change_nothing():
    rng = np.random.default_rng(2)
    likelihood = EmpiricalLikelihood(np.ones(80), rng.poisson(0.5, 79))
    values = rng.normal(0.2, 1, (80, 2))
    expected = likelihood.solve(values).statistic
    redundant = np.column_stack([values * [1e-9, 1e9], values.sum(axis=1), np.zeros(80)])
    assert likelihood.solve(redundant).statistic == pytest.approx(expected)
    start = likelihood.solve(values - 0.5).mass
    assert likelihood.solve(values, start).statistic == pytest.approx(expected)


def test_the_multiplier_is_the_slope_and_the_covariance_the_curvature():
    rng = np.random.default_rng(3)
    likelihood = EmpiricalLikelihood(np.ones(80), rng.poisson(0.5, 79))
    values, shift = rng.normal(0.2, 1, (80, 2)), np.array([1e-4, -2e-4])
    up, down = (likelihood.solve(values + s).statistic for s in (shift, -shift))
    assert (up - down) / 4 == pytest.approx(likelihood.solve(values).multiplier @ shift, rel=1e-4)
    near = likelihood.solve(values - likelihood.mass @ values + shift).statistic
    quadratic = shift @ np.linalg.solve(likelihood.covariance(values), shift)
    assert near == pytest.approx(quadratic, rel=1e-2)
