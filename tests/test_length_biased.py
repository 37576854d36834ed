import warnings
from fractions import Fraction

import numpy as np
import pytest
from helpers import as_read, weight_derivative
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy import stats

from qrlearn import KaplanMeierQRL, LengthBiasedQRL, compare_groups, make_target
from qrlearn._data.reading import read_sample
from qrlearn.datasets import make_prevalent_cohort
from qrlearn.diagnostics import check_stationarity
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.nonparametric._huang_qin import LengthBiasedCurve


def cohort(n, seed, **options):
    return make_prevalent_cohort(n, random_state=seed, **options).target


def on_grid(y, per_unit, rounding=np.rint):
    entry, time = rounding(y["entry"] * per_unit), rounding(y["time"] * per_unit)
    keep = time > entry
    return make_target(time[keep], y["event"][keep], entry=entry[keep])


def rescaled(y, factor):
    return make_target(y["time"] * factor, y["event"], entry=y["entry"] * factor)


def test_generator_equals_recruitment_by_rejection():
    rng = np.random.default_rng(0)
    lifetime = 2 * rng.weibull(2, 100_000)
    for growth, since_onset in [
        (0.0, rng.uniform(0, 10, len(lifetime))),
        (0.5, rng.exponential(2, len(lifetime))),
    ]:
        y, alive = cohort(5000, 1, follow_up=None, onset_growth=growth), lifetime > since_onset
        assert stats.ks_2samp(y["time"], lifetime[alive]).pvalue > 0.001
        assert stats.ks_2samp(y["entry"], since_onset[alive]).pvalue > 0.001


def test_generator_has_lopas_censoring_and_quantiles():
    for follow_up, share in [((1, 2), 0.30), ((0, 2), 0.51)]:
        censored = ~cohort(50_000, 0, follow_up=follow_up)["event"]
        assert censored.mean() == pytest.approx(share, abs=0.01)
    truth = [make_prevalent_cohort(t0=t0, quantile=0.75).true_quantile for t0 in (0, 0.5, 1)]
    assert_allclose(truth, [2.35, 1.91, 1.56], atol=0.005)


@pytest.mark.parametrize(
    "options", [{"follow_up": 2}, {"follow_up": (2, 1)}, {"onset_growth": -1}, {"onset_growth": 99}]
)
def test_generator_refuses_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_prevalent_cohort(**options)


def test_curve_worked_by_hand():
    # Backward 1, 2, 5, 9 and forward 3, 6, 2.5+, 1.5. The risk sets at times 4 and 8 are the
    # 4 and 2 rows that last, less 4 times the pooled curve. At 10.5 the last row dies.
    y = make_target([4, 8, 7.5, 10.5], [1, 1, 0, 1], entry=[1, 2, 5, 9])
    pooled_at_4 = Fraction(5, 8) * Fraction(3, 4)
    pooled_at_8 = pooled_at_4 * Fraction(1, 3)
    survival = np.cumprod([1 - 1 / (4 - 4 * pooled_at_4), 1 - 1 / (2 - 4 * pooled_at_8), 0])
    assert_allclose(LengthBiasedCurve(read_sample(y), 0.0).cdf, 1 - survival.astype(float))


def test_curve_equals_the_published_formula():
    y, t0 = cohort(300, 0), 0.5
    durations = np.r_[y["entry"], y["time"] - y["entry"]]
    pooled = KaplanMeierFitter().fit(durations, np.r_[np.ones(300), y["event"]])
    times = np.sort(y["time"][y["event"] & (y["time"] > t0) & (y["time"] < 2.5)])
    at_risk = (y["time"] >= times[:, None]).sum(axis=1) - 300 * pooled.predict(times).to_numpy()
    curve = LengthBiasedCurve(read_sample(y), t0)
    assert_allclose(curve.cdf_at(times - t0), 1 - np.cumprod(1 - 1 / at_risk))


def test_influence_equals_finite_differences_on_tied_data():
    bounded = 0
    for seed in range(8):
        y = on_grid(cohort(30, seed, follow_up=(0, 2)), 4)
        weight = as_read(np.random.default_rng(seed).uniform(0.5, 3, len(y)))
        curve = LengthBiasedCurve(read_sample(y, weight), t0=seed % 3)
        expected = weight_derivative(lambda w, curve=curve: curve.reweighted(w).cdf, weight)
        actual = np.column_stack([curve.influence(step) for step in range(len(curve.times))])
        assert_allclose(actual, expected, atol=1e-7)
        bounded += (curve._bounded & (curve.cdf < 1)).sum()
    assert bounded  # the lower bound on the risk set was among the cases


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_lopas_design_has_no_bias_and_shorter_intervals():
    rng, estimates, lengths = np.random.default_rng(0), [], []
    for _ in range(200):
        y = cohort(200, rng)
        models = [LengthBiasedQRL().fit(None, y), KaplanMeierQRL().fit(None, y)]
        naive = KaplanMeierQRL().fit(None, make_target(y["time"], y["event"]))
        estimates.append([model.predict(None)[0] for model in [*models, naive]])
        lengths.append(
            [np.ptp(m.predict_confidence_interval(None, method="score")) for m in models]
        )
    bias = np.mean(estimates, axis=0) - make_prevalent_cohort().true_quantile
    assert np.abs(bias[:2]).max() < 0.03
    assert bias[2] > 0.5
    huang_qin, product_limit = np.median(lengths, axis=0)
    assert 0.85 < huang_qin / product_limit < 0.95


