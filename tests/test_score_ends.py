"""Stacked score intervals and grids, against the test of one value at a time."""

import threading

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose

from qrlearn import (
    DoublyRobustQRL,
    EmpiricalLikelihoodQRL,
    InverseWeightedQRL,
    JungJeongQRL,
    make_target,
)
from qrlearn._optimize.stacked import minimize_each
from qrlearn._survival.empirical_likelihood import EmpiricalLikelihood, owen_ratios
from qrlearn.semiparametric._log_linear.smoothed_score import SmoothedScore

REGRESSIONS = [DoublyRobustQRL, EmpiricalLikelihoodQRL, InverseWeightedQRL, JungJeongQRL]
DESIGNS = ["ordinary", "short follow-up", "dependent censoring", "rounded", "clusters"]
pytestmark = pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")


def study(design, n=500):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(2, size=n), rng.normal(size=(n, 2))])
    life = np.exp(X @ [0.5, 0.4, 0.0]) * rng.weibull(1.5, n)
    end = rng.uniform(0, 2 if design == "short follow-up" else 6, n)
    end *= np.exp(0.5 * X[:, 2] * (design == "dependent censoring"))
    time = np.minimum(life, end)
    time = np.ceil(20 * time) if design == "rounded" else time
    cluster = np.arange(n) // 2 if design == "clusters" else None
    return X, make_target(time, life <= end, cluster=cluster)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("regression", REGRESSIONS)
def test_the_test_has_its_level_at_the_ends_that_are_found_together(regression, design):
    X, y = study(design)
    model = regression(quantile=0.4).fit(X, y)
    statistic, rows = model._inference(None), model._predictions(X[:30])
    ends = statistic._ordinary_intervals(0.9, rows.matrix)
    assert np.isfinite(ends).mean() > 0.7
    for row, side in np.argwhere(np.isfinite(ends))[:8]:
        value = statistic.profile(rows.take([row]), ends[row, [side]])
        assert np.sqrt(value) == pytest.approx(1.644854, rel=2e-3)


@pytest.mark.parametrize("regression", REGRESSIONS)
def test_an_interval_does_not_depend_on_the_other_rows(regression):
    X, y = study("short follow-up", 2000)
    model = regression(quantile=0.3).fit(X, y)
    together = model.predict_confidence_interval(X[:140])  # more than one block
    for row in (0, 31, 139):
        assert_allclose(model.predict_confidence_interval(X[[row]])[0], together[row], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Censoring depends")
def test_a_null_fit_exists_where_the_equation_has_no_root():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 4))
    life = np.exp(0.5 * X[:, 0] + 2 * rng.normal(size=400))
    end = np.exp(1.5 * X[:, 1] - 1.5) * rng.exponential(size=400)
    y = make_target(np.minimum(life, end), life <= end)
    statistic = JungJeongQRL(quantile=0.1, censoring="km").fit(X, y)._inference(None)
    equation, start = statistic._equation.smoothed, statistic.estimate
    assert equation.descend(start, np.eye(5), 1.0, np.zeros((5, 5))).divergence is not None
    assert equation.descend(start, np.eye(5), 1.0, statistic._spring).divergence is None


def test_jung_and_jeong_test_the_equation_that_they_solve():
    tested = JungJeongQRL().fit(*study("ordinary"))._inference(None)._equation
    equation, fit = tested.sandwich.equation, tested.sandwich.fit
    assert np.abs(tested._steady_part).max() > 0.1
    assert_allclose(tested._steady_part, equation.held_average(equation.steady_part, fit))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("regression", REGRESSIONS)
def test_a_grid_has_the_statistics_of_its_points_one_at_a_time(regression, design):
    model = regression(quantile=0.4).fit(*study(design, 300))
    for names in (["x0"], ["x0", "x1"]):
        grid = [model.params_[name] + np.array([-3.0, -0.1, 0.3]) for name in names]
        frame = model.confidence_region(names, grid=grid).to_frame()
        alone = [model.hypothesis_test(point).statistic for _, point in frame[names].iterrows()]
        assert_allclose(frame["statistic"], alone, rtol=1e-5, atol=1e-8)


def test_threads_share_a_grid_and_change_nothing(monkeypatch):
    model, threads = JungJeongQRL().fit(*study("ordinary", 2000)), set()
    one = model.confidence_region(["x0", "x1"], grid=18).statistic
    profile_block = SmoothedScore._profile_block

    def watched(*arguments):
        threads.add(threading.get_ident())
        return profile_block(*arguments)

    monkeypatch.setattr(SmoothedScore, "_profile_block", watched)
    with parallel_config(n_jobs=2):
        two = model.confidence_region(["x0", "x1"], grid=18).statistic
    assert threads - {threading.get_ident()}
    assert np.array_equal(one, two)


@pytest.mark.parametrize("n_constraints", [1, 3])
def test_owens_dual_gives_the_ratio_of_the_general_solver(n_constraints):
    rng = np.random.default_rng(0)
    shifts, weight = np.array([0.0, 0.2, 0.9, 1.3, 2.0]), rng.uniform(0.5, 2, 40)
    terms = rng.exponential(size=(5, n_constraints, 40)) - 1 + shifts[:, None, None]
    expected = [EmpiricalLikelihood.uncensored(weight).solve(one.T).statistic for one in terms]
    assert np.isinf(expected[-1]) and np.isfinite(expected[:2]).all()
    assert_allclose(owen_ratios(terms, weight), expected, rtol=1e-5)


def test_each_minimum_is_found_or_given_up_by_itself():
    tilts = np.array([0.0, 0.9, -0.99, 1.5])  # of log cosh, whose slope stays within 1

    def objective(points, which):
        x, tilt = points[:, 0], tilts[which]
        curvature = np.cosh(x) ** -2.0 + 1e-9
        return (
            np.logaddexp(x, -x) - tilt * x,
            (np.tanh(x) - tilt)[:, None],
            curvature[:, None, None],
        )

    points, minima, _ = minimize_each(objective, np.full((4, 1), 1.2), 1e-8)
    assert_allclose(points[:3, 0], np.arctanh(tilts[:3]), atol=1e-5)
    assert np.isnan(minima).tolist() == [False, False, False, True]
