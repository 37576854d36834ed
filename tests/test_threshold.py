import numpy as np
import pandas as pd
import pytest
from helpers import as_read, weight_derivative
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qrlearn import KaplanMeierQRL, ThresholdQRL, make_target
from qrlearn._data.reading import read_sample
from qrlearn.datasets import load_lung, load_pbc, make_copula
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.nonparametric._beran import BeranCurve

MEDIAN = 1.243
COPULAS = [("clayton", 2.0, 0.5), ("gumbel", 2.0, 0.5), ("fgm", 0.9, 0.2)]


def beran(marker, y, bandwidth, t0=0.0, weight=None):
    return BeranCurve(read_sample(y, weight), t0, marker, bandwidth)


def tied_data(seed, n=40):
    rng = np.random.default_rng(seed)
    y = make_target(rng.integers(1, 9, n), rng.uniform(size=n) < 0.6)
    return rng.integers(0, 12, n) / 3, y, as_read(rng.uniform(0.5, 3, n))


def separate_curves(X, y, threshold, **options):
    above = np.asarray(X)[:, 0] > threshold
    return [
        KaplanMeierQRL(**options).fit(None, y[side]).predict(None)[0] for side in (~above, above)
    ]


@pytest.mark.parametrize(("copula", "theta", "tau"), COPULAS)
def test_generator_has_its_true_quantiles_dependence_and_censoring(copula, theta, tau):
    options = {"copula": copula, "theta": theta, "random_state": 0}
    data = make_copula(200_000, threshold=0.9, t0=0.5, quantile=0.4, censoring=0, **options)
    marker, remaining = data.data["marker"].to_numpy(), data.target["time"] - 0.5
    for side in (marker <= 0.9, marker > 0.9):
        ended = (remaining <= data.true_quantile)[side & (remaining > 0)]
        assert ended.mean() == pytest.approx(0.4, abs=0.01)
    assert stats.kendalltau(marker, remaining).statistic == pytest.approx(tau, abs=0.005)
    censored = ~make_copula(50_000, censoring=0.63, **options).target["event"]
    assert censored.mean() == pytest.approx(0.63, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [{"copula": "frank"}, {"theta": 0.5, "copula": "gumbel"}, {"t0": 50}, {"censoring": 1}],
)
def test_generator_refuses_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_copula(**options)


def average_of_product_limits(marker, y, weight, bandwidth):
    """Return the jumps of the average curve, as a weight for each row."""
    centres = np.arange(-2, 100)[:, None] * bandwidth / 2
    kernel = np.maximum(1 - ((marker - centres) / bandwidth) ** 2, 0).round(12)
    masses = np.zeros(len(y))
    for local in weight * kernel / kernel.sum(axis=0):
        alive = local.sum()
        for time in np.unique(y["time"][local > 0]):
            dying = local * ((y["time"] == time) & y["event"])
            jumps = alive * dying / local[y["time"] >= time].sum()
            masses, alive = masses + jumps, alive - jumps.sum()
        if alive > 1e-12:  # the unobserved tail stays with the window's last censored row
            last = np.flatnonzero((local > 0) & (y["time"] == time) & ~y["event"])
            masses[last[marker[last].argmax()]] += alive
    return masses


@pytest.mark.parametrize("bandwidth", [0.1, 0.7, 2.0])
@pytest.mark.parametrize("seed", range(4))
def test_curve_equals_the_average_of_kernel_weighted_product_limits(seed, bandwidth):
    marker, y, weight = tied_data(seed)
    masses = average_of_product_limits(marker, y, weight, bandwidth)
    masses = average_of_product_limits(marker, y, masses, 5 * bandwidth)
    times = np.arange(1, 9)[:, None]
    deaths, at_risk = ((y["time"] == times) & y["event"]) @ masses, (y["time"] >= times) @ masses
    curve = beran(marker, y, bandwidth, 2.0, weight)
    assert_allclose(curve.cdf_at(np.arange(1, 7)), 1 - np.cumprod(1 - (deaths / at_risk)[2:]))


