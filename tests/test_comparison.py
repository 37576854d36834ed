"""Comparisons of groups and of times, against worked values and brute force."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import read_example
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2
from sklearn.base import clone

from qrlearn import (
    AalenJohansenQRL,
    JungJeongQRL,
    KaplanMeierQRL,
    LengthBiasedQRL,
    MeanResidualLife,
    ParametricCompetingRisksQRL,
    ParametricQRL,
    compare_groups,
    compare_times,
    make_target,
)
from qrlearn._inference.contrasts.polyline import Polyline
from qrlearn.exceptions import NotIdentifiedError

FAST = {"t0": 0.2, "n_resamples": 60, "random_state": 0}
ESTIMATORS = [
    KaplanMeierQRL(**FAST),
    AalenJohansenQRL(quantile=0.25, **FAST),
    LengthBiasedQRL(**FAST),
    MeanResidualLife(horizon=1.5, **FAST),
    ParametricQRL(**FAST),
    ParametricQRL(landmark=True, **FAST),
    ParametricCompetingRisksQRL(quantile=0.25, **FAST),
]
EVERY_METHOD = [
    pytest.param(estimator, method, id=f"{type(estimator).__name__}{number}-{method}")
    for number, estimator in enumerate(ESTIMATORS)
    for method in (None, *estimator._methods)
    if method != estimator._methods[0] or method in ("likelihood", "score")
]


def study(seed, scales=(1.0, 1.4), n=60, estimator=None, shape=1.0, step=None):
    """Return a target that suits the estimator, and the groups."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(len(scales)), n)
    life, entry = rng.weibull(shape, len(groups)), None
    if isinstance(estimator, LengthBiasedQRL):
        life = rng.gamma(1 + 1 / shape, size=len(groups)) ** (1 / shape)
    life *= np.take(scales, groups)
    end = rng.uniform(0, 8, len(groups))
    if isinstance(estimator, LengthBiasedQRL):
        entry = life * rng.random(len(groups))
        end += entry
    if step:
        life, end = np.ceil(life / step) * step, np.ceil(end / step) * step
    cause = 1 + (rng.random(len(groups)) < 0.3) * hasattr(estimator, "cause")
    return make_target(np.minimum(life, end), (life <= end) * cause, entry=entry), groups


def one_sample_statistic(estimator, y, method=None):
    model = clone(estimator).fit(None, y)
    return lambda value: model.hypothesis_test({"residual_life": value}, method).statistic


def test_example_3_4():
    frame, y = read_example("example_3_4")
    result = compare_groups(KaplanMeierQRL(t0=2), y, frame["group"], method="martingale")
    assert_allclose(result.groups["estimate"], [1.332, 1.357])
    assert result.statistic == pytest.approx(0.1036, abs=5e-5)
    assert_allclose(result.confidence_interval, [0.64, 1.63], atol=5e-3)
    assert (result.df, result.interpolated) == (1, False)


@pytest.mark.parametrize("method", ["likelihood", "score", "martingale"])
@pytest.mark.parametrize(("contrast", "null"), [("ratio", 0.8), ("difference", 0.9)])
def test_the_minimum_over_steps_equals_brute_force(method, contrast, null):
    y, groups = study(0, n=30)
    first, second = (one_sample_statistic(KaplanMeierQRL(), y[groups == g], method) for g in (0, 1))
    factor, shift = (null, 0) if contrast == "ratio" else (1, null)
    jumps = np.sort(np.r_[0, y["time"][groups == 0], (y["time"][groups == 1] - shift) / factor])
    values = (jumps[1:] + jumps[:-1]) / 2
    expected = min(first(value) + second(factor * value + shift) for value in values)
    result = compare_groups(
        KaplanMeierQRL(), y, groups, contrast=contrast, null=null, method=method
    )
    assert result.statistic == pytest.approx(expected)