def test_rounding_to_a_grid_adds_no_bias():
    y = on_grid(cohort(200_000, 0), 4)
    curve = LengthBiasedCurve(read_sample(y), 0.0)
    grid = np.arange(2, 10)
    assert_allclose(curve.cdf_at(grid), 1 - np.exp(-(((grid + 0.5) / 8) ** 2)), atol=0.008)


def test_ties_survive_a_change_of_unit_and_weights_equal_repeats():
    y = on_grid(cohort(300, 0), 12)
    weight = np.random.default_rng(0).integers(1, 4, len(y))
    curve = LengthBiasedCurve(read_sample(y, weight), 0.0)
    other = np.repeat(rescaled(y, 1 / 12), weight)[::-1]
    assert_allclose(LengthBiasedCurve(read_sample(other), 0.0).cdf, curve.cdf)
    assert check_stationarity(other).z == pytest.approx(
        check_stationarity(y, sample_weight=weight).z
    )


@pytest.mark.parametrize("method", ["score", "bootstrap", "plain"])
def test_groups_are_compared(method):
    cohorts = [make_prevalent_cohort(600, t0=1, scale=s, random_state=s) for s in (2, 3)]
    y, groups = np.concatenate([c.target for c in cohorts]), np.repeat(["a", "b"], 600)
    model = LengthBiasedQRL(t0=1, n_resamples=199, random_state=0)
    result = compare_groups(model, y, groups, method=method, confidence_level=0.99)
    lower, upper = result.confidence_interval
    assert 1 < lower < cohorts[1].true_quantile / cohorts[0].true_quantile < upper < 3


def test_entry_is_required():
    y = make_target([1, 2, 3], [1, 0, 1])
    with pytest.raises(ValueError, match="entry="):
        LengthBiasedQRL().fit(None, y)
    with pytest.raises(ValueError, match="entry="):
        check_stationarity(y)
    with pytest.raises(NotIdentifiedError, match="no events"):
        check_stationarity(make_target([1, 2], [0, 0], entry=[0.5, 1]))


def test_fit_warns_only_when_onset_is_not_stationary():
    with pytest.warns(UserWarning, match="not look stationary.*shorter"):
        LengthBiasedQRL(t0=0.5).fit(None, cohort(500, 0, onset_growth=1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        LengthBiasedQRL(t0=0.5).fit(None, cohort(500, 0))


def test_stationarity_statistic_equals_a_paired_log_rank_by_loops():
    y = cohort(40, 0)
    durations = np.array([y["entry"], y["time"] - y["entry"]])
    ends, backward = np.array([np.ones(40, dtype=bool), y["event"]]), np.array([[1.0], [0.0]])
    terms = np.zeros(40)
    for time in durations[ends]:
        at_risk, ending = durations >= time, durations == time
        centred = backward - at_risk[0].sum() / at_risk.sum()
        terms += (centred * (ending - at_risk / at_risk.sum())).sum(axis=0)
    assert check_stationarity(y).z == pytest.approx(terms.sum() / np.sqrt(terms @ terms))


def test_stationarity_holds_its_size_and_detects_rising_onset():
    rng = np.random.default_rng(0)
    null = [check_stationarity(cohort(200, rng)).pvalue for _ in range(500)]
    assert stats.kstest(null, "uniform").pvalue > 0.001
    assert 0.025 < np.mean(np.less(null, 0.05)) < 0.08
    rising = [check_stationarity(cohort(200, rng, onset_growth=0.5)).z for _ in range(50)]
    assert np.mean(np.greater(rising, 1.96)) > 0.8


@pytest.mark.parametrize("rounding", [np.floor, np.rint, np.ceil])
def test_rounding_is_not_mistaken_for_a_trend(rounding):
    assert check_stationarity(on_grid(cohort(20_000, 0), 4, rounding)).pvalue > 0.001
    assert check_stationarity(on_grid(cohort(2000, 0, onset_growth=1), 4, rounding)).z > 5


def test_stationarity_plot_draws_both_curves():
    from matplotlib.figure import Figure

    y, ax = cohort(100, 0), Figure().subplots()
    assert check_stationarity(y).plot(ax=ax) is ax
    (times, backward), (later, forward) = (line.get_data() for line in ax.lines)
    assert_allclose(backward, (y["entry"] > times[:, None]).mean(axis=1), atol=1e-12)
    peer = KaplanMeierFitter().fit(y["time"] - y["entry"], y["event"])
    assert_allclose(forward, peer.predict(later))
