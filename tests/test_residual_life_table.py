"""Residual life by group: its table, its stratified paths, and their pictures."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from qrlearn import (
    AalenJohansenQRL,
    CoxQRL,
    KaplanMeierQRL,
    MeanResidualLife,
    ParametricQRL,
    TurnbullQRL,
    compare_groups,
    compare_paths,
    make_interval_target,
    make_target,
    residual_life_path,
    residual_life_table,
)
from qrlearn.datasets import load_lung

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LUNG = load_lung().frame
Y = make_target(LUNG["time"], LUNG["status"] == LUNG["status"].max())
SEX, OLD = LUNG["sex"].map({1: "men", 2: "women"}), LUNG["age"] > 63
KM = KaplanMeierQRL()


def axes():
    return Figure().subplots()


def test_the_table_agrees_with_r():
    # survfit(Surv(time, status) ~ sex, lung, start.time = t0): n.risk, events and median - t0.
    table = residual_life_table(KM, Y, SEX, t0=[0, 200, 400])
    assert table.index.tolist() == [(sex, t0) for sex in ("men", "women") for t0 in (0, 200, 400)]
    expected = [[138, 112, 270], [78, 58, 194], [31, 23, 183]]
    expected += [[90, 53, 426], [66, 35, 320], [26, 16, 287]]
    assert_allclose(table[["at_risk", "events", "estimate"]], expected)
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


@pytest.mark.parametrize("model", [KM, ParametricQRL()], ids=["km", "weibull"])
def test_each_row_is_the_groups_own_fit(model):
    weight = 1 + np.arange(len(Y)) % 2
    options = {"confidence_level": 0.9, "method": "likelihood"}
    table = residual_life_table(
        model, Y, SEX, t0=100, quantile=[0.25, 0.5], sample_weight=weight, **options
    )
    for (sex, t0, quantile), row in table.iterrows():
        own = (sex == SEX).to_numpy()
        alone = type(model)(t0=t0, quantile=quantile).fit(None, Y[own], weight[own])
        ends = alone.predict_confidence_interval(None, **options)[0]
        assert_allclose(row[["estimate", "lower", "upper"]], [*alone.predict(None), *ends], 1e-5)
        assert row["at_risk"] == weight[own & (Y["time"] > 100)].sum()


def test_late_entrants_are_at_risk_once_they_have_entered():
    y = make_target(
        [2, 3, 5, 6, 7], [1, 2, 1, 0, 1], entry=[0, 0, 1, 3, 4], censored=0, causes=[1, 2]
    )
    table = residual_life_table(AalenJohansenQRL(quantile=0.1), y, t0=[0, 1, 3])
    assert table[["at_risk", "events"]].to_numpy().tolist() == [[2, 3], [3, 3], [2, 2]]


def test_an_interval_that_holds_t0_is_not_counted():
    y = make_interval_target([0, 1, 2, 3, 4, 5], [2, 3, 4, 5, 4, np.inf])
    table = residual_life_table(TurnbullQRL(), y, t0=[0, 2])
    assert table[["at_risk", "events"]].to_numpy().tolist() == [[6, 5], [4, 3]]
    assert table["estimate"][2] == TurnbullQRL(t0=2).fit(None, y).predict(None)[0]


def test_sampling_weights_do_not_count_subjects():
    table = residual_life_table(KM, Y, t0=0, sample_weight=np.full(len(Y), 0.013))
    assert table["at_risk"].tolist() == [228]


def test_what_cannot_be_estimated_is_said():
    y = make_target([1, 2, 3, 4, 1, 2, 3, 9], [1, 1, 1, 1, 1, 0, 0, 0])
    groups = ["a"] * 4 + ["b"] * 4
    with pytest.warns(UserWarning, match="group 'b', t0=0.*never reaches"):
        table = residual_life_table(KM, y, groups, t0=0)
    assert table["estimate"].tolist() == [2, np.inf]
    assert "not reached" in repr(table)
    with pytest.warns(UserWarning, match="group 'b'.*no weight"):
        table = residual_life_table(KM, y, groups, t0=0, sample_weight=[1] * 4 + [0] * 4)
    assert_array_equal(table["estimate"], [2, np.nan])
    assert residual_life_table(MeanResidualLife(horizon=2), y, t0=0)["horizon"].tolist() == [2]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (CoxQRL(), {"t0": 0}, "without covariates"),
        (KM, {"t0": None}, "t0 must hold"),
        (KM, {"t0": [2, 1]}, "increasing"),
        (KM, {"t0": 0, "groups": SEX.mask(OLD)}, "groups is missing"),
        (KM, {"t0": range(10), "groups": LUNG["time"]}, "limit of 1,000"),
        (ParametricQRL(landmark=True), {"t0": 5000}, "No row"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        residual_life_table(model, Y, **options)


def test_paths_give_each_groups_own_values():
    frame = compare_paths(KM, Y, SEX, t0=[0, 200]).to_frame()
    table = residual_life_table(KM, Y, SEX, t0=[0, 200])[["estimate", "lower", "upper"]]
    assert_allclose(frame.filter(like="reference_"), table.loc["men"])
    assert_allclose(frame.filter(like="group_"), table.loc["women"])
    assert_allclose(frame["estimate"], frame["group_estimate"] / frame["reference_estimate"])


def test_stratified_paths_are_stratified_comparisons():
    result = compare_paths(KM, Y, SEX, t0=[0, 200], strata=OLD)
    for row in result.to_frame().itertuples():
        alone = compare_groups(KaplanMeierQRL(t0=row.t0), Y, SEX, strata=OLD)
        expected = [alone.estimate, *alone.confidence_interval, alone.common.pvalue]
        assert_allclose([row.estimate, row.lower, row.upper, row.pvalue], expected)
        assert row.homogeneity_pvalue == alone.homogeneity.pvalue
        assert row.band_lower < row.lower < row.upper < row.band_upper
    assert "within strata" in repr(result)


def test_a_stratum_that_runs_out_leaves_the_earlier_times():
    early = (Y["time"] < 150) & (np.arange(len(Y)) % 2 == 0)
    with pytest.warns(UserWarning, match="t0=200.*stratum True"):
        result = compare_paths(ParametricQRL(landmark=True), Y, SEX, t0=[0, 200], strata=early)
    assert result.to_frame()["identified"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "with interpolated steps"), ({"method": "likelihood"}, "not interpolated")],
)
def test_a_printed_comparison_says_whether_it_interpolated(options, words):
    assert repr(compare_groups(KM, Y, SEX, **options)).endswith(words)
    assert repr(compare_paths(KM, Y, SEX, t0=0, **options)).endswith(words)


def test_a_group_keeps_its_colour():
    arms = pd.Series(pd.Categorical.from_codes(np.arange(len(Y)) % 3, ["old", "low", "high"]))
    result = compare_paths(KM, Y, arms, t0=[0, 100])
    colors = [line.get_color() for line in result.plot(ax=axes()).lines[:3]]
    assert len(set(colors)) == 3
    keys = result.plot_contrast(ax=axes()).get_legend().legend_handles
    assert [key.get_color() for key in keys[:2]] == colors[1:]
    assert result.paths["high"].plot(ax=axes()).lines[0].get_color() == colors[2]
    two = (arms != "low").to_numpy()
    ax = compare_paths(KM, Y[two], arms[two], t0=[0, 100]).plot(ax=axes())
    assert [line.get_color() for line in ax.lines[:2]] == colors[::2]


def test_paths_show_the_numbers_at_risk():
    result = compare_paths(KM, Y, SEX, t0=[0, 200])
    written = [text.get_text() for text in result.plot(ax=axes()).texts]
    assert written == ["At risk", "men", "138", "78", "women", "90", "66"]
    assert not result.plot(at_risk=False, ax=axes()).texts


def test_not_reached_is_marked_at_the_top():
    y = make_target([1, 2, 3, 4, 5, 6], [1, 1, 1, 1, 0, 0])
    ax = residual_life_path(KM, None, y, t0=[0, 3]).plot(ax=axes())
    assert_array_equal(ax.lines[0].get_ydata(), [3, np.nan])
    (cross,) = [line for line in ax.lines if line.get_marker() == "x"]
    assert cross.get_transform().transform(cross.get_xydata())[0, 1] == pytest.approx(ax.bbox.y1)
    assert "Not reached" in [text.get_text() for text in ax.get_legend().texts]