def test_the_minimum_for_three_groups_equals_brute_force():
    y, groups = study(1, (1, 1.5, 2), n=25)
    parts = [one_sample_statistic(KaplanMeierQRL(), y[groups == g]) for g in range(3)]
    expected = min(sum(part(value) for part in parts) for value in y["time"] + 1e-7)
    result = compare_groups(KaplanMeierQRL(), y, groups, interpolate=False)
    assert (result.statistic, result.df) == (pytest.approx(expected), 2)
    assert result.estimate is result.confidence_interval is None


def test_interpolated_steps_are_added_where_they_balance():
    rng, n = np.random.default_rng(2), 41
    samples = [np.sort(scale * rng.exponential(size=n)) for scale in (1, 2)]
    roots = (np.arange(n) + 0.5 - n / 2) / np.sqrt(n / 4)  # the score's, halfway up each jump
    widths = [np.ptp(np.interp([-2.576, 2.576], roots, times)) for times in samples]

    def both(value):
        return np.array([np.interp(value, times, roots) for times in samples])

    balanced = both(brentq(lambda value: np.sum(both(value) / widths), 0.1, 3))
    y, groups = np.concatenate(samples), np.repeat([0, 1], n)
    result = compare_groups(KaplanMeierQRL(), y, groups, method="score", interpolate=True)
    assert result.statistic == pytest.approx(balanced @ balanced)


def test_without_a_slope_to_balance_by_the_interpolated_minimum_is_used():
    y, groups = study(2, (1, 2), n=5)
    fits = [KaplanMeierQRL().fit(None, y[groups == group]) for group in (0, 1)]
    lines = [Polyline.of(fit._inference("score"), interpolate=True) for fit in fits]
    expected = sum(line.at(np.linspace(0, 5, 500_000)) ** 2 for line in lines).min()
    for fit, other in zip(fits, lines[::-1], strict=True):  # in its jump, one root may be 0
        expected = min(expected, other.at(fit.predict(None))[0] ** 2)
    result = compare_groups(KaplanMeierQRL(), y, groups, method="score", interpolate=True)
    assert result.statistic == pytest.approx(expected, abs=1e-3)


def test_the_minimum_for_means_equals_brute_force():
    y, groups = study(3)
    estimator = MeanResidualLife(horizon=2)
    first, second = (one_sample_statistic(estimator, y[groups == g]) for g in (0, 1))
    best = minimize_scalar(lambda m: first(m) + second(m - 0.2), bounds=(0.6, 1.6))
    result = compare_groups(estimator, y, groups, contrast="difference", null=-0.2)
    assert result.statistic == pytest.approx(best.fun, rel=1e-6)


def test_exponential_groups_give_the_closed_forms():
    y, groups = study(4)
    events, exposure = np.bincount(groups, y["event"]), np.bincount(groups, y["time"])
    rates, pooled = events / exposure, events.sum() / exposure.sum()
    estimator = ParametricQRL(distribution="exponential", t0=1)
    wald = compare_groups(estimator, y, groups)
    assert wald.estimate == pytest.approx(rates[0] / rates[1])
    assert wald.statistic == pytest.approx(np.log(wald.estimate) ** 2 / (1 / events).sum(), 1e-5)
    likelihood = compare_groups(estimator, y, groups, method="likelihood")
    assert likelihood.statistic == pytest.approx(2 * events @ np.log(rates / pooled), 1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("estimator", "method"), EVERY_METHOD)
def test_every_method_inverts_when_the_groups_are_swapped(estimator, method):
    y, groups = study(5, estimator=estimator)
    result = compare_groups(estimator, y, groups, method=method)
    lower, upper = result.confidence_interval
    assert 0 < lower < result.estimate < upper < np.inf
    swapped = compare_groups(estimator, y, 1 - groups, method=method, null=1 / lower / 1.001)
    assert_allclose(1 / np.array(swapped.confidence_interval), [upper, lower], rtol=1e-4)
    assert swapped.estimate == pytest.approx(1 / result.estimate)
    assert 0.05 <= swapped.pvalue < 0.2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.parametrize("contrast", ["ratio", "difference"])
