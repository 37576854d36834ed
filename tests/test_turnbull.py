"""Turnbull's estimate and its likelihood ratios, against brute force and emplik."""

import numpy as np
import pytest
from helpers import as_read
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.isotonic import IsotonicRegression

from benchmarks.validation._inspections import inspected
from qrlearn import KaplanMeierQRL, MeanResidualLife, TurnbullQRL, make_interval_target, make_target
from qrlearn._data.reading import read_sample
from qrlearn.metrics import log_likelihood_scorer
from qrlearn.nonparametric import _interval_information
from qrlearn.nonparametric._interval_mean import IntervalMean
from qrlearn.nonparametric._turnbull_curve import Turnbull, TurnbullCurve
from qrlearn.nonparametric._turnbull_ratio import TurnbullTest, null_scale

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "error::sklearn.exceptions.ConvergenceWarning"
)


def visits(scheme, n, seed=0, **more):
    rng = np.random.default_rng(seed)
    return make_interval_target(*inspected(5 * rng.weibull(1.5, n), scheme, rng), **more)


def tangle(seed, n=25, late=False):
    """Rows of every kind on whole times, so that all sorts of ties occur."""
    rng = np.random.default_rng(seed)
    lower = rng.integers(0, 7, n)
    upper = np.maximum(lower + rng.choice([0, 1, 2, 4, np.inf], n), 1)
    lower[np.isinf(upper)] += 1
    entry = np.maximum(lower - rng.integers(1, 8, n), 0) if late else None
    return make_interval_target(lower, upper, entry=entry), rng.integers(1, 4, n)


def curve_of(y, t0, weight=None):
    return TurnbullCurve(Turnbull.of(read_sample(y, weight, intervals=True)), t0)


POINTS = np.arange(0.25, 12, 0.25)  # at each whole time, and three between each two


def log_likelihood(y, weight, hazard):
    """Write the likelihood out for hazards at `POINTS`, with a matrix."""
    lower, upper = y["lower"][:, None], y["upper"][:, None]
    holds = (upper >= POINTS) & ((lower < POINTS) | (upper == POINTS)) & np.isfinite(upper)
    entry = y["entry"][:, None] if "entry" in y.dtype.names else 0
    exposure = weight @ ((entry < POINTS) & (lower >= POINTS) & ~holds)
    holds, weight = holds[holds.any(axis=1)], weight[holds.any(axis=1)]
    chance = -np.expm1(-holds.astype(float) @ hazard) + 1e-300
    return weight @ np.log(chance) - exposure @ hazard, (
        weight / chance - weight
    ) @ holds - exposure


def brute_force(y, weight, constraints=()):
    return -minimize(
        lambda hazard: tuple(-part for part in log_likelihood(y, weight, hazard)),
        np.full(len(POINTS), 0.05),
        jac=True,
        method="SLSQP",
        bounds=[(1e-10, 40)] * len(POINTS),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 2000},
    ).fun


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_the_estimate_meets_the_optimality_conditions(seed, late):
    y, weight = tangle(seed, late=late)
    curve, hazard = curve_of(y, 0.0, weight), np.zeros(len(POINTS))
    some = curve.hazard > 0
    places = curve.cells.upper[some] - 0.25 * (curve.cells.lower < curve.cells.upper)[some]
    hazard[POINTS.searchsorted(places)] = np.minimum(curve.hazard[some], 50)
    gradient = log_likelihood(y, weight, hazard)[1]
    assert gradient.max() < 1e-7
    assert np.abs(gradient[hazard > 0]).max() < 1e-7


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SciPy 1.12's SLSQP
@pytest.mark.parametrize("seed", range(6))
def test_the_ratio_is_that_of_a_general_optimiser(seed):
    (y, weight), t0 = tangle(seed, late=seed % 2), [0.0, 1.0, 1.5][seed % 3]
    curve = curve_of(y, t0, weight)
    test, best = TurnbullTest(curve, 0.4), brute_force(y, weight)
    for end in (2.6, 4.6, 6.6, 9.6):
        within = ((t0 < POINTS) & (end > POINTS)).astype(float)
        held = {
            "type": "eq",
            "fun": lambda h, a=within: a @ h + np.log(0.6),
            "jac": lambda h, a=within: a,
        }
        found = test.profile(None, [end - t0]) * null_scale(curve, 0.4)
        assert_allclose(found, 2 * (best - brute_force(y, weight, held)), atol=1e-4)


