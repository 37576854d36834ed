"""Kaplan-Meier and Aalen-Johansen residual life, against worked values and brute force."""

import numpy as np
import pytest
from helpers import REFERENCE, read_example, weight_derivative
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import xlogy
from scipy.stats import chi2

from qrlearn import AalenJohansenQRL, KaplanMeierQRL, make_target
from qrlearn._data.reading import read_sample
from qrlearn._inference.step_test import knot_variance
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn.datasets import load_channing, load_lung, load_mgus2
from qrlearn.nonparametric._hazard_likelihood import likelihood_ratios

STEP_METHODS = ["likelihood", "score", "martingale", "plain"]


def rescaled(y, per_year):
    """Return a data set's target in its original whole days or months."""
    entry = np.round(y["entry"] * per_year) if "entry" in y.dtype.names else None
    return make_target(np.round(y["time"] * per_year), y["event"], entry=entry)


def tied_sample(seed, n=30, causes=1, late=False):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 12, n).astype(float)
    event = rng.integers(1, causes + 1, n) * (rng.random(n) < 0.75)
    entry = np.floor(time * rng.random(n)) * (rng.random(n) < 0.4) if late else None
    return make_target(time, event, entry=entry, censored=0, causes=list(range(1, causes + 1)))


def statistic(model, value, method=None):
    return model.hypothesis_test({"residual_life": value}, method).statistic


def ends(model, level=0.95, method=None):
    return model.confidence_interval(level, method).to_numpy()[0]


def test_example_3_3():
    model = KaplanMeierQRL(t0=2).fit(None, read_example("example_3_3")[1])
    assert model.params_["residual_life"] == pytest.approx(1.293963, abs=1e-6)
    assert_allclose(ends(model, method="martingale"), [1.2314, 1.3706], atol=1e-4)
    # The whole curve is 0.7 at t0 and 0.24 just after the estimate.
    variance = (0.24 - 0.7 / 2) ** 2 / statistic(model, 1.3, "martingale")
    assert variance == pytest.approx(0.01022456, abs=1e-8)


def test_example_4_3():
    model = AalenJohansenQRL(t0=2, quantile=0.2).fit(None, read_example("example_4_3")[1])
    assert model.predict(None) == pytest.approx(1.666)


def test_zhou_lung_median():
    model = KaplanMeierQRL(t0=365.25).fit(None, rescaled(load_lung(return_X_y=True)[1], 365.25))
    assert model.params_["residual_life"] == 258.75
    assert_array_equal(ends(model, 0.9), [184.75, 321.75])
    pvalues = [model.hypothesis_test({"residual_life": v}).pvalue for v in (184.75, 321.7499)]
    assert_allclose(pvalues, [0.1135797, 0.1192006], atol=1e-6)


def test_reference_values():
    X, channing = load_channing(return_X_y=True)
    studies = {
        "lung_kaplan_meier": (KaplanMeierQRL, rescaled(load_lung(return_X_y=True)[1], 365.25)),
        "channing_kaplan_meier": (KaplanMeierQRL, rescaled(channing[X["male"] == 0], 12)),
        "mgus2_aalen_johansen": (AalenJohansenQRL, rescaled(load_mgus2(return_X_y=True)[1], 12)),
    }
    for name, (estimator, y) in studies.items():
        for case in REFERENCE[name]["cases"]:
            settings = {key: value for key, value in case.items() if key != "residual_life"}
            assert estimator(**settings).fit(None, y).predict(None) == case["residual_life"]


def test_worked_curve_with_ties_and_late_entry():
    # At 2: four at risk (the entrant at 2 is not yet), one of each cause, one censored after.
    # At 5: the two left; one has cause 1.
    y = make_target([5, 2, 2, 7, 2], [1, 2, 0, 0, 1], entry=[2, 0, 0, 0, 1])
    curve = IncidenceCurve(read_sample(y))
    assert_array_equal(curve.times, [2, 5])
    assert_allclose(curve.cdf, [1 / 4, 1 / 4 + 1 / 2 * 1 / 2])
    assert_allclose(curve.survival, [1 / 2, 1 / 4])
    assert curve.variance()[0] == pytest.approx(1 / 4 * 3 / 4 / 4)


