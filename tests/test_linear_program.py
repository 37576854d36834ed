import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from qrlearn._optimize.linear_program import solve_program


def problem(seed, n=None):
    """A censored quantile regression: continuous, tied, or tied with exact balance."""
    rng = np.random.default_rng(seed)
    n, p, kind = n or int(rng.integers(6, 120)), int(rng.integers(0, 5)), seed % 3
    X = rng.normal(size=(n, p)) if kind == 0 else rng.integers(0, 3, (n, p))
    Z = np.asfortranarray(np.column_stack([np.ones(n), X]))
    y = rng.normal(size=n) + X @ rng.normal(size=p)
    y = y if kind == 0 else y.round()
    weight = np.ones(n) if kind == 2 else rng.uniform(1, 2, n)
    weight *= rng.random(n) > rng.choice([0, 0.3])
    quantile = rng.choice([0.1, 0.25, 0.5, 0.75])
    return Z, y, weight, (weight - quantile) @ Z


def loss(Z, y, weight, linear, beta):
    return weight @ np.maximum(y - Z @ beta, 0) + linear @ beta


def highs(Z, y, weight, linear):
    return linprog(-y, A_eq=Z.T, b_eq=linear, bounds=np.column_stack([0 * weight, weight]))


def test_agrees_with_highs_on_random_tied_and_degenerate_problems():
    outcomes = []
    for seed in range(600):
        Z, y, weight, linear = problem(seed)
        if np.linalg.matrix_rank(Z[weight > 0]) < Z.shape[1]:
            continue
        beta, oracle = solve_program(Z, y, weight, linear), highs(Z, y, weight, linear)
        assert (beta is None) == (oracle.status == 2), seed
        if beta is not None:
            assert loss(Z, y, weight, linear, beta) == pytest.approx(-oracle.fun, abs=1e-8), seed
        outcomes.append(beta is None)
    assert set(outcomes) == {True, False}  # both bounded and unbounded programs were met


def test_the_point_of_a_face_ignores_row_order_units_and_repeats():
    for seed in range(2, 600, 3):
        Z, y, weight, linear = problem(seed)
        beta = solve_program(Z, y, weight, linear)
        if beta is None:
            continue
        rng = np.random.default_rng(seed)
        copies = rng.integers(1, 4, len(y))
        rows = rng.permutation(np.repeat(np.arange(len(y)), copies))
        other = solve_program(Z[rows], y[rows] + 7, (weight / copies)[rows], linear)
        assert_allclose(other, beta + 7 * np.eye(len(beta))[0], atol=1e-8, err_msg=str(seed))


def test_an_even_sample_gives_the_lower_median():
    y = np.array([4.0, 1.0, 3.0, 2.0])
    assert_allclose(solve_program(np.ones((4, 1)), y, np.ones(4), np.array([2.0])), [2.0])


@pytest.mark.parametrize("seed", range(9))
def test_preprocessing_and_guesses_do_not_change_the_answer(seed):
    Z, y, weight, linear = problem(seed, n=6000)
    beta, oracle = solve_program(Z, y, weight, linear), highs(Z, y, weight, linear)
    assert (beta is None) == (oracle.status == 2)
    if beta is not None:
        assert loss(Z, y, weight, linear, beta) == pytest.approx(-oracle.fun, abs=1e-6)
        for error in (0.01, 3.0):
            assert_allclose(solve_program(Z, y, weight, linear, beta + error), beta, atol=1e-8)