def test_a_single_inspection_gives_the_isotonic_regression():
    y = visits("single", 500)
    failed = np.isfinite(y["upper"])
    seen = np.where(failed, y["upper"], y["lower"])
    found = TurnbullQRL().fit(None, y).predict_survival_function(None, seen)[0]
    assert_allclose(1 - found, IsotonicRegression().fit_transform(seen, failed), atol=1e-10)


def test_conjugate_gradients_agree_with_the_factorisation(monkeypatch):
    y = np.concatenate([visits(scheme, 150) for scheme in ("double", "periodic")])
    expected = curve_of(y, 0.0).hazard
    monkeypatch.setattr(_interval_information, "_BAND_ENTRIES", 1)
    assert_allclose(curve_of(y, 0.0).hazard, expected, atol=1e-9)


def test_doubly_censored_tests_equal_emplik():
    """The values are -2LLR of el.cen.EM2, in the R package emplik."""
    first, second, third = (np.arange(1, 61) * np.sqrt(k) % 1 for k in (22, 23, 27))
    life, left = 5 * (-np.log(first)) ** (1 / 1.5), 3 * second
    right = left + 3 + 9 * third
    left[life.argmin()], right[life.argmax()] = 0, 99
    time = np.clip(life, left, right)
    y = make_interval_target(np.where(life < left, 0, time), np.where(life > right, np.inf, time))
    means = {2.6: 3.95564856, 3: 0.804065575, 4.2: 2.72491424, 5: 8.93315293}
    medians = {1.5: 7.16299758, 2.2: 1.54303651, 3.6: 2.86045836, 4.5: 8.79952566}
    for cls, expected in ((MeanResidualLife, means), (TurnbullQRL, medians)):
        model = cls(t0=2).fit(None, y)
        found = [model.hypothesis_test({"residual_life": value}).statistic for value in expected]
        assert_allclose(found, list(expected.values()), rtol=1e-6)


def test_the_mean_s_methods_agree():
    model = MeanResidualLife(t0=1, horizon=6, n_resamples=199, random_state=0)
    model.fit(None, visits("double", 300))
    widths = [np.ptp(model.predict_confidence_interval(None, 0.8, m)) for m in model._methods]
    assert_allclose(widths, widths[0], rtol=0.2)
    for end in model.predict_confidence_interval(None)[0]:
        assert_allclose(model.hypothesis_test({"residual_life": end}).pvalue, 0.05, rtol=1e-4)


def test_without_intervals_it_is_kaplan_meier():
    rng = np.random.default_rng(0)
    time = rng.integers(3, 30, 80)
    y = make_target(time, rng.random(80) < 0.7, entry=rng.integers(0, 3, 80))
    ours, theirs = (cls(t0=4).fit(None, y) for cls in (TurnbullQRL, KaplanMeierQRL))
    assert ours.summary().to_numpy().tolist() == theirs.summary().to_numpy().tolist()
    assert_allclose(curve_of(y, 4.0).cdf, theirs._fitted_curve.cdf)


def test_bounds_show_what_the_data_leave_open():
    y, weight = make_interval_target([0, 2, 4], [2, 4, 6]), [3, 3, 4]
    assert TurnbullQRL().fit(None, y, weight).bounds_ == (2, 4)
    # Of those who outlive 1, either 6 in 10 or 3 in 7 fail by time 4.
    model = TurnbullQRL(t0=1).fit(None, y, weight)
    assert (model.predict(None), model.bounds_) == (3, (1, 5))
    lower, upper = model.fit(None, y, np.multiply(weight, 1000)).predict_confidence_interval(None)[
        0
    ]
    assert (lower, upper) == (1, 5)