@pytest.mark.parametrize("n", [10, 30, 70, 1000])
def test_a_curve_that_touches_the_quantile_has_reached_it(n):
    for tenths in range(1, 10):
        model = KaplanMeierQRL(quantile=tenths / 10).fit(None, np.arange(1.0, n + 1))
        assert model.predict(None) == n * tenths // 10


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("causes", [1, 2])
def test_influence_is_the_derivative_in_the_weights(causes, late):
    weight = np.random.default_rng(0).uniform(0.5, 2, 30)
    survivors = read_sample(tied_sample(1, causes=causes, late=late), weight).survivors(2)
    curve = IncidenceCurve(survivors)
    expected = weight_derivative(lambda w: curve.reweighted(w).cdf, survivors.weight)
    influence = np.column_stack([curve.influence(step) for step in range(len(curve.times))])
    assert_allclose(influence, expected, atol=1e-8)
    if not late:
        assert_allclose(curve.variance(), survivors.weight @ expected**2, atol=1e-9)


def test_variance_with_late_entry_is_greenwoods():
    curve = IncidenceCurve(read_sample(tied_sample(2, n=60, late=True)))
    inner = curve.remaining > 0
    terms = curve.failures[inner] / (curve.at_risk * curve.remaining)[inner]
    assert_allclose(curve.variance()[inner], curve.survival[inner] ** 2 * np.cumsum(terms))


def test_variance_through_knots_is_close_to_the_closed_form():
    rng = np.random.default_rng(3)
    curve = IncidenceCurve(read_sample(make_target(rng.random(2000), rng.integers(0, 3, 2000))))
    centre = curve.crossing(0.2)
    near = slice(centre - 60, centre + 60)
    assert_allclose(knot_variance(curve, centre)[near], curve.variance()[near], rtol=2e-3)


@pytest.mark.parametrize("late", [False, True])
def test_likelihood_equals_a_general_optimiser(late):
    y = tied_sample(4, late=late)
    model = KaplanMeierQRL(t0=1, quantile=0.4).fit(None, y)
    curve = IncidenceCurve(read_sample(y).survivors(1))
    for size in range(1, len(curve.times)):
        failed, lasted = curve.failures[:size], curve.remaining[:size]

        def loss(hazard, failed=failed, lasted=lasted):
            return -2 * np.sum(xlogy(failed, hazard) + xlogy(lasted, 1 - hazard))

        best = minimize(
            loss,
            np.full(size, 1 - 0.6 ** (1 / size)),
            bounds=[(1e-6, 1 - 1e-6)] * size,
            constraints={"type": "eq", "fun": lambda hazard: np.log1p(-hazard).sum() - np.log(0.6)},
            tol=1e-12,
        )
        expected = best.fun - loss(failed / (failed + lasted))
        assert statistic(model, curve.times[size - 1] + 0.5) == pytest.approx(expected, abs=1e-6)


def test_without_censoring_the_tests_are_binomial():
    n, quantile = 40, 0.3
    model = KaplanMeierQRL(quantile=quantile).fit(None, np.arange(1.0, n + 1))
    for count in range(n + 1):
        share = count / n
        ratio = xlogy(share, share / quantile) + xlogy(1 - share, (1 - share) / (1 - quantile))
        wilson = n * (share - quantile) ** 2 / (quantile * (1 - quantile))
        assert statistic(model, count + 0.5) == pytest.approx(2 * n * ratio, abs=1e-9)
        assert statistic(model, count + 0.5, "score") == pytest.approx(wilson, abs=1e-9)


