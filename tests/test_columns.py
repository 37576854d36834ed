"""Column coding, and the working coordinates of the covariates."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from qrlearn._data.censoring import read_censoring
from qrlearn._data.columns import ColumnCoder, as_table
from qrlearn._data.labels import read_labels
from qrlearn._data.reading import read_sample
from qrlearn._data.standardize import Standardizer

COLUMNS = {"age": [50, 61, 47, 70], "arm": list("cabc"), "smoker": [True, False, False, True]}
CODED = [[50, 0, 1, 1], [61, 0, 0, 0], [47, 1, 0, 0], [70, 0, 1, 1]]
FRAME = pd.DataFrame(COLUMNS)


def code(X):
    table = as_table(X)
    coder = ColumnCoder.learn(table)
    return coder.names, coder.encode(table).tolist()


@pytest.mark.parametrize(
    "X",
    [
        COLUMNS,
        FRAME,
        FRAME.astype(object),
        FRAME.convert_dtypes(),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.astype({"arm": "category"}).set_axis([7, 7, 2, 0]),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast({"arm": pl.Categorical}),
        pl.LazyFrame(COLUMNS),
        pa.table(COLUMNS),
        pa.record_batch(COLUMNS),
        FRAME.to_records(index=False),
    ],
)
def test_treatment_coding(X):
    assert code(X) == (["age", "arm[b]", "arm[c]", "smoker[True]"], CODED)


@pytest.mark.parametrize("X", [FRAME.to_numpy(), FRAME.to_numpy().tolist()])
def test_mixed_arrays_are_named_by_position(X):
    assert code(X) == (["x0", "x1[b]", "x1[c]", "x2[True]"], CODED)


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.coo_array, sparse.dok_array])
def test_sparse_input(container):
    assert code(container(np.array(CODED))) == (["x0", "x1", "x2", "x3"], CODED)


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"arm": pd.Categorical(list("cabc"), list("zcba"))}),
        pl.DataFrame({"arm": list("cabc")}, schema={"arm": pl.Enum(list("zcba"))}),
    ],
)
def test_categories_keep_their_order_and_lose_unused_levels(X):
    assert code(X) == (["arm[b]", "arm[a]"], [[0, 0], [0, 1], [1, 0], [0, 0]])


def test_levels_are_matched_by_value_at_predict():
    coder = ColumnCoder.learn(FRAME)
    new = FRAME.assign(arm=pd.Categorical(FRAME["arm"], list("cba")), smoker=[1, 0, 0, 1])
    assert coder.encode(new[2:]).tolist() == CODED[2:]
    with pytest.raises(ValueError, match=r"'arm' has the level 'd', unseen"):
        coder.encode(FRAME.assign(arm="d"))
    with pytest.raises(ValueError, match="'age' was numeric at fit"):
        coder.encode(FRAME.assign(age="old"))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1,5", "2,25", "3", "4"], "mostly numbers.*'1,5'"),
        ([1.5, "n/a", 2.0, 3.0], "mostly numbers.*'n/a'"),
        (["n/a"] * 9 + ["1.5", "2.5", "3.1"], "mostly numbers.*'n/a'"),
        (["$1,200", "$950", "$40"], "mostly numbers"),
        (["12%", "7 %", "1\u00a0200", "\u22123"], "mostly numbers"),
        ([f"P{number:03}" for number in range(40)], "identifier"),
        (pd.date_range("2020-01-01", periods=40).astype(str), "dates"),
        (pd.date_range("2020-01-01", periods=4), "dates"),
        (pd.to_timedelta([1, 2], "D"), "timedeltas"),
        ([1j, 2], "real numbers"),
        ([1.0, np.nan, np.inf], "2 rows"),
        (pd.array([1, None], dtype="Int64"), "1 row"),
        (pd.array([True, None], dtype="boolean"), "1 row"),
        (["a", None, "b", "", " "], "3 rows"),
        ([None, None], "2 rows"),
    ],
)
def test_refusals_name_the_column(column, message):
    with pytest.raises(ValueError, match=message) as caught:
        code(pd.DataFrame({"dose": column}))
    assert "'dose'" in str(caught.value)


def test_numbers_declared_as_labels_are_coded():
    assert code(pd.DataFrame({"grade": pd.Categorical(["1", "2"])}))[0] == ["grade[2]"]
    assert code(pl.DataFrame({"grade": ["1", "2"]}).cast(pl.Categorical))[0] == ["grade[2]"]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["male", "Male ", "female"], "capitals, spaces"),
        (["a", "e\u0301", "\u00e9"], "encoding"),
        (["a", "b", "NA"], "marks missing"),
    ],
)
def test_likely_slips_are_kept_and_reported(labels, message):
    with pytest.warns(UserWarning, match=message):
        assert len(code({"sex": labels})[0]) == 2
    with pytest.warns(UserWarning, match=message):
        assert read_labels(labels, "groups", 3)[1] == sorted(labels)


def test_group_labels():
    codes, labels = read_labels(pd.Categorical(list("aba"), list("zba")), "groups", 3)
    assert (codes.tolist(), labels) == ([1, 0, 1], ["b", "a"])
    with pytest.raises(ValueError, match="groups is missing in 2 rows"):
        read_labels(["a", None, ""], "groups", 3)


def test_a_huge_design_is_refused_before_it_is_allocated():
    with pytest.raises(ValueError, match="over the limit"):
        as_table(sparse.eye(10**6))
    with pytest.raises(ValueError, match="over the limit"):
        code(pd.DataFrame({"clinic": pd.Categorical(np.arange(10**5) % 10**4)}))


def test_working_columns_are_orthonormal_whatever_the_scale():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 3)) @ rng.normal(size=(3, 3)) * [1e-9, 1, 1e9] + [0, 2e6, 0]
    weight = rng.exponential(size=len(X))
    standardizer = Standardizer.learn(X, weight)
    design = standardizer.transform(X)
    assert_allclose((design.T * weight) @ design / weight.sum(), np.eye(4), atol=1e-8)
    assert_allclose(np.c_[np.ones(len(X)), X] @ standardizer.to_original, design, atol=1e-6)


def test_later_columns_are_aliased_as_in_r():
    rng = np.random.default_rng(0)
    x, block = rng.normal(size=99), np.eye(3)[rng.integers(3, size=99)]
    X = np.c_[np.full(99, 0.1), x, block, 2020 + x / 3, x + 1e-4 * rng.normal(size=99), 0 * x]
    assert_array_equal(Standardizer.learn(X, np.ones(99)).aliased, [1, 0, 0, 0, 1, 1, 0, 1])


def test_censoring_strata_follow_the_original_columns():
    frame = pd.concat([FRAME] * 4).assign(age=range(16))
    coder = ColumnCoder.learn(frame)
    sample = read_sample(np.arange(1, 17), X=coder.encode(frame))
    for option in (["arm"], [1]):
        assert read_censoring(option, sample, coder)["strata"].tolist() == [1, 0, 2, 1] * 4
    for option, message in [(["age"], "16 strata"), (["site"], "no column"), ("arm", "a list")]:
        with pytest.raises(ValueError, match=message):
            read_censoring(option, sample, coder)