@pytest.mark.parametrize(
    ("scheme", "low", "high"), [("single", 0.59, 0.62), ("common", 1, 1), ("double", 1, 1)]
)
def test_the_reference_is_the_known_limit(scheme, low, high):
    assert low <= null_scale(curve_of(visits(scheme, 3000), 1.0), 0.5) <= high


@pytest.mark.parametrize("scheme", ["single", "periodic", "common"])
def test_the_interval_is_what_the_test_accepts(scheme):
    test = TurnbullTest(curve_of(visits(scheme, 60), 1.0), 0.5)
    exact = np.array([test._root(piece) for piece in range(len(test.times) + 1)])
    accepted = np.flatnonzero(np.abs(exact) <= 1.959964)
    edges = np.r_[0, test.times, np.inf]
    assert test.interval(0.95).tolist() == [edges[accepted[0]], edges[accepted[-1] + 1]]
    assert_allclose(test.roots[accepted], exact[accepted], atol=0.3)


def test_influences_match_finite_differences():
    y, weight = tangle(3, 60, late=True)[0], np.random.default_rng(0).uniform(1, 2, 60)
    curve = curve_of(y, 1.0, weight)
    found = np.c_[curve.influence(1), IntervalMean(curve, 5.0).influence()]
    for row in range(0, 60, 4):
        step = 1e-5 * (np.arange(60) == row)
        moved = (curve.reweighted(as_read(weight) + side * step) for side in (1, -1))
        up, down = (np.array([one.cdf[1], IntervalMean(one, 5.0).value]) for one in moved)
        assert_allclose(found[row], (up - down) / 2e-5, atol=1e-7)


@pytest.mark.parametrize("cls", [TurnbullQRL, MeanResidualLife])
def test_weights_copies_and_split_rows(cls):
    y, number = visits("periodic", 120), np.arange(120)

    def found(lower, upper, weight=None, **more):
        model = cls(t0=1).fit(None, make_interval_target(lower, upper, **more), weight)
        return np.r_[model.predict(None), model.predict_confidence_interval(None)[0]]

    lower, upper, thrice = y["lower"], y["upper"], number.repeat(3)
    assert_allclose(found(lower, upper, np.full(120, 3)), found(lower[thrice], upper[thrice]))
    single = found(lower, upper, cluster=number)
    assert_allclose(found(lower[thrice], upper[thrice], cluster=thrice), single, rtol=1e-5)
    assert_allclose(found(lower, upper, np.full(120, 70.5)), single)
    split = np.flatnonzero(lower > 0)
    entry = np.r_[lower / 2, 0 * split]
    bounds = np.r_[lower, lower[split] / 2], np.r_[upper, np.inf + split]
    assert_allclose(found(*bounds, entry=entry, cluster=np.r_[number, split]), single)


def test_an_early_collapse_gets_a_warning():
    y = make_interval_target([0, 3, 4, 6], [1, 5, 6, None], entry=[0, 2, 2, 2])
    with pytest.warns(UserWarning, match="collapses to zero early"):
        TurnbullQRL().fit(None, y)
    assert TurnbullQRL(t0=2).fit(None, y).predict(None) == 3


@pytest.mark.parametrize("cls", [TurnbullQRL, MeanResidualLife])
@pytest.mark.parametrize("t0", [0, 1.5, 3, 50])
@pytest.mark.parametrize("seed", range(8))
def test_tiny_samples_have_answers(cls, t0, seed):
    y, weight = tangle(seed, n=1 + seed, late=seed % 2)
    model = cls(t0=t0).fit(None, y, weight)
    lower, upper = model.predict_confidence_interval(None)[0]
    assert lower <= model.predict(None)[0] <= upper
    if cls is TurnbullQRL:
        assert model.bounds_[0] <= model.predict(None)[0] <= model.bounds_[1]
        assert np.isfinite(log_likelihood_scorer(model, None, tangle(9)[0]))
