"""EmpiricalLikelihoodQRL against R's emplik, the book and brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, REFERENCE, read_example
from scipy.optimize import minimize
from scipy.special import ndtr
from scipy.stats import chi2

from qrlearn import EmpiricalLikelihoodQRL, InverseWeightedQRL, make_target
from qrlearn.datasets import make_regression
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.semiparametric._log_linear.rising import RisingProfile

PUBLISHED = {"horizon": None, "censoring": "km"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(size, coef, seed=0, **options):
    X, y = make_regression(size, coef=coef, random_state=seed, return_X_y=True)
    return EmpiricalLikelihoodQRL(**options).fit(X, y), X.to_numpy(), y


def statistic(model, params, method="likelihood"):
    null = dict(zip(model.params_.index, params, strict=True))
    return model.hypothesis_test(null, method).statistic


@pytest.mark.parametrize("method", ["smoothed", "likelihood"])
@pytest.mark.parametrize("case", REFERENCE["untied"]["empirical_likelihood"])
def test_estimates_and_statistics_match_emplik(case, method):
    frame = pd.read_csv(DATA / "untied.csv")
    model = EmpiricalLikelihoodQRL(t0=case["t0"], quantile=case["quantile"], **PUBLISHED)
    model.fit(frame[["x1", "x2"]], make_target(frame["time"], frame["event"] > 0))
    np.testing.assert_allclose(model.params_, case["params"], atol=1e-6)
    assert statistic(model, case["null"], method) == pytest.approx(case["statistic"], abs=1e-6)


def test_example_3_11():
    frame, y = read_example("example_3_11")
    model = EmpiricalLikelihoodQRL(**PUBLISHED).fit(frame[["z"]], y)
    np.testing.assert_allclose(model.params_, [1.6420987, -0.4221541], atol=1e-6)


def test_without_censoring_two_groups_give_two_binomial_likelihood_ratios():
    time, group = np.arange(1.0, 41), np.arange(40) % 2
    model = EmpiricalLikelihoodQRL(quantile=0.4).fit(group[:, None], time)
    counts = np.array([[5, 15], [12, 8]])  # up to 10.5 in one group, and to 24.5 in the other
    expected = 2 * (counts * np.log(counts / [8, 12])).sum()
    assert statistic(model, np.log([10.5, 24.5 / 10.5])) == pytest.approx(expected)


@pytest.mark.parametrize("censoring", ["km", "cox", ["x0"]])
@pytest.mark.parametrize("horizon", [None, "auto", 4.0])
def test_the_likelihood_is_greatest_at_the_estimating_equations_weights(horizon, censoring):
    X, y = make_regression(150, follow_up=5, random_state=1, return_X_y=True)
    y["time"], weight = np.ceil(4 * y["time"]) / 4, np.arange(150) % 3 + 1.0
    model = EmpiricalLikelihoodQRL(horizon=horizon, censoring=censoring).fit(X, y, weight)
    problem, beta = model._inference("likelihood").problem, model._estimate + 0.1
    weighted = weight.sum() * problem.likelihood.mass @ problem.constraints(problem.below(beta))
    np.testing.assert_allclose(weighted, model._sandwich.equation.value(beta))


def every_cell(Z, log_time):
    """Return a point beside each corner where the rows' cuts meet, on every side."""
    size, points = Z.shape[1], []
    for rows in map(list, itertools.combinations(range(len(Z)), size)):
        if abs(np.linalg.det(Z[rows])) > 1e-9:
            for side in itertools.product((-1e-6, 1e-6), repeat=size):
                points.append(np.linalg.solve(Z[rows], log_time[rows] + side))
    points = np.array(points)
    return points[np.unique(points @ Z.T >= log_time, axis=0, return_index=True)[1]]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("size", "coef"), [(80, [0.5]), (30, [0.5, -0.3])])
def test_the_profile_is_the_least_statistic_over_every_cell(size, coef, seed):
    model, X, y = fit(size, coef, seed, **PUBLISHED)
    Z, tested = np.column_stack([np.ones(size), X]), seed % (1 + len(coef))
    name = model.params_.index[tested]
    value = model.params_[name] + 1.5 * (-1) ** seed * np.sqrt(model.covariance_.loc[name, name])
    cells = every_cell(np.delete(Z, tested, axis=1), np.log(y["time"]) - value * Z[:, tested])
    least = min(statistic(model, np.insert(cell, tested, value)) for cell in cells)
    assert 0 < least < np.inf
    assert model.hypothesis_test({name: value}, "likelihood").statistic == pytest.approx(least)


