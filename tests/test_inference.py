"""The inference engine, on problems whose answers are known in closed form."""

import os
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sklearn
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from qrlearn import ConfidenceRegion, HypothesisTest
from qrlearn._data.reading import read_sample
from qrlearn._data.sample import Sampling
from qrlearn._inference.bootstrap import Bootstrap, Resampler, percentile_intervals
from qrlearn._inference.quantities import Linear, Nonlinear
from qrlearn._inference.results import Summary
from qrlearn._inference.statistic import Statistic, Wald, critical_value, find_end, mahalanobis
from qrlearn._inference.variance import influence_covariance
from qrlearn._parallel import Workers
from qrlearn.exceptions import NotIdentifiedError

SERIAL = Workers()
ESTIMATE = np.array([1.0, -2.0, 0.5])
COVARIANCE = np.array([[1.0, 0.6, 0.1], [0.6, 4.0, -0.3], [0.1, -0.3, 0.25]])
WALD, ALL, ONE = Wald(ESTIMATE, COVARIANCE), Linear.of(np.eye(3)), Linear.of(np.eye(1))


class PoissonRatio(Statistic):
    """The likelihood ratio for the log mean of a Poisson count."""

    def __init__(self, count, variance):
        self.count = count
        self.estimate, self.covariance = np.log([count]), np.array([[variance]])

    def profile(self, quantities, values):
        shift = min(values[0] - self.estimate[0], 50)
        return 2 * self.count * (np.expm1(shift) - shift)


def region(names="ab", grid=None, workers=SERIAL):
    index = ["abc".index(name) for name in names]
    estimate = pd.Series(ESTIMATE[index], list(names))
    return ConfidenceRegion(WALD, ALL.take(index), estimate, 0.95, "wald", grid, workers)


@pytest.mark.parametrize("variance", [1 / 3, 1e-5, 1e3, 0.0])
def test_inversion_does_not_depend_on_the_rough_variance(variance):
    ends = PoissonRatio(3, variance).intervals(ONE, 0.9, SERIAL)
    argument = -np.exp(-1 - stats.chi2.ppf(0.9, 1) / 6)
    exact = [-3 * special.lambertw(argument, branch).real for branch in (0, -1)]
    assert_allclose(np.exp(ends[0]), exact, rtol=1e-4)


def test_an_end_that_is_never_met_is_infinite():
    assert find_end(lambda x: 3 * np.tanh(x) ** 2, 0.0, -1.0, 3.84) == -np.inf


def test_an_end_at_a_jump_to_infinity():
    end = find_end(lambda x: np.inf if x > 7.3 else 0.1, 0.0, 1.0, 3.84)
    assert end == pytest.approx(7.3, abs=1e-5)


def test_wald_profiles_and_inverts():
    half = stats.norm.ppf(0.975) * np.array([1, 2, 0.5])
    expected = np.c_[ESTIMATE - half, ESTIMATE + half]
    assert_allclose(WALD.intervals(ALL, 0.95, SERIAL), expected)
    assert_allclose(Statistic.intervals(WALD, ALL, 0.95, SERIAL), expected, atol=1e-5)
    assert WALD.profile(ALL.take([0, 1]), np.zeros(2)) == pytest.approx(10.4 / 3.64)


def test_delta_method():
    product = Nonlinear(lambda p, c: c * p[0] * p[1], (np.array([1.0, 3.0]),), np.zeros(2, bool))
    assert_allclose(WALD.standard_errors(product), np.sqrt(5.6) * np.array([1, 3]))
    assert_allclose(product.take([1]).evaluate(ESTIMATE), [-6])


def test_an_infinite_quantity_has_an_open_interval_and_rejects_nothing():
    never = Nonlinear(lambda p, c: c + p[0], (np.array([np.inf]),), np.ones(1, bool))
    assert never.to_user(WALD.intervals(never, 0.95, SERIAL).T).tolist() == [[0], [np.inf]]
    assert WALD.profile(never, np.zeros(1)) == 0


def test_an_infinite_variance_touches_only_its_own_parameter():
    wald = Wald(ESTIMATE, np.diag([1.0, np.inf, 4.0]))
    assert wald.standard_errors(ALL).tolist() == [1, np.inf, 2]
    assert wald.profile(ALL.take([0]), np.zeros(1)) == pytest.approx(1)
    assert ALL.evaluate(np.array([1, np.inf, 2])).tolist() == [1, np.inf, 2]


