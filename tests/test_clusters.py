"""Clusters, sampling weights and start/stop rows: R's values, pairs and few clusters."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, said_by
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qrlearn import (
    CoxQRL,
    DoublyRobustQRL,
    InverseWeightedQRL,
    KaplanMeierQRL,
    MeanResidualLife,
    ParametricQRL,
    ThresholdQRL,
    compare_groups,
    compare_paths,
    compare_times,
    make_target,
    residual_life_path,
)
from qrlearn._data.reading import read_sample
from qrlearn._inference.step_test import curve_variance
from qrlearn._inference.variance import influence_covariance
from qrlearn._survival.effective_size import effective_size
from qrlearn.datasets import (
    load_channing,
    load_lung,
    load_pbcseq,
    load_retinopathy,
    make_prevalent_cohort,
    make_regression,
)
from qrlearn.diagnostics import check_stationarity, goodness_of_fit
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.metrics import quantile_calibration

pytestmark = pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")


def heart():
    frame = pd.read_csv(DATA / "heart.csv")
    y = make_target(frame["stop"], frame["event"], entry=frame["start"], cluster=frame["id"])
    return frame[["age", "surgery", "transplant"]], y


def eyes():
    return load_retinopathy(return_X_y=True)


def copied(y, times):
    """Repeat each row within a cluster of its own. Return the rows' positions and the target."""
    rows = np.repeat(np.arange(len(y)), times)
    entry = y["entry"][rows] if "entry" in y.dtype.names else None
    return rows, make_target(y["time"][rows], y["event"][rows], entry=entry, cluster=rows)


@pytest.mark.parametrize(
    ("load", "weigh", "coef", "errors"),
    [  # from coxph of R's survival 3.5-3
        (eyes, None, [-0.777923951, 0.146004222], [0.149754654, 0.059127172]),
        (
            eyes,
            lambda y: 1 + y["cluster"] % 3,
            [-0.8437744256, 0.18511446775],
            [0.1519779523, 0.06297286969],
        ),
        (
            heart,
            None,
            [0.030536315, -0.773327645, 0.016095605],
            [0.014328067, 0.333241072, 0.309309693],
        ),
        (
            lambda: load_lung(return_X_y=True),
            lambda y: 0.5 + np.arange(1, 229) % 7 / 3,
            [0.01778308653, -0.5301926862],
            [0.01145245480, 0.1759462156],
        ),
    ],
)
def test_cox_equals_r(load, weigh, coef, errors):
    X, y = load()
    model = CoxQRL().fit(X, y, weigh and weigh(y))
    assert_allclose(model.coef_, coef, rtol=1e-6)
    assert_allclose(np.sqrt(np.diag(model.covariance_)), errors, rtol=1e-6)
    if weigh is None:
        lengths = np.diff(model.confidence_interval()).ravel()
        assert_allclose(lengths / (2 * stats.norm.ppf(0.975)), errors, rtol=1e-6)


def test_weibull_intervals_equal_survreg():
    ends = ParametricQRL().fit(*eyes()).confidence_interval().loc[["trt", "risk"]]
    errors = np.diff(ends).ravel() / (2 * stats.norm.ppf(0.975))
    assert_allclose(errors, [0.186840078, 0.073993789], rtol=1e-6)


def test_a_variance_that_few_clusters_make_up_has_few_degrees_of_freedom():
    X, y = eyes()
    X = X.assign(rare=y["cluster"] % 50 == 3)  # four patients
    model, ids = CoxQRL().fit(X, y), np.unique(y["cluster"])
    nudged = (CoxQRL().fit(X, y, 1 + 1e-4 * (y["cluster"] == one)).coef_ for one in ids)
    squares = (np.array(list(nudged)) - model.coef_)[:, 2] ** 2
    df = np.floor(2 * squares.mean() ** 2 / (squares.var() / len(ids)))
    assert df < 10
    table, errors = model.summary(), np.sqrt(np.diag(model.covariance_))
    factors = ((table["upper"] - table["estimate"]) / errors).to_numpy()
    assert factors[0] == pytest.approx(stats.norm.ppf(0.975))
    assert factors[2] == pytest.approx(stats.t.ppf(0.975, df) * np.sqrt(197 / 193))
    for name, end in table["lower"].items():
        assert model.hypothesis_test({name: end}).pvalue == pytest.approx(0.05)


