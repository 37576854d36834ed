"""Building the target, and reading the forms in which people have it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.exceptions import DataConversionWarning
from sksurv.util import Surv, check_y_survival

from qrlearn import make_target
from qrlearn._data.reading import read_sample
from qrlearn._data.target import read_target
from qrlearn._data.vectors import SAS_ZERO

TIME, EVENT = [5.0, 2.0, 8.0, 2.0], [1, 0, 1, 1]
ROWS = [(True, 5.0), (False, 2.0), (True, 8.0), (True, 2.0)]
COLUMNS = {"time": TIME, "event": EVENT}


def test_scikit_survival_takes_the_target():
    event, time = check_y_survival(make_target(TIME, EVENT))
    assert list(zip(event, time, strict=True)) == ROWS


@pytest.mark.parametrize(
    "container",
    [
        tuple,
        lambda v: np.array(v, dtype=np.float32),
        lambda v: np.array(v, dtype=np.uint8),
        lambda v: np.array(v, dtype=object),
        lambda v: pd.Series(v, index=[9, 3, 3, 0]),
        lambda v: pd.Series(v).astype("Int64"),
        lambda v: pd.Series(v, dtype="float64[pyarrow]"),
        pd.Index,
        pl.Series,
        pa.array,
        np.ma.array,
    ],
)
def test_containers(container):
    assert make_target(container(TIME), container(EVENT)).tolist() == ROWS


@pytest.mark.parametrize(
    ("event", "legend", "expected"),
    [
        (None, {}, [True] * 4),
        (pd.Series([True, False, True, True], dtype="boolean"), {}, [True, False, True, True]),
        (pd.Categorical(EVENT), {}, [True, False, True, True]),
        ([0, 0, 0, 0], {}, [False] * 4),
        ([2, 0, 1, 2], {}, [2, 0, 1, 2]),
        ([2, 1, 2, 2], {"censored": 1}, [True, False, True, True]),
        ([0, 1, 0, 0], {"censored": 1}, [True, False, True, True]),
        ([2, 1, 2, 2], {"causes": [1, 2]}, [2, 1, 2, 2]),
        ([3, 0, 1, 3], {"censored": 0}, [3, 0, 1, 3]),
        ([3, 1, 2, 3], {"censored": 1}, [2, 0, 1, 2]),
        (pd.Categorical([3, 1, 2, 3], [3, 2, 1]), {"censored": 1}, [2, 0, 1, 2]),
        (list("dada"), {"censored": "a"}, [True, False, True, False]),
        (list("dada"), {"causes": ["d"]}, [True, False, True, False]),
        (list("dalr"), {"censored": ["a", "l"], "causes": ["r", "d"]}, [2, 0, 0, 1]),
        (list("dard"), {"censored": "a", "causes": [["r", "d"]]}, [True, False, True, True]),
        (list("dddd"), {"censored": "a"}, [True] * 4),
    ],
)
def test_event_codings(event, legend, expected):
    found = make_target(TIME, event, **legend)["event"]
    assert found.tolist() == expected
    assert found.dtype == np.array(expected).dtype


@pytest.mark.parametrize(
    ("time", "event", "options", "message"),
    [
        (TIME, [2, 1, 2, 2], {}, "censored=1.*causes="),
        (TIME, list("dada"), {}, "censored=.*causes="),
        (TIME, list("dard"), {"censored": "a"}, "put them in order"),
        (TIME, [2, 1, 2, 2], {"censored": "1"}, "exactly as the data"),
        (TIME, [2, 1, 2, 2], {"censored": "alive"}, "exactly as the data"),
        (TIME, ["alive"] * 4, {"censored": "Alive"}, "exactly as the data"),
        (TIME, list("dard"), {"censored": "a", "causes": ["d"]}, "'r', which neither"),
        (TIME, list("dada"), {"causes": ["D"]}, "which neither"),
        (TIME, list("dada"), {"censored": "a", "causes": ["a", "d"]}, "twice"),
        (TIME, None, {"censored": 0}, "pass event too"),
        (TIME, [1, None, 0, np.nan], {}, "event is missing.*2 rows"),
        (TIME, [1, 0], {}, "different lengths"),
        (EVENT, [5.5, 2.0, 8.0, 2.0], {}, "swapped"),
        (EVENT, [5, 0, 8, 2], {}, "swapped"),
        ([0, 1, 2, 1, 2], [5, 0, 8, 2, 11], {}, "swapped"),
        ([True, False, True, True], TIME, {}, "swapped"),
        ([1, 2] * 20, np.arange(40.0), {"censored": 1}, "swapped"),
        ([5, -1, 2, 3], EVENT, {}, "negative in 1 row"),
        ([5, np.inf, pd.NA, 3], EVENT, {}, "infinite in 2 rows"),
        (np.ma.array(TIME, mask=[0, 1, 0, 0]), EVENT, {}, "missing"),
        ([5, "1,5", 2, 3], EVENT, {}, "numeric.*'1,5'"),
        (pd.date_range("2020-01-01", periods=4), EVENT, {}, "dates"),
        (pd.to_timedelta(TIME, "D"), EVENT, {}, "unit="),
        (pd.to_timedelta(TIME, "D"), EVENT, {"unit": "m"}, "unit="),
        (pd.to_timedelta([1, None, 2, 3], "D"), EVENT, {"unit": "days"}, "missing"),
        (TIME, EVENT, {"entry": [0, 3, 1, 4]}, "entry is after time in 2 rows"),
        (np.ones((4, 2)), EVENT, {}, "one value a row"),
    ],
)
def test_refusals(time, event, options, message):
    with pytest.raises(ValueError, match=message):
        make_target(time, event, **options)


@pytest.mark.parametrize(("unit", "days"), [("days", 1), ("W", 7), ("months", 30.4375)])
@pytest.mark.parametrize(
    "container", [pd.Series, np.asarray, pl.Series, lambda v: list(v.to_pytimedelta())]
)
def test_timedeltas(container, unit, days):
    time = pd.to_timedelta(TIME, "D")
    y = make_target(container(time), EVENT, entry=container(time / 2), unit=unit)
    assert y["time"] * days == pytest.approx(TIME)
    assert y["entry"] * 2 * days == pytest.approx(TIME)


@pytest.mark.parametrize(
    "y",
    [
        COLUMNS,
        pd.DataFrame(COLUMNS),
        pd.DataFrame({"duration": TIME, "event": EVENT}),
        pd.DataFrame(COLUMNS).to_records(index=False),
        pd.DataFrame({"duration": TIME, "event": EVENT}).to_records(index=False),
        pl.DataFrame(COLUMNS),
        pa.table(COLUMNS),
        Surv.from_arrays(EVENT, TIME, "Status", "Survival_in_days"),
    ],
)
def test_target_forms(y):
    assert read_target(y).tolist() == ROWS


def test_plain_times_are_uncensored():
    expected = [(True, time) for time in TIME]
    assert read_target(TIME).tolist() == read_target(pd.Series(TIME)).tolist() == expected
    with pytest.warns(DataConversionWarning):
        assert read_target(np.c_[TIME]).tolist() == expected


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (None, "y is None"),
        (np.c_[TIME, EVENT], "make_target"),
        ((TIME, EVENT), "make_target"),
        ({"T": TIME, "E": EVENT}, "'T', 'E'"),
        ({**COLUMNS, "duration": TIME}, "one of 'time' or 'duration'"),
        (np.ma.array(TIME, mask=[0, 1, 0, 0]), "missing"),
        (np.array(ROWS, dtype=[("dead", bool), ("days", float)])[["days", "dead"]], "swapped"),
    ],
)
def test_unclear_targets(y, message):
    with pytest.raises(ValueError, match=message):
        read_target(y)


def test_a_misnamed_entry_column_is_reported():
    with pytest.warns(UserWarning, match="'start'.*'entry'"):
        read_target({**COLUMNS, "start": [1, 1, 1, 1]})


def test_rows_without_information_are_left_out_and_counted():
    y = make_target([0, 3, 4, 5, 0.3], entry=[0, 3, 1, 0, 0.1 + 0.2])
    with pytest.warns(UserWarning, match="Left out 3 rows"):
        sample = read_sample(y, [1, 1, 2, 0, 1])
    assert (sample.rows.tolist(), sample.weight.tolist()) == ([2], [2.0])


@pytest.mark.parametrize(
    ("weight", "message"),
    [([1, 1], "lengths"), ([0] * 4, "zero"), ([1, -1, 1, 1], "negative"), ([np.nan] * 4, "NaN")],
)
def test_bad_weights(weight, message):
    with pytest.raises(ValueError, match=message):
        read_sample(COLUMNS, weight)


def test_ties_that_rounding_has_parted_are_restored():
    rng = np.random.default_rng(0)
    start, tenths = rng.integers(19900, 20200, 300), rng.integers(2, 40, 300)
    time = (start + tenths) / 10 - start / 10
    assert len(set(time)) > len(set(tenths))
    sample = read_sample(time, t0=0.7)
    assert len(set(sample.time)) == len(set(tenths))
    assert sample.time == pytest.approx(tenths / 10, rel=1e-11)
    assert len(sample.survivors(0.7)) == np.count_nonzero(tenths > 7)


def test_a_single_precision_time_at_t0_is_not_a_survivor():
    sample = read_sample(np.array([0.3, 0.4], dtype=np.float32), t0=0.3)
    assert sample.survivors(0.3).rows.tolist() == [1]


@pytest.mark.parametrize("event", [EVENT, [2, 0, 1, 1]])
@pytest.mark.parametrize("field", ["event", "time", "entry", "cluster"])
@pytest.mark.parametrize("value", [0, 1, 2, 9, 21, -1, np.nan, np.inf, SAS_ZERO])
def test_an_edited_target_is_read_as_its_columns_are(event, field, value):
    def read(y):
        try:
            return (target := read_target(y, coded=True)).dtype, target.tolist()
        except ValueError as error:
            return str(error)

    y = make_target(TIME, event, entry=[0, 1, 0, 0], cluster=[4, 4, 7, 9])
    assert not np.shares_memory(y, read_target(y))
    with np.errstate(invalid="ignore"):
        y[field][:1] = np.array([value]).astype(y[field].dtype)
    assert read(y) == read(pd.DataFrame(y))