@pytest.mark.parametrize("seed", range(6))
def test_influence_equals_finite_differences_on_tied_data(seed):
    marker, y, weight = tied_data(seed)
    curve = beran(marker, y, [0.2, 1.0][seed % 2], seed % 3, weight)
    expected = weight_derivative(lambda w: curve.reweighted(w).cdf, weight)
    actual = np.column_stack([curve.influence(step) for step in range(len(curve.times))])
    assert_allclose(actual, expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_resample_equals_a_fresh_fit_to_its_rows(seed):
    marker, y, _ = tied_data(seed)
    rows = np.random.default_rng(seed).integers(0, len(y), len(y))
    curve, fresh = beran(marker, y, 0.3, 1.0), beran(marker[rows], y[rows], 0.3, 1.0)
    counts = np.bincount(rows, minlength=len(y)).astype(float)
    for quantile in np.linspace(0.02, 0.98, 49):
        assert curve.quantile_under(counts, quantile) == fresh.quantile(quantile)
    assert_allclose(curve.reweighted(counts).cdf, fresh.cdf)


@pytest.mark.parametrize(("censoring", "bandwidth"), [(0.0, "cv"), (0.0, 1e-300), (0.4, 1e6)])
def test_no_censoring_or_no_smoothing_gives_separate_curves(censoring, bandwidth):
    X, y = make_copula(censoring=censoring, random_state=0, return_X_y=True)
    model = ThresholdQRL(MEDIAN, bandwidth=bandwidth, t0=0.3).fit(X, y)
    below, above = separate_curves(X, y, MEDIAN, t0=0.3)
    assert_allclose(model.params_, [below, above, above / below])
    assert_allclose(model.predict(pd.DataFrame({"marker": [9, MEDIAN]})), [above, below])


@pytest.mark.parametrize("censoring", [0.23, 0.63])
@pytest.mark.parametrize(("copula", "theta", "tau"), COPULAS)
def test_tracks_the_true_curves(copula, theta, tau, censoring):
    errors = []
    for seed, (t0, quantile) in enumerate([(0, 0.25), (0, 0.75), (0.6, 0.5), (MEDIAN, 0.25)]):
        estimand = {"threshold": MEDIAN, "t0": t0, "quantile": quantile}
        data = make_copula(
            10_000, copula=copula, theta=theta, censoring=censoring, random_state=seed, **estimand
        )
        model = ThresholdQRL(**estimand).fit(data.data, data.target)
        ends = model.confidence_interval(0.999, "score")
        assert data.true_params.between(ends["lower"], ends["upper"]).all()
        errors.append(model.params_[:2] / data.true_params[:2] - 1)
    assert np.abs(errors).mean() < 0.05


def test_censoring_that_depends_on_the_marker_biases_only_separate_curves():
    data = make_copula(20_000, theta=4, censoring=0.5, censoring_effect=-5, random_state=0)
    model = ThresholdQRL(MEDIAN).fit(data.data, data.target)
    assert_allclose(model.params_, data.true_params, rtol=0.04)
    assert separate_curves(data.data, data.target, MEDIAN)[0] > 1.12 * data.true_params["below"]


def test_cross_validation_narrows_the_window_where_the_marker_matters():
    def bandwidth(theta, seed):
        X, y = make_copula(1000, theta=theta, random_state=seed, return_X_y=True)
        return ThresholdQRL(MEDIAN).fit(X, y).bandwidth_

    weak, strong = (np.median([bandwidth(theta, s) for s in range(9)]) for theta in (0.001, 6))
    assert weak > 5 * strong


def test_high_bilirubin_shortens_life():
    frame = load_pbc().frame
    y = make_target(frame["time"], frame["status"] > 0)
    model = ThresholdQRL(3.4, random_state=0).fit(frame[["bili"]], y)
    for method in ("bootstrap", "score"):
        ratio = model.summary(method=method).loc["ratio"]
        assert ratio["lower"] < ratio["estimate"] < ratio["upper"] < 0.5
        assert ratio["pvalue"] < 0.005
    single = ThresholdQRL(3.4).fit(frame[["bili"]].astype("float32"), y)
    assert_array_equal(single.params_, model.params_)


def test_heavily_tied_karnofsky_score():
    frame = load_lung().frame.dropna(subset="ph.karno")
    X, y = frame[["ph.karno"]], make_target(frame["time"], frame["status"] == 2)
    table = ThresholdQRL(80, random_state=0).fit(X, y).summary()
    assert 1 < table.loc["ratio", "lower"] < table.loc["ratio", "upper"] < 3
    # Windows narrower than the score's steps of 10 give the average of its Kaplan-Meier curves.
    days = np.arange(1000)
    curves = {
        score: len(rows) * KaplanMeierFitter().fit(rows["time"], rows["status"] == 2).predict(days)
        for score, rows in frame.groupby("ph.karno")
    }
    sides = [sum(curves[score] for score in scores) for scores in [(50, 60, 70, 80), (90, 100)]]
    medians = [(side <= side[0] / 2).idxmax() for side in sides]
    assert_array_equal(ThresholdQRL(80, bandwidth=4).fit(X, y).params_[:2], medians)


def test_marker_unit_order_and_repeats_change_nothing():
    marker, y, weight = tied_data(0, 120)
    weight = np.ceil(weight).astype(int)
    options = {"t0": 1, "n_resamples": 99, "random_state": 0}
    first = ThresholdQRL(2.0, **options).fit(marker[:, None], y, weight)
    X = np.repeat(1e-12 * (marker + 5), weight)[::-1, None]
    second = ThresholdQRL(1e-12 * 7, **options).fit(X, np.repeat(y, weight)[::-1])
    assert second.bandwidth_ == pytest.approx(1e-12 * first.bandwidth_, abs=0, rel=1e-9)
    for method in ("bootstrap", "score"):
        assert_allclose(second.summary(method=method), first.summary(method=method), rtol=1e-6)


@pytest.mark.parametrize("method", ["bootstrap", "score"])
def test_tests_agree_with_intervals_and_add_up(method):
    X, y = make_copula(random_state=0, return_X_y=True)
    model = ThresholdQRL(MEDIAN, n_resamples=199, random_state=0).fit(X, y)

    def test(**null):
        return model.hypothesis_test(null, method)

    for name, (lower, upper) in model.confidence_interval(method=method).iterrows():
        for end, outward in [(lower, -1e-5), (upper, 1e-5)]:
            assert (
                test(**{name: end + outward}).pvalue <= 0.05 < test(**{name: end - outward}).pvalue
            )
    total = test(below=0.9).statistic + test(above=1.8).statistic
    assert test(below=0.9, above=1.8).statistic == pytest.approx(total)
    assert test(ratio=2, below=0.9).statistic == pytest.approx(total)
    assert test(above=1.8, ratio=2).statistic == pytest.approx(total)
    with pytest.raises(ValueError, match="at most two"):
        test(below=1, above=2, ratio=2)


def test_late_entry_uses_the_rows_observed_at_t0():
    X, y = make_copula(400, random_state=0, return_X_y=True)
    entry = np.random.default_rng(0).uniform(0, 0.5, 400) * y["time"]
    with pytest.warns(UserWarning, match="entered after t0"):
        late = ThresholdQRL(MEDIAN, t0=0.5).fit(X, make_target(y["time"], y["event"], entry=entry))
    seen = (entry <= 0.5) & (y["time"] > 0.5)
    landmark = make_target(y["time"][seen] - 0.5, y["event"][seen])
    assert_allclose(late.params_, ThresholdQRL(MEDIAN).fit(X[seen], landmark).params_)


def test_an_unobserved_tail_stays_unobserved():
    X = np.repeat([0.0, 1.0], 4)[:, None]
    y = make_target([1, 2, 3, 4, 1, 2, 3, 4], [1, 1, 1, 1, 1, 0, 0, 0])
    with pytest.warns(UserWarning, match=r"Above the threshold.*largest quantile.*0\.25"):
        model = ThresholdQRL(0.5, random_state=0).fit(X, y)
    assert_array_equal(model.params_, [2, np.inf, np.inf])
    for method in ("bootstrap", "score"):
        with pytest.warns(UserWarning, match="only 3 subjects at risk"):
            assert np.isinf(model.confidence_interval(method=method)["upper"][1:]).all()


def test_markers_without_follow_up_are_reported():
    X, y = make_copula(1000, censoring=0, random_state=0, return_X_y=True)
    end = np.where(X["marker"] > 1.9, 0.2, np.inf)
    with pytest.warns(ExtrapolationWarning, match="above the threshold"):
        ThresholdQRL(MEDIAN, bandwidth=0.2).fit(
            X, make_target(np.minimum(y["time"], end), y["time"] <= end)
        )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "threshold must be"),
        ({"threshold": 99}, NotIdentifiedError, "one side empty"),
        ({"threshold": 1, "t0": 99}, NotIdentifiedError, "Nobody at or below"),
        ({"threshold": 1, "bandwidth": "auto"}, ValueError, "'cv' or"),
        ({"threshold": 1, "bandwidth": 0}, ValueError, "'cv' or"),
    ],
)
def test_bad_options_are_explained(options, error, message):
    with pytest.raises(error, match=message):
        ThresholdQRL(**options).fit(*make_copula(random_state=0, return_X_y=True))


def test_one_marker_is_required():
    X, y = make_copula(random_state=0, return_X_y=True)
    with pytest.raises(ValueError, match=r"one numeric marker.*'age'"):
        ThresholdQRL(1).fit(X.assign(age=1.0), y)