def test_the_variance_of_a_curve_equals_survfit():
    curve = KaplanMeierQRL(quantile=0.2).fit(*eyes())._fitted_curve
    steps = np.searchsorted(curve.times, np.array([10, 30]) / 12, "right") - 1
    exact = [influence_covariance(curve.influence(step), curve.sample.sampling) for step in steps]
    assert_allclose(np.sqrt(exact), [0.01846776210, 0.02585480379], rtol=1e-8)
    between_knots = curve_variance(curve, curve.crossing(0.2))[steps]
    assert_allclose(np.sqrt(between_knots), np.sqrt(exact), rtol=0.01)


def test_few_clusters_take_students_t_and_hotellings_test():
    X, y = (part[:30] for part in load_lung(return_X_y=True))
    model = CoxQRL().fit(X, make_target(y["time"], y["event"], cluster=np.arange(30)))
    covariance = model.covariance_.to_numpy() * 30 / 27  # two coefficients and the baseline
    errors, table = np.sqrt(np.diag(covariance)), model.summary()
    assert_allclose(table["upper"] - table["estimate"], stats.t.ppf(0.975, 27) * errors)
    assert_allclose(table["pvalue"], 2 * stats.t.sf(np.abs(model.coef_) / errors, 27))
    ratio = model.coef_ @ np.linalg.solve(covariance, model.coef_) * 26 / (2 * 27)
    joint = model.hypothesis_test({"age": 0, "sex": 0})
    assert joint.pvalue == pytest.approx(stats.f.sf(ratio, 2, 26))
    assert "Robust variance, from 30 independent units" in repr(table)


def test_very_few_clusters_are_announced_and_one_is_refused():
    X, y = load_lung(return_X_y=True)

    def fit(cluster, weight=None):
        return CoxQRL().fit(X, make_target(y["time"], y["event"], cluster=cluster), weight)

    rows = np.arange(len(y))
    assert "in effect on 4 clusters" in said_by(fit(rows % 4).summary)[0]
    assert "in effect on 3 clusters" in said_by(fit(rows, np.where(rows < 3, 1e4, 1)).summary)[0]
    assert not said_by(fit(rows % 20).summary)
    with pytest.raises(NotIdentifiedError, match="in one cluster"):
        fit(0 * rows).summary()


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", "b", "c"],
        [2.5, 1.0, 2.5, 7.0],
        pd.Categorical(["b", "a", "b", "c"]),
        [("x", 2), ("x", 1), ("x", 2), ("y", 1)],
        pd.to_datetime(["2021", "2020", "2021", "2022"]),
        np.array([1, 0, 1, 2]) + 2**62,
    ],
)
def test_labels_of_any_type_name_clusters_and_can_be_saved(labels):
    y, file = make_target([1, 2, 3, 4], cluster=labels), io.BytesIO()
    np.save(file, y, allow_pickle=False)
    file.seek(0)
    for form in (np.load(file), pd.DataFrame(y)):
        assert read_sample(form).cluster.tolist() == [1, 0, 1, 2]


@pytest.mark.parametrize("labels", [["a", None], ["a", " "], [1, np.nan]])
def test_a_missing_label_is_refused(labels):
    with pytest.raises(ValueError, match="cluster is missing in 1 row"):
        make_target([1, 2], cluster=labels)


def test_start_stop_rows_without_a_cluster_get_a_warning():
    def said(y):
        return said_by(read_sample, y[["event", "time", "entry"]])

    rng = np.random.default_rng(0)
    for y in (heart()[1], load_pbcseq().target):
        assert "look like start/stop rows" in said(y)[0]
        assert "look like start/stop rows" in said(rng.permutation(y))[0]
    years = rng.integers(1, 8, 300)
    stop = np.concatenate([np.arange(1, last + 1) for last in years])
    yearly = make_target(stop, np.repeat(years, years) == stop, entry=stop - 1)
    assert "look like start/stop rows" in said(yearly)[0]
    assert not said(load_channing().target)
    for n_rows in (30, 300, 30_000):  # late entry on a coarse clock
        entry = rng.integers(0, 10, n_rows)
        time = entry + rng.integers(1, 8, n_rows)
        assert not said(make_target(time, rng.random(n_rows) < 0.3, entry=entry))