def test_the_interval_holds_what_the_test_accepts(contrast, interpolate):
    for seed in range(12):
        y, groups = study(seed, n=[4, 15, 80][seed % 3], step=[None, 0.25][seed % 2])
        estimator = KaplanMeierQRL(quantile=[0.2, 0.5, 0.5, 0.9][seed % 4])

        def compare(null=None, arguments=(estimator, y, groups)):
            return compare_groups(*arguments, contrast=contrast, null=null, interpolate=interpolate)

        for end, outward in zip(compare().confidence_interval, (-1, 1), strict=True):
            if np.isfinite(end) and (end > 0 or contrast == "difference"):
                assert compare(end).statistic <= chi2.ppf(0.95, 1) * (1 + 1e-9)
                assert compare(end + outward * 1e-5 * (abs(end) or 1)).pvalue < 0.05
            elif outward > 0 or contrast == "difference":
                assert compare(outward * 1e6).pvalue >= 0.05


def test_interpolation_does_not_split_an_atom():
    # Both medians are 2 beyond doubt, though the curves differ much on either side of it.
    y, groups, weight = [1.0, 2.0, 3.0] * 2, [0, 0, 0, 1, 1, 1], [400, 500, 100, 100, 500, 400]
    for interpolate in (False, True):
        result = compare_groups(
            KaplanMeierQRL(), y, groups, sample_weight=weight, interpolate=interpolate
        )
        assert (result.statistic, result.confidence_interval) == (0, (1, 1))


@pytest.mark.parametrize("contrast", ["ratio", "difference"])
def test_units_order_and_weights_change_nothing(contrast):
    y, groups = study(6, step=0.1)
    weight = np.random.default_rng(0).integers(1, 4, len(y))
    rows = np.random.default_rng(1).permutation(np.repeat(np.arange(len(y)), weight))
    in_days = make_target(y["time"][rows] * 365.25, y["event"][rows])
    unit = 1 if contrast == "ratio" else 365.25
    for strata in (None, np.arange(len(y)) % 2):
        first = compare_groups(
            KaplanMeierQRL(), y, groups, contrast=contrast, strata=strata, sample_weight=weight
        )
        strata = None if strata is None else strata[rows]
        second = compare_groups(
            KaplanMeierQRL(), in_days, groups[rows], contrast=contrast, strata=strata
        )
        assert second.statistic == pytest.approx(first.statistic)
        assert_allclose(
            second.confidence_interval, unit * np.array(first.confidence_interval), 1e-5
        )


@pytest.mark.parametrize("method", [None, "score", "martingale", "bootstrap"])
def test_a_group_that_never_reaches_the_quantile_gives_an_open_interval(method):
    y, groups = study(7, (0.5, 100))
    with pytest.warns(UserWarning, match="Group 1: .*never reaches"):
        result = compare_groups(KaplanMeierQRL(**FAST), y, groups, method=method)
    lower, upper = result.confidence_interval
    assert 1 < lower < upper == result.estimate == np.inf
    assert result.pvalue < 0.05


def test_two_such_groups_tell_nothing():
    y, groups = study(8, (100, 100))
    with pytest.warns(UserWarning, match="never reaches|Neither group") as caught:
        result = compare_groups(KaplanMeierQRL(), y, groups)
    assert "Neither group" in str(caught[-1].message)
    assert result.confidence_interval == (0, np.inf) and np.isnan(result.pvalue)


@pytest.mark.parametrize("estimator", [KaplanMeierQRL(), MeanResidualLife(horizon=1.5)])
def test_strata_add_up_and_share_the_best_ratio(estimator):
    y, cell = study(9, (1, 1.2, 2, 3.5), n=40)
    groups, strata = cell % 2, cell // 2

    def total(null):
        parts = ((y[strata == s], groups[strata == s]) for s in (0, 1))
        return sum(compare_groups(estimator, *part, null=null).statistic for part in parts)

    result = compare_groups(estimator, y, groups, strata=strata)
    assert (result.statistic, result.df) == (pytest.approx(total(1)), 2)
    least = result.homogeneity.statistic
    assert least == pytest.approx(total(result.estimate))
    assert all(least <= total(value) + 1e-6 for value in np.linspace(*result.strata["estimate"], 5))
    for end in result.confidence_interval:
        common = compare_groups(estimator, y, groups, strata=strata, null=end).common.statistic
        assert common == pytest.approx(chi2.ppf(0.95, 1), abs=1e-3)
        if not result.interpolated:
            assert common == pytest.approx(total(end) - least)