def test_distances_are_free_of_units_and_respect_a_singular_covariance():
    unit = np.array([1e-40, 1, 1e40])
    distance = mahalanobis(ESTIMATE[None] * unit, COVARIANCE * np.outer(unit, unit))
    assert distance == pytest.approx(ESTIMATE @ np.linalg.solve(COVARIANCE, ESTIMATE))
    along, across = mahalanobis(np.array([[2.0, 2.0], [1.0, -1.0]]), np.ones((2, 2)))
    assert (along, across > 1e9) == (pytest.approx(4), True)
    assert mahalanobis(np.array([[1e-3]]), np.zeros((1, 1))) > 1e9


def test_a_summary_prints_rounded_and_keeps_its_numbers():
    numbers = {"estimate": [1234.56, -0.0123456], "upper": [np.inf, 0.5], "pvalue": [np.nan, 1e-9]}
    summary = Summary(numbers, index=["a", "b"])
    assert repr(summary).split()[3:] == ["a", "1235", "inf", "b", "-0.01235", "0.5000", "<0.001"]
    assert "&lt;0.001" in summary._repr_html_()
    assert summary.loc["b", "pvalue"] == 1e-9
    assert type(summary.round(2)) is pd.DataFrame


def test_pvalues():
    assert HypothesisTest(2 * np.log(20), 2, "wald").pvalue == pytest.approx(0.05)
    assert HypothesisTest(np.inf, 1, "wald").pvalue == 0


@pytest.mark.parametrize("names", ["b", "ab", "cab"])
def test_the_default_grid_frames_the_whole_ellipsoid(names):
    found, size = region(names), len(names)
    index = ["abc".index(name) for name in names]
    ball = (np.pi * stats.chi2.ppf(0.95, size)) ** (size / 2) / special.gamma(size / 2 + 1)
    volume = ball * np.sqrt(np.linalg.det(COVARIANCE[np.ix_(index, index)]))
    frame = found.to_frame()
    cell = np.prod([axis[1] - axis[0] for axis in found.grid])
    assert frame["inside"].sum() * cell == pytest.approx(volume, rel=0.05)
    assert frame["inside"].equals(frame["pvalue"] >= 0.05)
    for _, row in frame.sample(20, random_state=0).iterrows():
        assert found.contains(row[list(names)].tolist()) == row["inside"]
    ax = found.plot()
    assert ax.get_xlabel() == names[0]
    plt.close(ax.figure)


def test_grids_and_points_by_name():
    found = region(grid={"b": [-2, 9, 0], "a": [1, 2]})
    assert_array_equal(found.statistic, region(grid=[[1, 2], [-2, 9, 0]]).statistic)
    assert (found.statistic.shape, found.statistic[0, 0]) == ((2, 3), 0)
    assert found.contains({"b": -2, "a": 1})
    assert found.contains(pd.Series({"b": -2, "a": 1}))
    assert not found.contains([-2, 1])
    assert not found.contains([np.inf, 1])
    with pytest.raises(ValueError, match="one number for each of 'a', 'b'"):
        found.contains([1])


@pytest.mark.parametrize(
    "grid", [1, 2.5, "fine", [[0, 1]], [[0], [np.nan]], {"a": [0]}, {"a": [0], "b": [0], "c": [0]}]
)
def test_malformed_grids(grid):
    with pytest.raises(ValueError, match="grid must be"):
        region(grid=grid)


@pytest.mark.parametrize("grid", [10**12, np.int32(2**16), [np.arange(10.0**5)] * 2])
def test_a_huge_grid_is_refused(grid):
    with pytest.raises(ValueError, match="limit of 2,000,000"):
        region(grid=grid)


def resampled_means(time, weight=None, workers=SERIAL, n_resamples=50):
    sample = read_sample(time, weight)
    refit = partial(np.average, sample.time[:, None], 0)
    return Resampler(n_resamples, 7, workers).run(refit, sample, 1)


def test_the_bootstrap_of_a_mean_has_the_dirichlet_variance():
    time = np.arange(1.0, 21)
    draws = resampled_means(time, n_resamples=4000)
    assert draws.var() == pytest.approx(time.var() / 21, rel=3 * np.sqrt(2 / 4000))


def test_whole_counts_resample_the_subjects():
    sample = read_sample([1, 2, 3], [1, 3, 6])
    draws = Resampler(2000, 0, SERIAL).run(lambda weight: weight, sample, 3, counts=True)
    assert_array_equal(draws, draws.round())
    assert_array_equal(draws.sum(axis=1), 10)
    assert_allclose(draws.mean(axis=0), [1, 3, 6], atol=3 * np.sqrt(2.4 / 2000))


