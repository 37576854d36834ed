"""Contrasts and tests of terms, against R and against models coded to have them as coefficients."""

import numpy as np
import pandas as pd
import pytest
from estimators import ESTIMATORS, LEVEL, build, fitted, study
from numpy.testing import assert_allclose
from scipy.special import ndtri

from qrlearn import CoxQRL, DoublyRobustQRL, ParametricCompetingRisksQRL, ParametricQRL, make_target
from qrlearn.datasets import load_rotterdam

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X = load_rotterdam().frame.sort_values("pid").iloc[2::3]
Y = make_target(X["dtime"] / 365.25, X["death"])
COX = CoxQRL(formula="size * hormon + ns(age, df=3) + log(nodes + 1) + C(grade)").fit(X, Y)
LARGE = {"hormon": 1, "size[>50]:hormon": 1}


def test_term_tests_agree_with_r():
    # b' V^-1 b for each term of the same coxph fit.
    expected = {
        "size": (5.567361983, 2),
        "hormon": (4.613866345, 1),
        "ns(age, df=3)": (32.524230812, 3),
        "log(nodes + 1)": (99.314863671, 1),
        "grade": (4.924396982, 1),
        "size:hormon": (10.969575556, 2),
    }
    table = COX.term_tests()
    assert table.index.tolist() == list(expected)
    assert_allclose(table[["statistic", "df"]], list(expected.values()), rtol=1e-5)
    marked = [line.split()[0] for line in repr(table).splitlines() if line.endswith("*")]
    assert marked == ["size", "hormon"]


def test_a_contrast_agrees_with_r():
    table = COX.contrast(LARGE)
    assert table.index.tolist() == ["hormon + size[>50]:hormon"]
    assert table.columns.tolist() == COX.summary().columns.tolist()
    expected = 0.5965426036 + 0.2796977198 * ndtri([0.5, 0.025, 0.975])
    assert_allclose(table.iloc[0, :3], expected, rtol=1e-5)
    assert_allclose(table.iloc[0, 4:], np.exp(expected), rtol=1e-5)


@pytest.mark.parametrize(
    ("cls", "method"),
    [(c, m) for c in ESTIMATORS if hasattr(c, "contrast") for m in c._methods],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_contrast_is_the_coefficient_of_another_coding(cls, method):
    data = study(cls)
    model = build(cls).fit(data.X, data.y)
    # a dose + b treated = a (dose + 2 treated) + (b - 2 a) treated
    other = build(cls, formula="I(dose + 2 * treated) + treated").fit(data.X, data.y)
    found = model.contrast({"treated": 1, "dose": -2}, LEVEL, method).iloc[0]
    expected = other.summary(LEVEL, method).loc["treated"]
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=1e-5)
    if method == "bootstrap":  # its weights follow the order of the coded rows
        found = model.contrast({"treated": 1}, LEVEL, method).iloc[0]
        expected = model.summary(LEVEL, method).loc["treated"]
    assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def test_several_contrasts_as_a_frame_or_a_mapping():
    rows = {"small": {"hormon": 1}, "large": LARGE, "gap": {"size[>50]": 1, "size[20-50]": -1}}
    table = COX.contrast(rows)
    assert table.index.tolist() == list(rows)
    assert_allclose(table, pd.concat([COX.contrast(pd.Series(row)) for row in rows.values()]))
    assert_allclose(table, COX.contrast(pd.DataFrame(rows).T))
    assert_allclose(table.loc["small"], COX.summary().loc["hormon"])


def test_a_sum_with_the_intercept_is_a_log_prediction():
    model = DoublyRobustQRL(quantile=0.2).fit(X[["hormon"]], Y)
    row = model.contrast({"intercept": 1, "hormon": 1}).iloc[0]
    treated = pd.DataFrame({"hormon": [1]})
    expected = [*model.predict(treated), *model.predict_confidence_interval(treated)[0]]
    assert_allclose(np.exp(row[:3]), expected, rtol=1e-5)
    assert row[3:].isna().all()


def test_terms_without_a_formula_and_aliased_columns():
    model = CoxQRL().fit(X[["size", "age"]].assign(same=1, big=X["size"] == ">50"), Y)
    table = model.term_tests()
    assert table["df"].to_dict() == {"size": 2, "age": 1, "same": 0, "big": 0}
    test = model.hypothesis_test({"size[20-50]": 0, "size[>50]": 0})
    assert_allclose(
        table["pvalue"], [test.pvalue, model.summary()["pvalue"]["age"], np.nan, np.nan]
    )
    with pytest.raises(ValueError, match="'same' is aliased"):
        model.contrast({"same": 1, "age": 1})
    assert model.contrast({"same": 0, "age": 10})["estimate"].item() == pytest.approx(
        10 * model.params_["age"]
    )


def test_each_cause_has_its_own_terms():
    model = fitted(ParametricCompetingRisksQRL)
    table = model.term_tests()
    assert table.index.tolist() == ["dose", "treated", "cause2:dose", "cause2:treated"]
    assert_allclose(table["pvalue"], model.summary()["pvalue"][table.index])


def test_a_shape_is_no_coefficient():
    model = ParametricQRL().fit(None, Y)
    with pytest.raises(ValueError, match="is no coefficient"):
        model.contrast({model.params_.index[-1]: 1})
    with pytest.raises(ValueError, match="no terms"):
        model.term_tests()


def test_clusters_reach_contrasts_and_terms():
    model = CoxQRL(formula="hormon * age").fit(
        X, make_target(Y["time"], Y["event"], cluster=X["year"])
    )
    summary, one = model.summary(), model.contrast({"age": 1})
    assert_allclose(one.loc["age"], summary.loc["age"])
    assert_allclose(model.term_tests()["pvalue"], summary["pvalue"])
    assert all("Robust variance" in repr(table) for table in (one, model.term_tests()))


def test_a_level_without_events_leaves_other_contrasts_alone():
    frame = X.assign(lucky=(X["death"] == 0) & (X["pid"] % 20 == 0))
    model = CoxQRL(formula="age + lucky").fit(frame, Y)
    with pytest.warns(UserWarning, match="p-value for 'both' is nan"):
        table = model.contrast({"age": {"age": 1}, "both": {"age": 1, "lucky[True]": 1}})
    assert np.isfinite(table[["lower", "upper"]]).to_numpy().tolist() == [[1, 1], [0, 0]]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"hormone": 1}, "Name one or more of the parameters"),
        ({"hormon": 1, "typo": 0}, "Name one or more of the parameters"),
        ({"hormon": 0}, "not all 0"),
        ({"hormon": np.nan}, "finite weights"),
        ({"hormon": "1"}, "finite weights"),
        ({}, "must map names"),
        ([1, 0], "must map names"),
    ],
)
def test_refusals(weights, message):
    with pytest.raises(ValueError, match=message):
        COX.contrast(weights)