def test_members_of_a_cluster_that_are_split_at_one_time_are_told_apart():
    y = make_target([3, 3, 8, 5], [0, 0, 0, 1], entry=[0, 0, 3, 3], cluster=[1] * 4)
    joined = read_sample(y, X=np.array([[0.0], [1], [1], [0]])).joined()
    assert (joined.time.tolist(), joined.event.tolist()) == ([5, 8], [1, 0])
    unclear = read_sample(y, X=np.arange(4.0)[:, None])
    assert "unclear which row continues which" in said_by(unclear.joined)[0]


@pytest.mark.parametrize("cls", [InverseWeightedQRL, DoublyRobustQRL])
def test_weighted_regressions_take_the_covariates_in_force_at_t0(cls):
    data, t0 = load_pbcseq(), 2.0
    X, y, frame = data.data[["bili", "albumin"]], data.target, data.frame
    now = (y["entry"] <= t0) & (t0 < y["time"])
    whole = make_target(frame["futime"] / 365.25, frame["status"] > 0, cluster=frame["id"])
    found, expected = (cls(t0=t0, quantile=0.25).fit(*d) for d in ((X, y), (X[now], whole[now])))
    assert_allclose(found.summary(), expected.summary(), rtol=1e-5)
    assert repr(found.summary()) == repr(expected.summary())


@pytest.mark.parametrize("method", ["wald", "likelihood", "bootstrap"])
def test_a_paired_difference_of_means_is_the_paired_t_test(method):
    rng = np.random.default_rng(0)
    first = 5 + rng.gamma(9, size=150)
    second = first + rng.normal(0.3, 1.5, 150)
    y = make_target(np.r_[first, second], cluster=np.tile(np.arange(150), 2))
    model, groups = MeanResidualLife(n_resamples=599, random_state=0), np.repeat([0, 1], 150)
    found = compare_groups(model, y, groups, contrast="difference", method=method)
    expected = stats.ttest_rel(second, first).confidence_interval()
    assert_allclose(found.confidence_interval, expected, atol=0.06)  # unpaired: 0.45 off


def test_pairs_shorten_the_intervals_of_quantiles_and_the_test_agrees():
    rng = np.random.default_rng(1)
    time = np.exp(np.tile(rng.normal(size=200), 2) + 0.3 * rng.normal(size=400))
    groups, model = np.repeat([0, 1], 200), KaplanMeierQRL()
    pairs = make_target(time, cluster=np.tile(np.arange(200), 2))
    paired, apart = (compare_groups(model, y, groups) for y in (pairs, time))
    assert np.ptp(paired.confidence_interval) < 0.7 * np.ptp(apart.confidence_interval)
    for end in paired.confidence_interval:
        assert compare_groups(model, pairs, groups, null=end).pvalue == pytest.approx(
            0.05, abs=1e-3
        )
    path = compare_paths(model, pairs, groups, t0=[0, 0.2]).to_frame()
    assert_allclose(path.loc[0, ["lower", "upper"]].to_numpy(float), paired.confidence_interval)
    sides = ThresholdQRL(0.5).fit(groups[:, None], pairs).confidence_interval(method="score")
    assert_allclose(sides.loc["ratio"], paired.confidence_interval, rtol=0.03)
    with pytest.raises(ValueError, match="strata cannot allow for a cluster"):
        compare_groups(model, pairs, groups, strata=np.arange(400) % 3)