def test_replicates_ignore_row_order_and_repeats():
    assert_allclose(resampled_means([4, 1, 2, 1, 4, 4]), resampled_means([1, 2, 4], [2, 1, 3]))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_rows_are_distinct_at_any_scale(scale):
    sample = read_sample([1, 1, 1], X=scale * np.c_[[2.0, 1.0, 2.0]])
    assert sample.distinct()[1].tolist() == [1, 0, 1]


def test_distinct_rows_are_numbered_in_sorted_order():
    table = np.random.default_rng(0).integers(1, 4, (200, 4)).astype(float)
    first, group = read_sample(table[:, 0], X=table[:, 1:]).distinct()
    expected = np.unique(table, axis=0, return_index=True, return_inverse=True)
    assert_array_equal(first, expected[1])
    assert_array_equal(group, expected[2].ravel())


def test_failed_refits_are_counted_and_widen_both_ends():
    def refit(weight):
        if weight[0] > 4:
            raise NotIdentifiedError
        return weight[:1]

    with pytest.warns(UserWarning, match=r"\d+ of 400 bootstrap refits"):
        draws = Resampler(400, 0, SERIAL).run(refit, read_sample([1, 2]), 1)
    assert 0 < np.isnan(draws).sum() < 20
    draws = np.r_[np.nan, 1:99][:, None]
    assert percentile_intervals(draws, 0.9).tolist() == [[4, 95]]
    assert percentile_intervals(draws, 0.98).tolist() == [[-np.inf, np.inf]]
    with pytest.raises(ValueError, match="n_resamples to at least 200"):
        percentile_intervals(draws, 0.99)


@pytest.mark.parametrize("level", [0.8, 0.9, 0.95])
@pytest.mark.parametrize("size", [99, 199, 500])
def test_the_percentile_test_and_interval_agree(size, level):
    draws = np.random.default_rng(0).normal(size=(size, 1)).round(2)
    draws[0] = np.nan
    bootstrap = Bootstrap(np.zeros(1), draws)
    lower, upper = bootstrap.intervals(ONE, level, SERIAL)[0]
    points = np.arange(-300, 301)[:, None] / 100
    accepted = bootstrap.profile_many(ONE, points) <= critical_value(level)
    assert_array_equal(accepted, (lower <= points[:, 0]) & (points[:, 0] <= upper))


def test_failed_replicates_put_a_floor_under_the_joint_pvalue():
    draws = np.random.default_rng(0).normal(size=(200, 3))
    draws[:2] = np.nan
    statistic = Bootstrap(np.zeros(3), draws).profile(ALL, np.full(3, 50.0))
    assert stats.chi2.sf(statistic, 3) == pytest.approx(0.01)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_never_change_a_result(backend):
    time, filters = np.arange(1.0, 30), list(warnings.filters)
    with parallel_config(backend=backend):
        assert_array_equal(resampled_means(time, None, Workers(2)), resampled_means(time))
        assert_array_equal(region(workers=Workers(2)).statistic, region().statistic)
    assert warnings.filters == filters


def test_workers_get_the_callers_settings_and_return_their_warnings():
    def task(number):
        warnings.warn("from a worker", stacklevel=1)
        return number, os.getpid(), sklearn.get_config()["transform_output"]

    with sklearn.config_context(transform_output="pandas"), pytest.warns(match="worker") as caught:
        numbers, processes, settings = zip(*Workers(2).map(task, range(40), ""), strict=True)
    assert numbers == tuple(range(40))
    assert os.getpid() not in processes
    assert (set(settings), len(caught)) == ({"pandas"}, 1)


def test_a_progress_bar_shows_only_under_verbose(capsys):
    quiet = region()
    assert capsys.readouterr() == ("", "")
    assert_array_equal(region(workers=Workers(verbose=1)).statistic, quiet.statistic)
    assert "Grid: 100%" in capsys.readouterr().err


def test_a_variance_counts_each_row_as_often_as_its_weight():
    influence, sampling = np.array([[1.0, 2.0], [-2.0, 0.5]]), Sampling(np.array([2.0, 1.0]))
    assert influence_covariance(influence, sampling).tolist() == [[6, 3], [3, 8.25]]
    assert influence_covariance(influence, sampling, diagonal=True).tolist() == [6, 8.25]
    assert influence_covariance(influence[:, 1], sampling) == 8.25
    assert influence_covariance(influence, sampling, influence[:, :1]).tolist() == [[6], [3]]
