"""Formulas, against columns built by hand and against R's survival package."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from estimators import LEVEL, build, for_each, study, takes
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from qrlearn import (
    CoxQRL,
    FineGrayQRL,
    InverseWeightedQRL,
    ParametricQRL,
    make_target,
    residual_life_path,
)
from qrlearn.datasets import load_rotterdam
from qrlearn.diagnostics import goodness_of_fit
from qrlearn.exceptions import ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X = load_rotterdam().frame.sort_values("pid").iloc[2::3]
Y = make_target(X["dtime"] / 365.25, X["death"])
FULL = "size * hormon + ns(age, df=3) + log(nodes + 1) + C(grade)"


def cox(formula, X=X, **options):
    return CoxQRL(quantile=0.2, formula=formula, **options).fit(X, Y)


@for_each(lambda cls: takes(cls, "formula"))
def test_a_formula_equals_its_columns_built_by_hand(cls):
    data = study(cls)
    dose, treated = data.X["dose"], data.X["treated"]
    given = pd.DataFrame({"arm": treated.map({0: "control", 1: "new"}), "dose": dose, "note": None})
    by_hand = pd.DataFrame({"arm[new]": treated, "dose": dose, "arm[new]:dose": treated * dose})
    model = pickle.loads(pickle.dumps(clone(build(cls, formula="arm * dose")).fit(given, data.y)))
    same = build(cls).fit(by_hand, data.y)
    pd.testing.assert_series_equal(model.params_, same.params_, rtol=1e-6)
    assert_allclose(model.predict(given[:3]), same.predict(by_hand[:3]), rtol=1e-6)
    assert model.score(given, data.y) == pytest.approx(same.score(by_hand, data.y))
    assert_allclose(*(m.confidence_interval(LEVEL) for m in (model, same)), rtol=1e-4)
    assert model.feature_names_in_.tolist() == ["arm", "dose", "note"]


def test_cox_agrees_with_r():
    # coxph(Surv(t, death) ~ size * hormon + ns(age, df = 3) + log(nodes + 1) + factor(grade))
    model = cox(FULL)
    expected = {
        "size[20-50]": 0.2370584450,
        "size[>50]": 0.3973865263,
        "hormon": -0.7569356650,
        "log(nodes + 1)": 0.5663549647,
        "grade[3]": 0.2758346457,
        "size[20-50]:hormon": 0.4395879761,
        "size[>50]:hormon": 1.3534782685,
    }
    assert_allclose(model.params_[list(expected)], list(expected.values()), rtol=1e-6)
    assert model.log_likelihood_ == pytest.approx(-2516.290902, abs=1e-5)


def test_splines_predict_as_in_r_within_and_beyond_the_data():
    # predict(survreg(...), type = "quantile", p = 0.5)
    model = ParametricQRL(formula="size * hormon + bs(age, df=5)").fit(X, Y)
    rows = pd.DataFrame({"size": ">50", "hormon": 1, "age": [30, 60, 95]})
    assert_allclose(model.predict(rows), [3.48259902799, 3.54779613060, 0.04761217537], rtol=1e-5)
    assert model.log_likelihood_ == pytest.approx(-1500.851876, abs=1e-5)
    # anova of the fits with and without the interaction
    assert model.term_tests("likelihood")["statistic"]["size:hormon"] == pytest.approx(5.222525068)
    model = ParametricQRL(formula="ns(age, df=4)").fit(X, Y)
    expected = [5.834657760, 11.964962469, 2.214823908]
    assert_allclose(model.predict({"age": [10, 60, 95]}), expected, rtol=1e-5)


@pytest.mark.parametrize("formula", ["hormon * size + age", "hormon + hormon:size + age"])
def test_an_interaction_with_the_strata_agrees_with_r(formula):
    # coxph(Surv(t, death) ~ hormon * strata(size) + age)
    model = cox(formula, strata=["size"])
    expected = [-0.19623186550, 0.01401652078, 0.21966492897, 0.88593784131]
    assert_allclose(model.params_, expected, rtol=1e-6)


def test_strata_need_not_be_in_the_formula():
    model = cox("I(age / 10)", strata=["size", "meno"])
    same = cox(None, X[["size", "age", "meno"]], strata=["size", "meno"])
    assert_allclose(model.coef_, 10 * same.coef_, rtol=1e-6)
    assert_allclose(model.predict(X), same.predict(X[["size", "age", "meno"]]))


@for_each(lambda cls: takes(cls, "formula") and takes(cls, "alpha"))
def test_a_lasso_takes_a_formulas_columns(cls):
    by_hand = X[["hormon", "age"]].assign(both=X["hormon"] * X["age"], square=X["age"] ** 2)
    options = {"quantile": 0.2, "alpha": 0.01, "l1_ratio": 1.0}
    model = cls(formula="hormon * age + I(age**2)", **options).fit(X, Y)
    assert_allclose(model.coef_[[0, 1, 3, 2]], cls(**options).fit(by_hand, Y).coef_, 1e-3, 1e-8)
    assert 0 < np.count_nonzero(model.coef_) < 4


def test_clusters_agree_with_r():
    # coxph(Surv(t, death) ~ hormon * age, cluster = year). Student's t widens all intervals alike.
    y = make_target(Y["time"], Y["event"], cluster=X["year"])
    model = CoxQRL(formula="hormon * age").fit(X, y)
    widths = np.diff(model.confidence_interval()).ravel()
    errors = np.array([0.587575148355, 0.003242538791, 0.008302591251])
    assert_allclose(widths / widths[0], errors / errors[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("~ age + I(age**2)", ["age", "I(age ** 2)"]),
        ("size:hormon", ["size[<=20]:hormon", "size[20-50]:hormon", "size[>50]:hormon"]),
        ("C(meno) / C(hormon)", ["meno[1]", "meno[0]:hormon[1]", "meno[1]:hormon[1]"]),
        ("C(size, contr.treatment('>50'))", ["size[<=20]", "size[20-50]"]),
        ("C(grade, levels=[3, 2])", ["grade[2]"]),
        ("C(grade, contr.sum)", ["C(grade, contr.sum)[2]"]),
        ("I(age > 60)", ["I(age > 60)[True]"]),
        ("pd.cut(age, [0, 50, 99], labels=['young', 'old']) + 1", None),
        ("bs(age, df=3)", [f"bs(age, df=3)[{k}]" for k in (1, 2, 3)]),
        ("cr(age, df=3)", [f"cr(age, df=3)[{k}]" for k in (1, 2, 3)]),
    ],
)
def test_columns_are_named_and_none_is_aliased(formula, names):
    model = cox(formula)
    assert names is None or model.params_.index.tolist() == names
    assert np.isfinite(model.confidence_interval()).all(axis=None)
    assert_array_equal(model.predict(X[5:6]), model.predict(X)[5:6])


def test_codings_of_one_model_give_one_fit():
    cells = X.assign(cell=X["size"].astype(str) + X["meno"].astype(str))
    formulas = [
        "cell",
        "size * C(meno)",
        "size:C(meno)",
        "C(size, contr.sum) * meno",
        "C(meno) / size",
    ]
    assert np.ptp([cox(f, cells).log_likelihood_ for f in formulas]) < 1e-7
    cubics = ["poly(age, 3)", "bs(age, df=3)", "center(age) + I(scale(age)**2) + I(age**3)"]
    small = X.astype({"age": "int8"})  # whose powers would overflow
    assert np.ptp([cox(f, small).log_likelihood_ for f in cubics]) < 1e-6
    one, other = cox("C(size, contr.treatment('>50'))").params_, cox("size").params_
    assert one["size[<=20]"] == pytest.approx(-other["size[>50]"])


def test_any_name_and_any_table():
    expected = cox("center(age) + log(nodes + 1)").coef_
    odd = X[["age", "nodes"]].set_axis(["center", "n.pos"], axis=1)
    assert_allclose(cox("center(center) + log(n.pos + 1)", odd).coef_, expected)
    odd.columns = ["age (y)", "n pos"]
    assert_allclose(cox("`age (y)` + log(`n pos` + 1)", odd).coef_, expected)
    assert_allclose(cox("x0 + log(x1 + 1)", odd.to_numpy()).coef_, expected)
    assert_allclose(
        cox("age + log(nodes + 1)", pl.from_pandas(X[["nodes", "age"]])).coef_, expected
    )
    assert cox(". - nodes", X[["age", "nodes", "meno"]]).params_.index.tolist() == ["age", "meno"]


def test_knots_and_levels_are_those_of_the_fit():
    model = cox("bs(age, df=5) + ns(pgr, df=2) + poly(year, 2) + I(size > '20-50') + C(grade)")
    stored = pickle.dumps(model)
    assert b"formulaic" not in stored
    new = X[["grade", "size", "year", "pgr", "age"]][7:9].astype({"size": str, "grade": float})
    expected = model.predict_survival_function(X, [5.0])[7:9]
    assert_allclose(pickle.loads(stored).predict_survival_function(new, [5.0]), expected)
    with pytest.warns(ExtrapolationWarning, match="outside the range of a spline"):
        model.predict(new.assign(age=120))
    with pytest.raises(ValueError, match="X lacks 'age'"):
        model.predict(new.drop(columns="age"))


@pytest.mark.parametrize(("column", "value"), [("size", "huge"), ("grade", 4)])
def test_an_unseen_level_is_an_error_except_in_a_score(column, value):
    model, new = cox("size + C(grade):age"), X.astype({"size": str})
    new.loc[new.index[0], column] = value
    with pytest.raises(ValueError, match=f"Column '{column}' has the level .*unseen at fit"):
        model.predict(new)
    with pytest.warns(UserWarning, match="the commonest"):
        assert np.isfinite(model.score(new, Y))


@pytest.mark.parametrize("formula", ["age", "I(age > 60)", "bs(age, df=4)", "C(age)"])
def test_missing_values_are_refused(formula):
    gap = X.assign(age=X["age"].mask(np.arange(len(X)) == 3))
    with pytest.raises(ValueError, match=r"missing.*'age' \(1 row\)"):
        cox(formula, gap)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "no such column.*Did you mean 'age'"),
        ("log(nodes)", "infinite in .* rows, such as where nodes is 0"),
        ("ns(log(nodes), df=2)", "argument is missing or infinite"),
        ("pd.cut(age, [40, 60])", "missing"),
        ("death ~ age", "right-hand side"),
        ("age - 1", "intercept"),
        ("1", "no terms"),
        ("age +* size", "cannot be read"),
        ("spline(age)", "cannot be evaluated"),
        ("I(age - limit)", "none of your own variables"),
        ("I(age - age.mean())", "depends on the other rows"),
        ("I(age > age.median())", "depends on the other rows"),
        ("pd.qcut(age, 3)", "depends on the other rows"),
        ("C(size, levels=['>50'])", "leaves out"),
        ("C(size, contr.treatment('big'))", "suit the levels"),
        (["age"], "must be text"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(ValueError, match=message):
        cox(formula)


@pytest.mark.parametrize("cls", [InverseWeightedQRL, FineGrayQRL])
def test_censoring_can_name_a_column_that_the_formula_does_not(cls):
    data = study(cls)
    frame = data.X.assign(site=np.where(data.X["treated"] == 1, "b", "a"))
    model = build(cls, formula="I(2 * treated) + dose", censoring=["site"]).fit(frame, data.y)
    same = build(cls, censoring=["treated"]).fit(data.X, data.y)
    assert_allclose(model.coef_, same.coef_[::-1] / [2, 1], rtol=1e-5)
    assert_allclose(model.predict(data.X), same.predict(data.X), rtol=1e-5)


def test_goodness_of_fit_orders_by_a_splines_own_column():
    options = {"t0": 1, "quantile": 0.2}
    found = goodness_of_fit(
        InverseWeightedQRL(formula="poly(age, 2)", **options), X, Y, by="age", random_state=0
    )
    by_hand = X[["age"]].assign(square=X["age"] ** 2)
    same = goodness_of_fit(InverseWeightedQRL(**options), by_hand, Y, by="age", random_state=0)
    pd.testing.assert_series_equal(found.process, same.process, atol=1e-6)


def test_pipelines_searches_and_paths():
    gaps = X[["age", "nodes"]].mask(X[["age", "nodes"]] == 50)
    impute = SimpleImputer().set_output(transform="pandas")
    formulas = {"coxqrl__formula": ["age", "bs(age, df=4) + log1p(nodes)"]}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ExtrapolationWarning)
        search = GridSearchCV(make_pipeline(impute, CoxQRL(quantile=0.2)), formulas, cv=2)
        search.set_params(error_score="raise").fit(gaps, Y)
    assert search.best_index_ == 1
    path = residual_life_path(CoxQRL(quantile=0.2, formula=FULL, landmark=True), X, Y, t0=[0, 2])
    assert_allclose(path.predict(X[:4])[:, 1, 0], cox(FULL, t0=2, landmark=True).predict(X[:4]))


def test_formulaic_is_imported_when_first_used():
    program = "import sys, qrlearn; assert 'formulaic' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