@pytest.mark.parametrize("model", [KaplanMeierQRL(), MeanResidualLife(horizon=1.5)])
def test_copies_change_no_comparison_or_band(model):
    X, y = load_lung(return_X_y=True)

    def analyses(times):
        rows, target = copied(y, times)
        sex, grid = X["sex"].to_numpy()[rows], [0.0, 0.2]
        groups = compare_groups(model, target, sex)
        bands = residual_life_path(model, None, target, t0=grid).predict_frame()
        contrasts = compare_paths(model, target, sex, t0=grid).to_frame()
        ends = [
            table[["band_lower", "band_upper"]].to_numpy().ravel() for table in (bands, contrasts)
        ]
        over_time = compare_times(model, target, grid).statistic
        return np.r_[groups.pvalue, groups.confidence_interval, over_time, np.ravel(ends)]

    assert_allclose(analyses(5), analyses(1), rtol=0.02)


def test_copies_change_no_diagnostic():
    X, y = make_regression(300, coef=[0.3, 0.6], random_state=0, return_X_y=True)
    prevalent = make_prevalent_cohort(200, onset_growth=0.3, random_state=0).target

    def diagnostics(times):
        rows, target = copied(y, times)
        model = InverseWeightedQRL(horizon=None, censoring="km")
        fit = goodness_of_fit(model, X.iloc[rows], target, random_state=0)
        shares = quantile_calibration(target, 1.0).confidence_interval
        return [fit.statistic, *shares, check_stationarity(copied(prevalent, times)[1]).z]

    assert_allclose(diagnostics(6), diagnostics(1))


def test_the_effective_size_lies_between_the_clusters_and_the_rows():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(400), 10)

    def size(time, X=None):
        return effective_size(read_sample(make_target(time, cluster=cluster), X=X))

    own, shared = rng.exponential(size=4000), rng.exponential(size=400)[cluster]
    assert size(own) == pytest.approx(4000, rel=0.15)
    assert size(shared + 1e-3 * own) == pytest.approx(400, rel=0.01)
    # Half of the variance is shared, so a mean has the design effect 1 + 9 / 2. The slope of a
    # covariate that varies within the clusters has none.
    normal = rng.normal(size=400)[cluster] + rng.normal(size=4000)
    time = stats.norm.cdf(normal / 2**0.5)
    assert size(time) == pytest.approx(4000 / 5.5, rel=0.2)
    assert size(time, rng.normal(size=(4000, 1))) == pytest.approx(2000 / 5.5 + 2000, rel=0.2)


@pytest.mark.parametrize("censoring", ["auto", ["sex"]])
def test_near_copies_do_not_move_the_horizon(censoring):
    X, y = load_lung(return_X_y=True)
    rows = np.repeat(np.arange(len(y)), 10)
    time = y["time"][rows] * np.random.default_rng(0).uniform(0.999, 1.001, len(rows))
    event = y["event"] & (np.arange(len(y)) % 2 == 0)
    model = InverseWeightedQRL(quantile=0.2, censoring=censoring)
    alone = model.fit(X[:60], make_target(y["time"], event)[:60]).horizon_
    many = model.fit(X.iloc[rows][:600], make_target(time, event[rows], cluster=rows)[:600])
    assert many.horizon_ == pytest.approx(alone, rel=0.01)


def test_copies_do_not_make_censoring_seem_to_depend_on_covariates():
    X, y = make_regression(300, coef=[0.3, 0.6], random_state=0, return_X_y=True)
    rows, target = copied(y, 20)
    assert InverseWeightedQRL().fit(X, y).censoring_ == "km"
    assert InverseWeightedQRL().fit(X.iloc[rows], target).censoring_ == "km"
    unmarked = target[["event", "time"]]
    assert InverseWeightedQRL().fit(X.iloc[rows], unmarked).censoring_ == "cox"


def test_sampling_weights_are_no_head_counts():
    X, y = load_lung(return_X_y=True)
    weight = 1000.5 * X["sex"].to_numpy()  # those of one group are whole
    table = compare_groups(KaplanMeierQRL(), y, X["sex"], sample_weight=weight).groups
    assert table["survivors"].tolist() == [138, 90]
    path = compare_paths(KaplanMeierQRL(), y, X["sex"], t0=0, sample_weight=weight).paths[2]
    assert_array_equal(path.predict_frame().loc[0, ["lower", "upper"]], table.loc[2, "lower":])
