"""Every function reads rows as `fit` does: their containers, their order and their zeros."""

import inspect
from functools import reduce

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from estimators import assert_same, build, fitted, for_each, has_inference, is_regression, study
from helpers import said_by
from matplotlib.figure import Figure
from released.names import public_names
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import qrlearn as q
from qrlearn._data.calls import BY_ROW
from qrlearn.diagnostics import check_stationarity, goodness_of_fit
from qrlearn.metrics import d2_pinball_score, d2_pinball_scorer, quantile_calibration
from qrlearn.model_selection import EventStratifiedKFold, compare_models

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = study(q.CoxQRL)
X, Y = DATA.X, pd.DataFrame({"time": DATA.time, "event": DATA.event})
ONES, ARM, KM = pd.Series(np.ones(120)), X["treated"], q.KaplanMeierQRL(quantile=0.3)
COX = q.CoxQRL(quantile=0.3)
PIPELINE = make_pipeline(StandardScaler(), q.InverseWeightedQRL(quantile=0.3))

# Each call passes one input through `f`.
CALLS = {
    "event": lambda f: q.make_target(Y["time"], f(Y["event"])),
    "entry": lambda f: q.make_target(Y["time"], entry=f(0 * ONES)),
    "y's columns": lambda f: KM.fit(None, {"time": Y["time"], "event": f(Y["event"])}),
    "X's columns": lambda f: fitted(q.CoxQRL).predict({"dose": X["dose"], "treated": f(ARM)}),
    "weights": lambda f: KM.fit(None, Y, f(ONES)),
    "ages": lambda f: fitted(q.CoxQRL).predict(X, f(ONES)),
    "curves": lambda f: fitted(q.CoxQRL).predict_survival_function(X, 1.0, t0=f(ONES)),
    "means": lambda f: fitted(q.ParametricQRL).predict_mean(X, f(ONES)),
    "metric": lambda f: d2_pinball_score(Y, f(ONES)),
    "calibration": lambda f: quantile_calibration(Y, ONES, censoring="cox", X=f(X)),
    "scorer": lambda f: d2_pinball_scorer(fitted(q.CoxQRL), f(X), Y),
    "groups": lambda f: q.compare_groups(KM, Y, f(ARM)),
    "strata": lambda f: q.compare_groups(KM, DATA.y, ARM, strata=f(X["dose"] > 0)),
    "times": lambda f: q.compare_times(KM, Y, [0, 1], sample_weight=f(ONES)),
    "paths": lambda f: q.compare_paths(KM, Y, f(ARM), t0=[0]),
    "path": lambda f: q.residual_life_path(PIPELINE, f(X), Y, t0=[0, 0.5]),
    "models": lambda f: compare_models({"a": COX, "b": KM}, f(X), Y, cv=2),
    "splitter": lambda f: list(EventStratifiedKFold().split(f(X), Y)),
    "fit check": lambda f: goodness_of_fit(PIPELINE[-1], f(X), Y, n_resamples=19),
    "onsets": lambda f: check_stationarity(Y.assign(entry=Y["time"] / 3), sample_weight=f(ONES)),
}


def index_warnings(call):
    return sum("index labels in another order" in text for text in said_by(call))


@pytest.mark.parametrize("name", CALLS)
def test_the_same_labels_in_another_order_give_one_warning(name):
    assert index_warnings(lambda: CALLS[name](lambda rows: rows[::-1])) == 1
    assert index_warnings(lambda: CALLS[name](lambda rows: rows.set_axis(rows.index + 1))) == 0


@for_each(has_inference)
def test_every_estimator_checks_the_order_and_goes_by_position(cls):
    data, model = study(cls), build(cls)
    relabelled, y = data.X.set_axis(data.X.index[::-1]), pd.DataFrame(data.y)
    assert index_warnings(lambda: model.fit(relabelled, y)) == 1
    assert index_warnings(lambda: model.score(relabelled, y)) == 1
    assert_same(model.params_, fitted(cls).params_)


@pytest.mark.parametrize(
    ("first", "second", "n_warnings"),
    [
        (list("aab"), list("aba"), 1),
        (list("aab"), list("abb"), 0),
        ([1, np.nan, 2], [np.nan, 1, 2], 1),
        ([(1, "a"), (1, "b"), (2, "a")], [(2, "a"), (1, "a"), (1, "b")], 1),
        ([(1, "a"), (1, "b"), (2, "a")], [0, 1, 2], 0),
    ],
)
def test_any_kind_of_index(first, second, n_warnings):
    time, event = pd.Series([1, 2, 3], pd.Index(first)), pd.Series([1, 0, 1], pd.Index(second))
    assert index_warnings(lambda: q.make_target(time, event)) == n_warnings


def test_no_public_function_with_two_inputs_by_row_skips_the_check():
    members = {name: reduce(getattr, name.split(".")[1:], q) for name in public_names()}
    by_row = {
        name: member
        for name, member in members.items()
        if inspect.isfunction(member)
        and len(BY_ROW.intersection(inspect.signature(member).parameters)) > 1
        and not name.endswith("get_n_splits")
    }
    assert len(by_row) > 40
    assert [name for name, member in by_row.items() if not hasattr(member, "__wrapped__")] == []