def test_the_smoothed_profile_matches_a_general_optimiser():
    model = fit(150, [0.5, -0.3], **PUBLISHED)[0]
    problem, to_user = model._inference("smoothed").problem, model._standardizer.to_original
    covariance = model.covariance_.to_numpy()
    given = covariance - np.outer(covariance[2], covariance[2]) / covariance[2, 2]
    Z = problem.Z @ np.linalg.inv(to_user)
    bandwidth = np.sqrt(np.einsum("ij,jk,ik->i", Z, given, Z)) + 1e-12

    def ratio(free):
        return problem.solve(ndtr((Z @ [*free, -0.2] - problem.log_time) / bandwidth)).statistic

    expected = minimize(ratio, model.params_.iloc[:2], method="Nelder-Mead").fun
    assert model.hypothesis_test({"x1": -0.2}).statistic == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "coef"),
    [("smoothed", [0.5, -0.3]), ("likelihood", [0.5]), ("likelihood", [0.5, -0.3, 0.2])],
)
def test_tests_and_intervals_agree(method, coef):
    model = fit(120, coef)[0]
    for name, ends in model.confidence_interval(0.9, method).iloc[:2].iterrows():
        half = (ends["upper"] - ends["lower"]) / 2
        for inward in (-0.2, -1e-3, 1e-3, 0.2):
            for value in (ends["lower"] + inward * half, ends["upper"] - inward * half):
                assert (model.hypothesis_test({name: value}, method).pvalue >= 0.1) == (inward > 0)


def test_a_noisy_profile_is_made_to_rise_and_to_agree_with_its_inverse():
    profile = RisingProfile(lambda distance: distance**2 + np.sin(200 * distance) ** 2)
    distances = np.linspace(0, 5, 400)
    values = np.array([profile.at(distance) for distance in distances])
    assert (np.diff(values) >= 0).all()
    assert np.abs(values - distances**2).max() < 1.1
    for critical in (0.5, 2.7, 3.84, 20):
        np.testing.assert_array_equal(values <= critical, distances <= profile.reach(critical))
    assert RisingProfile(lambda distance: min(distance, 3)).reach(3.84) == np.inf


@pytest.mark.parametrize("method", ["smoothed", "likelihood"])
def test_a_prediction_at_zero_has_the_intercepts_interval(method):
    model = fit(100, [0.5])[0]
    ends = model.predict_confidence_interval(pd.DataFrame({"x0": [0.0]}), method=method)
    np.testing.assert_allclose(np.log(ends[0]), model.confidence_interval(method=method).iloc[0])


@pytest.mark.parametrize("method", ["smoothed", "likelihood"])
def test_a_group_that_barely_reaches_the_quantile_has_an_open_end(method):
    time = np.r_[np.linspace(0.5, 5, 40), np.linspace(1, 7, 22), np.full(18, 10.0)]
    model = EmpiricalLikelihoodQRL().fit(np.repeat([[0], [1]], 40, 0), make_target(time, time < 10))
    lower, upper = model.confidence_interval(method=method).loc["x0"]
    assert 0 < lower < model.coef_[0]
    assert upper == np.inf
    assert model.hypothesis_test({"x0": 50}, method).pvalue > 0.05


def test_the_horizon_rescues_a_study_with_limited_follow_up():
    rng, covered = np.random.default_rng(0), {None: 0, "auto": 0}
    for _ in range(60):
        X = rng.random((2000, 1))
        life = np.exp(1 + 0.8 * X[:, 0]) * rng.exponential(1 / np.log(2), 2000)
        end = rng.uniform(6, 10, 2000)
        y = make_target(np.minimum(life, end), life <= end)
        for horizon in covered:
            model = EmpiricalLikelihoodQRL(horizon=horizon).fit(X, y)
            covered[horizon] += statistic(model, [1, 0.8], None) <= chi2.ppf(0.95, 2)
    assert covered["auto"] >= 52
    assert covered[None] <= 30
    with pytest.warns(ExtrapolationWarning, match="horizon='auto'"):
        EmpiricalLikelihoodQRL(horizon=None).fit(X, y)


def test_a_rare_level_is_named_in_a_warning():
    _, X, y = fit(200, [0.5])
    model = EmpiricalLikelihoodQRL().fit(np.column_stack([X, np.arange(200) < 7]), y)
    with pytest.warns(UserWarning, match="Inference on 'x1' rests"):
        model.hypothesis_test({"x1": 0})


def test_a_late_rush_of_censoring_costs_no_precision():
    rng, errors = np.random.default_rng(0), []
    for _ in range(40):
        X, end = rng.uniform(-1.7, 1.7, (200, 1)), rng.uniform(5, 7, 200)
        life = np.exp(1.3 - 0.6 * X[:, 0]) * (rng.exponential(size=200) / np.log(2)) ** (2 / 3)
        y = make_target(np.minimum(life, end), life <= end)
        models = [cls().fit(X, y) for cls in (EmpiricalLikelihoodQRL, InverseWeightedQRL)]
        errors.append([model.coef_[0] + 0.6 for model in models])
    complete_rows, events = np.abs(errors).mean(axis=0)
    assert complete_rows < 1.1 * events


@pytest.mark.parametrize("dependence", [0.0, 1.5])
def test_censoring_that_depends_on_a_covariate_is_reported(dependence, recwarn):
    rng, x = np.random.default_rng(0), np.arange(600) % 2
    life, end = rng.weibull(1.5, 600), rng.exponential(6 * np.exp(-dependence * x))
    model = EmpiricalLikelihoodQRL(censoring="km").fit(
        x[:, None], make_target(np.minimum(life, end), life <= end)
    )
    model.hypothesis_test({"x0": 0})
    assert any("Censoring depends" in str(w.message) for w in recwarn) == (dependence > 0)