def test_a_long_curve_has_exact_tests_and_closely_interpolated_steps():
    rng = np.random.default_rng(5)
    model = KaplanMeierQRL().fit(None, make_target(rng.random(2000), rng.random(2000) < 0.6))
    curve = model._fitted_curve
    steps = np.arange(0, len(curve.times) - 1, 7)
    exact = likelihood_ratios(curve.failures, curve.remaining, 0.5, steps)
    stored = model._inference("likelihood").roots[steps + 1] ** 2
    assert_allclose(stored[exact < 30], exact[exact < 30], rtol=1e-4)
    assert_allclose(stored, exact, rtol=0.02)
    between = (curve.times[steps] + curve.times[steps + 1]) / 2
    assert_allclose([statistic(model, value) for value in between[::9]], exact[::9], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", [*STEP_METHODS, "bootstrap"])
def test_an_interval_holds_what_its_test_accepts(method):
    for seed in range(12):
        y = tied_sample(seed, n=[3, 8, 40][seed % 3], late=seed % 2)
        model = KaplanMeierQRL(t0=1, quantile=[0.1, 0.5, 0.75, 0.95][seed % 4], n_resamples=50)
        lower, upper = ends(model.set_params(random_state=0).fit(None, y), 0.9, method)
        for value in np.arange(0.5, 13, 0.5):
            assert (statistic(model, value, method) <= chi2.ppf(0.9, 1)) == (
                lower <= value <= upper
            )


def test_heavy_ties_leave_the_estimate_inside_its_interval():
    model = KaplanMeierQRL().fit(None, [1.0, 2.0, 3.0], sample_weight=[300, 400, 300])
    for method in STEP_METHODS:
        assert_array_equal(ends(model, method=method), [2, 2])
        assert statistic(model, 2.0, method) == 0


def test_one_cause_is_kaplan_meier():
    y = tied_sample(6, n=80, late=True)
    first, second = (
        estimator(t0=2, n_resamples=60, random_state=0).fit(None, y)
        for estimator in (KaplanMeierQRL, AalenJohansenQRL)
    )
    for method in ("score", "plain", "bootstrap"):
        assert_array_equal(first.summary(method=method), second.summary(method=method))


def test_exponential_causes_give_the_closed_form():
    rng, n = np.random.default_rng(7), 100_000
    times = rng.exponential([1 / 0.1, 1 / 0.3, 1 / 0.2], (n, 3))
    y = make_target(times.min(axis=1), times.argmin(axis=1))
    lower, upper = ends(AalenJohansenQRL(t0=1, quantile=0.4).fit(None, y), 0.999)
    assert lower < -np.log(1 - 0.4 * 0.5 / 0.3) / 0.5 < upper < 1.1 * lower


def test_a_rare_cause_names_a_quantile_that_works():
    y = load_mgus2(return_X_y=True)[1]
    with pytest.warns(UserWarning, match="largest quantile that can be estimated is 0.161"):
        model = AalenJohansenQRL().fit(None, y)
    assert model.predict(None) == np.inf
    assert np.isfinite(AalenJohansenQRL(quantile=0.161).fit(None, y).predict(None))


@pytest.mark.parametrize("method", [*STEP_METHODS, "bootstrap"])
def test_an_unreached_quantile_is_bounded_only_from_below(method):
    y = make_target(np.r_[1, 2, np.full(98, 5.0)], np.arange(100) < 2)
    with pytest.warns(UserWarning, match="never reaches"):
        model = KaplanMeierQRL(n_resamples=50).fit(None, y)
    assert_array_equal(ends(model, method=method), [5, np.inf])
    assert statistic(model, 50.0, method) == 0


def test_without_events_the_bound_stops_where_few_are_left():
    with pytest.warns(UserWarning, match="No event"):
        model = KaplanMeierQRL().fit(None, make_target(np.arange(1.0, 21), np.zeros(20)))
    # Half could fail at one time unseen only if at most two were at risk: 4 log 2 < 3.84 < 6 log 2.
    assert_array_equal(ends(model), [18, np.inf])


def test_no_survivor():
    with pytest.warns(UserWarning, match="Nobody is under observation beyond"):
        model = KaplanMeierQRL(t0=9).fit(None, [1.0, 2.0])
    for method in [*STEP_METHODS, "bootstrap"]:
        assert_array_equal(model.summary(method=method), [[np.inf, 0, np.inf]])


@pytest.mark.filterwarnings("ignore:Nobody is under observation between")
def test_a_collapse_warns_and_a_later_t0_escapes_it(recwarn):
    X, y = load_channing(return_X_y=True)
    men = rescaled(y[X["male"] == 1], 12)
    with pytest.warns(UserWarning, match="collapses to zero.*time 781"):
        collapsed = KaplanMeierQRL(t0=760).fit(None, men)
    later = KaplanMeierQRL(t0=816).fit(None, men)
    assert not recwarn
    assert collapsed.predict(None, t0=816) == later.predict(None) > 100


def test_time_in_which_nobody_is_watched_warns():
    with pytest.warns(UserWarning, match="between times 0 and 61.08"):
        KaplanMeierQRL().fit(*load_channing(return_X_y=True))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("estimator", "causes"), [(KaplanMeierQRL, 1), (AalenJohansenQRL, 2)])
def test_predictions_at_other_times_equal_refits(estimator, causes):
    starts = np.array([7, 0, 2.5, 11, 3, 10, 40, 3])
    for seed in range(10):
        y = tied_sample(seed, n=12, causes=causes, late=True)
        expected = [estimator(t0=t, quantile=0.25).fit(None, y).predict(None)[0] for t in starts]
        model = estimator(t0=1).fit(None, y)
        assert_allclose(model.predict(np.zeros((8, 1)), t0=starts, quantile=0.25), expected)
    with pytest.raises(ValueError, match="different lengths"):
        model.predict(np.zeros((3, 1)), t0=starts)