LEVELS = ["low", "mid", "high"]
GRADED = X.assign(grade=pd.Categorical.from_codes(np.arange(120) % 3, LEVELS, ordered=True))
ARROW = pa.Table.from_pandas(GRADED)
FORMS = {
    "dict": dict(GRADED.items()),
    "dict of Arrow arrays": {name: ARROW[name].combine_chunks() for name in GRADED},
    "Arrow": ARROW,
    "Arrow in pandas": ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "lazy": pl.DataFrame(
        GRADED.to_dict("list"), schema_overrides={"grade": pl.Enum(LEVELS)}
    ).lazy(),
    "NumPy names": GRADED.set_axis(list(np.array(list(GRADED))), axis=1),
    "dict with NumPy names": {np.str_(name): column for name, column in GRADED.items()},
}


def answers(table):
    model = q.InverseWeightedQRL(quantile=0.3).fit(table, Y)
    piped = make_pipeline(FunctionTransformer(), q.InverseWeightedQRL(quantile=0.3))
    return np.r_[
        model.params_[["grade[mid]", "grade[high]"]],
        KM.fit(table, Y).predict(table),
        d2_pinball_score(Y, model.predict(table), censoring=["grade"], X=table),
        compare_models({"a": piped, "b": KM}, table, Y, cv=2)["score"],
        q.residual_life_path(piped, table, Y, t0=[0]).predict(table).ravel(),
        goodness_of_fit(piped, table, Y, n_resamples=19).statistic,
    ]


@pytest.mark.parametrize("form", FORMS)
def test_every_function_takes_what_fit_takes(form):
    assert_same(answers(FORMS[form]), answers(GRADED))
    with pytest.raises(ValueError, match="same order"):
        COX.fit(FORMS[form], Y).predict(GRADED[["treated", "dose", "grade"]])


@pytest.mark.parametrize("form", ["dict of Arrow arrays", "Arrow", "Arrow in pandas"])
def test_an_arrow_dictionary_orders_groups(form):
    assert q.compare_groups(KM, Y, FORMS[form]["grade"]).groups.index.tolist() == LEVELS


def test_a_path_takes_any_grid_and_draws_any_rows():
    path = q.residual_life_path(COX, X, Y, t0=pa.array([0.0, 0.5]))
    ax = path.plot(X={"dose": [0, 1], "treated": [1, 1]}, ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["Row 0", "Row 1"]
    with pytest.raises(ValueError, match="'treated' and 'dose' have different lengths"):
        path.predict({"dose": [0, 1], "treated": [1]})


def test_numbered_columns_in_another_order_get_a_warning():
    numbered = X.set_axis([0, 1], axis=1)
    model = q.ParametricQRL(quantile=0.3).fit(numbered, Y)
    assert said_by(model.predict, numbered) == said_by(model.predict, X.to_numpy()) == []
    with pytest.warns(UserWarning, match="columns in another order"):
        model.predict(numbered[[1, 0]])


def from_sas(values):
    return np.where(np.asarray(values) == 0, 16.0**-65, values)


@pytest.mark.parametrize("container", [np.asarray, list, pd.Categorical, pl.Series, pa.array])
def test_the_zero_of_sas_in_a_status_or_a_label(container):
    status = container(from_sas(DATA.event))
    for legend in ({}, {"censored": 0}, {"censored": 16.0**-65}):
        assert q.make_target(DATA.time, status, **legend).tolist() == DATA.y.tolist()
    arm = container(np.r_[ARM[:60], from_sas(ARM[60:])])
    assert q.compare_groups(KM, Y, arm).groups.index.tolist() == [0, 1]


def test_the_zero_of_sas_in_times_weights_and_covariates():
    y = q.make_target(from_sas([0, 1, 2, 3]), entry=from_sas([0, 0, 1, 0]))
    assert y.tolist() == [(True, 0, 0), (True, 1, 0), (True, 2, 1), (True, 3, 0)]
    weight = from_sas(np.arange(120) % 3)
    model = q.InverseWeightedQRL(t0=16.0**-65, quantile=0.3).fit(X, Y, weight)
    assert "t0 = 0 " in repr(model.summary()) and model.n_survivors_ == 80
    marker = np.maximum(X[["dose"]], 0)
    expected = q.ThresholdQRL(0.0).fit(marker, Y).params_
    for table in (from_sas(marker), pd.DataFrame(from_sas(marker))):
        assert_same(q.ThresholdQRL(0.0).fit(table, Y).params_, expected)
        assert np.min(table) > 0


@for_each(is_regression)
def test_a_level_with_one_subject_is_named(cls):
    data = study(cls)
    table = data.X.assign(site=np.where(np.arange(120) == np.argmax(data.time), "Ax", "x"))
    for weight, n_warnings in [(None, 1), (np.full(120, 3), 0)]:
        said = said_by(build(cls)._prepare, table, data.y, weight)
        assert sum("only one row with 'Ax'" in text for text in said) == n_warnings


def test_a_group_with_one_subject_is_named():
    with pytest.warns(UserWarning, match="only one row with 2"):
        q.compare_groups(KM, Y, np.r_[2, ARM[1:]])
