"""Effect plots and forest plots draw the numbers that the models give."""

import re

import numpy as np
import pandas as pd
import pytest
from estimators import LEVEL, fitted, for_each, is_regression, study
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from qrlearn import CoxQRL, KaplanMeierQRL, ParametricQRL, compare_paths
from qrlearn.datasets import load_rotterdam
from qrlearn.plotting import plot_effect, plot_forest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, Y = (part[:900] for part in load_rotterdam(return_X_y=True))
FORMULA = "size + C(grade) * bs(age, df=3) + nodes"
COX = CoxQRL(t0=1, quantile=0.2, formula=FORMULA).fit(X, Y)


def axes():
    return Figure().subplots()


def words(texts):
    return [text.get_text() for text in texts]


def test_an_effect_is_the_prediction_for_a_typical_row():
    ax = plot_effect(COX, X.assign(unused=None), "age", at={"nodes": 2.5}, ax=axes())
    age, drawn = ax.lines[0].get_data()
    assert set(age) <= set(X["age"]) and len(age) == 40
    size = X["size"].value_counts().idxmax()
    rows = pd.DataFrame({"age": age, "size": size, "grade": 3, "nodes": 2.5})
    assert_allclose(drawn, COX.predict(rows))
    band = {tuple(point) for point in ax.collections[0].get_paths()[0].vertices}
    lower, upper = COX.predict_confidence_interval(rows).T
    assert band == {*zip(age, lower, strict=True), *zip(age, upper, strict=True)}
    assert words(ax.texts) == [f"At t₀ = 1, size = {size}, grade = 3, nodes = 2.5"]


@for_each(is_regression)
def test_every_regression_has_an_effect_plot(cls):
    model, values = fitted(cls), [-0.5, 0.0, 0.5]
    options = {"values": values, "at": {"treated": 1}, "confidence_level": LEVEL}
    ax = plot_effect(model, study(cls).X, "dose", ax=axes(), **options)
    expected = model.predict(pd.DataFrame({"dose": values, "treated": 1}))
    assert_allclose(ax.lines[0].get_ydata(), np.where(expected < np.inf, expected, np.nan))


def test_levels_get_points_and_groups_keep_their_colours():
    ax = plot_effect(COX, X, "grade", by="size", at={"age": 50, "nodes": 0}, ax=axes())
    assert words(ax.get_xticklabels()) == ["2", "3"]
    keys = ax.get_legend().legend_handles[:3]
    paths = compare_paths(KaplanMeierQRL(quantile=0.2), Y, X["size"], t0=0).plot(ax=axes())
    same = paths.get_legend().legend_handles[:3]
    assert [key.get_color() for key in keys] == [key.get_color() for key in same]
    rows = pd.DataFrame({"age": 50, "size": ">50", "grade": [2, 3], "nodes": 0})
    assert_allclose(ax.lines[-1].get_ydata(), COX.predict(rows))
    bars = [bar[:, 1] for bar in ax.collections[-1].get_segments()]
    assert_allclose(bars, COX.predict_confidence_interval(rows))


def test_effects_go_through_pipelines_searches_and_arrays():
    prepare = make_column_transformer(
        (OneHotEncoder(drop="first"), ["size"]), (StandardScaler(), ["age", "grade", "nodes"])
    )
    search = GridSearchCV(make_pipeline(prepare, ParametricQRL()), {}, cv=2).fit(X, Y)
    plain = ParametricQRL().fit(X, Y)
    one, other = (plot_effect(model, X, "age", ax=axes()) for model in (search, plain))
    assert_allclose(one.lines[0].get_xydata(), other.lines[0].get_xydata(), rtol=1e-5)
    bands = [ax.collections[0].get_paths()[0].vertices for ax in (one, other)]
    assert_allclose(*bands, rtol=1e-4)
    frame = X[["nodes", "age"]]
    one, other = (
        plot_effect(ParametricQRL().fit(table, Y), table, 1, confidence_level=None, ax=axes())
        for table in (frame, frame.to_numpy())
    )
    assert_allclose(one.lines[0].get_xydata(), other.lines[0].get_xydata())
    assert words(one.get_legend().texts) == ["Estimate"]


def test_a_penalised_fit_is_drawn_without_intervals():
    model = CoxQRL(quantile=0.2, formula=FORMULA, alpha=0.1).fit(X, Y)
    assert words(plot_effect(model, X, "age", ax=axes()).get_legend().texts) == ["Estimate"]
    ax = plot_forest(model, "nodes", ax=axes())
    assert ax.get_xlabel() == "Hazard ratio"
    assert words(ax.child_axes[0].get_yticklabels()) == [f"{np.exp(model.params_['nodes']):.2f}"]


def test_an_effect_that_is_not_reached_is_marked_and_not_drawn():
    model = CoxQRL(quantile=0.8, formula="nodes").fit(X, Y)
    ax = plot_effect(model, X, "nodes", ax=axes())
    nodes, drawn = ax.lines[0].get_data()
    unreached = np.isinf(model.predict({"nodes": nodes}))
    assert 0 < unreached.sum() < len(nodes)
    assert (np.isnan(drawn) == unreached).all()
    assert "Not reached" in words(ax.get_legend().texts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "aeg"}, "no column 'aeg'"),
        ({"column": "unused"}, "does not use 'unused'"),
        ({"column": "age", "by": "age"}, "only others"),
        ({"column": "age", "at": {"age": 3}}, "only others"),
        ({"column": "size", "by": "age"}, "can show 1 to 12"),
        ({"column": "age", "at": {"size": "huge"}}, "unseen at fit"),
        ({"column": "age", "values": []}, "values must"),
        ({"column": "age", "estimator": KaplanMeierQRL().fit(None, Y)}, "regression"),
        ({"column": "age", "estimator": CoxQRL()}, "not fitted"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        plot_effect(**{"estimator": COX, "X": X.assign(unused=0), "ax": axes()} | options)


def test_a_forest_has_references_short_labels_and_even_decimals():
    ax = plot_forest(COX, ax=axes())
    splines = [f"age (spline {k})" for k in (1, 2, 3)]
    assert words(ax.get_yticklabels()) == [
        *["size[<=20] (reference)", "size[20-50]", "size[>50]", "grade[2] (reference)", "grade[3]"],
        *splines,
        "nodes",
        *[f"grade[3]:{name}" for name in splines],
    ]
    drawn = ax.lines[1].get_xdata()
    assert_allclose(np.delete(drawn, [0, 3]), np.exp(COX.coef_))
    (hollow,) = [line for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert hollow.get_xydata().tolist() == [[1, 0], [1, 3]]
    numbers = " ".join(words(ax.child_axes[0].get_yticklabels()))
    assert len({len(decimals) for decimals in re.findall(r"\.(\d+)", numbers)}) == 1


def test_models_in_one_forest_keep_their_own_references():
    other = CoxQRL(formula="C(size, contr.treatment('>50'))").fit(X, Y)
    ax = plot_forest({"a": CoxQRL().fit(X[["size"]], Y), "b": other}, ax=axes())
    assert words(ax.get_yticklabels()) == ["size[<=20]", "size[>50]", "size[20-50]"]
    hollow = [line for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert [round(line.get_ydata()[0]) for line in hollow] == [0, 1]


def test_a_forest_draws_the_best_model_of_a_search():
    search = GridSearchCV(CoxQRL(quantile=0.2), {"formula": ["age + nodes"]}, cv=2).fit(X, Y)
    drawn = plot_forest(search, ax=axes()).lines[1].get_xdata()
    assert_allclose(drawn, np.exp(search.best_estimator_.params_))