def test_smoothed_strata_add_their_signed_roots_by_their_slopes():
    y, cell = study(9, (1, 1.2, 2, 3), n=200)
    groups, strata = cell % 2, cell // 2
    compare = partial(compare_groups, KaplanMeierQRL(), null=1.3, confidence_level=0.99)
    alone = [compare(y[strata == s], groups[strata == s]) for s in (0, 1)]
    roots = np.array([np.sign(1.3 - one.estimate) * np.sqrt(one.statistic) for one in alone])
    slopes = 1 / np.ptp(np.log([one.confidence_interval for one in alone]), axis=1)
    common = compare(y, groups, strata=strata).common.statistic
    assert common == pytest.approx((slopes @ roots) ** 2 / (slopes @ slopes))
    exact = compare(y, groups, strata=strata, interpolate=False)
    assert exact.common.statistic == pytest.approx(exact.statistic - exact.homogeneity.statistic)


def test_the_common_wald_ratio_is_the_inverse_variance_mean():
    y, cell = study(10, (1, 1.2, 2, 3.5))
    events = np.bincount(cell, y["event"]).reshape(2, 2)
    precision = 1 / (1 / events).sum(axis=1)
    estimator = ParametricQRL(distribution="exponential")
    result = compare_groups(estimator, y, cell % 2, strata=cell // 2)
    centre = np.average(np.log(result.strata["estimate"]), weights=precision)
    margin = np.sqrt(chi2.ppf(0.95, 1) / precision.sum())
    assert_allclose(np.log(result.confidence_interval), [centre - margin, centre + margin], 1e-4)


def test_the_bootstrap_of_several_groups_is_close_to_wald():
    y, groups = study(11, (1, 1.3, 1.8), n=150)
    estimator = MeanResidualLife(horizon=2, random_state=0)
    wald, bootstrap = (
        compare_groups(estimator, y, groups, method=m) for m in ("wald", "bootstrap")
    )
    assert bootstrap.statistic == pytest.approx(wald.statistic, rel=0.2)


def test_the_result_prints_as_a_table():
    y, groups = study(12)
    arms = pd.Categorical(np.array(["placebo", "drug"])[groups], ["placebo", "drug"])
    result = pickle.loads(pickle.dumps(compare_groups(KaplanMeierQRL(t0=0.2), y, arms)))
    table = result.to_frame()
    assert list(table.index) == ["placebo", "drug", "ratio drug / placebo"]
    assert table.loc["drug", "survivors"] == np.sum(y["time"][groups == 1] > 0.2)
    assert tuple(table.iloc[-1, 3:]) == result.confidence_interval
    for text in (repr(result), result._repr_html_()):
        assert "Median residual life at t0 = 0.2" in text
        assert f"{result.estimate:.3f}" in text
        assert f"p = {result.pvalue:#.3g}" in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimator": JungJeongQRL()}, "fits without covariates"),
        ({"estimator": KaplanMeierQRL}, "not the class KaplanMeierQRL"),
        ({"groups": np.zeros(120)}, "at least two groups"),
        ({"groups": [0, 1]}, "different lengths"),
        ({"groups": np.r_[np.nan, np.arange(119) % 2]}, "missing in 1 row"),
        ({"groups": np.arange(120) % 3, "null": 2}, "only equality"),
        ({"strata": np.repeat([0, 1], 60)}, "within some stratum"),
        ({"null": 0}, "ratio above 0"),
        ({"contrast": "odds"}, "contrast must be one of"),
        ({"method": "wald"}, "method must be one of"),
    ],
)
def test_bad_input_is_explained(changes, message):
    y, groups = study(13)
    with pytest.raises(ValueError, match=message):
        compare_groups(**{"estimator": KaplanMeierQRL(), "y": y, "groups": groups, **changes})


def test_what_cannot_be_compared_is_reported():
    y, groups = study(14)
    with pytest.warns(UserWarning, match="Left out 5 rows in strata that hold only one group"):
        result = compare_groups(KaplanMeierQRL(), y, groups, strata=np.arange(120) < 5)
    assert result.statistic == compare_groups(KaplanMeierQRL(), y[5:], groups[5:]).statistic
    with pytest.warns(UserWarning, match="restricted mean|cut at different times") as caught:
        compare_groups(MeanResidualLife(), *study(14, (10, 10)))
    assert "cut at different times" in str(caught[-1].message)
    y["event"][groups == 1] = False
    with pytest.raises(NotIdentifiedError, match="Group 1"):
        compare_groups(ParametricQRL(), y, groups)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("estimator", "method"), EVERY_METHOD)
def test_every_method_sees_residual_life_fall_with_age(estimator, method):
    y = study(15, (1,), n=250, estimator=estimator, shape=2.5)[0]
    result = compare_times(estimator, y, [0.7, 0.1], method=method)
    assert list(result.times.index) == [0.1, 0.7]
    assert result.times["estimate"].is_monotonic_decreasing
    assert (result.df, result.pvalue < 0.04) == (1, True)


def test_times_without_overlap_are_like_independent_groups():
    y = study(16, (1,), n=400, shape=1.3)[0]
    estimator, later = KaplanMeierQRL(quantile=0.25), y[y["time"] > 1]
    stacked = np.r_[y, make_target(later["time"] - 1, later["event"])]
    groups = compare_groups(estimator, stacked, np.arange(len(stacked)) >= len(y))
    assert compare_times(estimator, y, [0, 1]).statistic == pytest.approx(groups.statistic, 1e-6)


def test_means_at_several_times_match_the_delta_method():
    time = np.random.default_rng(17).weibull(1.05, 3000)
    starts = np.array([0.0, 0.3, 0.8])
    alive = time[:, None] > starts
    remaining = (time[:, None] - starts) * alive
    means = remaining.sum(axis=0) / alive.sum(axis=0)
    influence = np.diff((remaining / means - 1) * alive / alive.sum(axis=0), axis=1)
    change = np.diff(np.log(means))
    expected = change @ np.linalg.solve(influence.T @ influence, change)
    for method, tolerance in [("wald", 0.01), ("likelihood", 0.1)]:
        result = compare_times(MeanResidualLife(), time, starts, method=method)
        assert (result.statistic, result.df) == (pytest.approx(expected, rel=tolerance), 2)


def test_times_that_no_event_separates_do_not_differ():
    y = study(18, (1,), n=200)[0]
    assert compare_times(KaplanMeierQRL(), y, [0.3, 0.3001]).pvalue > 0.9


def test_a_weibull_model_tests_for_a_constant_hazard():
    y = study(19, (1,), n=150, shape=1.2)[0]
    weibull, exponential = (
        ParametricQRL(distribution=name).fit(None, y).log_likelihood_
        for name in ("weibull", "exponential")
    )
    with pytest.warns(UserWarning, match="only the first with the last"):
        result = compare_times(ParametricQRL(), y, [0, 0.5, 1], method="likelihood")
    assert (result.statistic, result.df) == (pytest.approx(2 * (weibull - exponential), 1e-5), 1)
    with pytest.raises(ValueError, match="by assumption"):
        compare_times(ParametricQRL(distribution="exponential"), y, [0, 1])


@pytest.mark.parametrize("t0", [1.0, [1.0], [1.0, 1.0], [-1.0, 1.0], [0.0, np.nan]])
def test_bad_times_are_refused(t0):
    with pytest.raises(ValueError, match="t0"):
        compare_times(KaplanMeierQRL(), study(20)[0], t0)
