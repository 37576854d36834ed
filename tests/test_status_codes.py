"""No coding of the status is misread in silence, and following advice misreads none."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import messages, said_by

from qrlearn import make_target
from qrlearn._data.target import read_target
from qrlearn.datasets import load_channing
from qrlearn.metrics import pinball_loss

TIME = [50.0, 20.0, 80.0, 30.0]


@pytest.mark.parametrize(
    ("event", "legend", "mapping"),
    [
        ([1, 2, 3, 2], {"censored": 1}, "2 becomes cause 1, 3 becomes cause 2"),
        ([9, 1, 4, 4], {"censored": 9}, "1 becomes cause 1, 4 becomes cause 2"),
        ([0, 1, 2, 0], {"censored": 1}, "0 becomes cause 1, 2 becomes cause 2"),
        ([0, 30.0, 40.0, 0], {"censored": 0}, "30 becomes cause 1, 40 becomes cause 2"),
        ([0, 1, 2, 0], {"censored": 0, "causes": [2, 1]}, "2 becomes cause 1, 1 becomes cause 2"),
        ([0, 1, 2, 3], {"causes": [[1, 2], 3]}, "2 becomes cause 1, 3 becomes cause 2"),
        (list("1232"), {"censored": "1", "causes": ["2", "3"]}, "3 becomes cause 2"),
    ],
)
def test_new_numbers_are_announced(event, legend, mapping):
    (message,) = said_by(make_target, TIME, event, **legend)
    assert mapping in message


@pytest.mark.parametrize(
    ("event", "legend"),
    [
        ([1, 2, 1, 2], {"censored": 1}),
        ([0, 1, 3, 0], {"censored": 0}),
        ([9, 1, 2, 9], {"censored": 9}),
        ([0, 30, 40, 0], {"causes": [30, 40]}),
        (["alive", "dead", "relapse", "dead"], {"causes": ["relapse", "dead"]}),
        (["a", "dead", "DEAD", "a"], {"censored": "a", "causes": [["dead", "DEAD"]]}),
    ],
)
def test_what_cannot_be_mistaken_is_quiet(event, legend):
    assert said_by(make_target, TIME, event, **legend) == []


@pytest.mark.parametrize("event", [[1, 2, 3, 1], [2, 3, 3, 2], [1, 4, 2, 4], [2, 2, 5, 7]])
def test_each_piece_of_advice_does_what_it_says(event):
    with pytest.raises(ValueError, match="no 0") as error:
        make_target(TIME, event)
    censored, causes = re.search(r"censored=(\d+).*causes=(\[.*\])", str(error.value)).groups()
    assert make_target(TIME, event, causes=eval(causes))["event"].tolist() == event
    with messages():
        found = make_target(TIME, event, censored=int(censored))["event"]
    assert (found == 0).tolist() == [code == min(event) for code in event]
    assert len(set(found)) == len(set(event))


@pytest.mark.parametrize(
    ("event", "causes", "words"),
    [
        ([1, 2, 3, 1], [1, 2], "not name 3, so it is read as censored"),
        (["dead", "Dead", "dead", "Dead"], ["dead"], "one spelling"),
        (["dead", "Dead", "alive", "dead"], ["dead", "Dead"], "one spelling"),
    ],
)
def test_a_label_is_not_censored_or_split_unawares(event, causes, words):
    (message,) = said_by(make_target, TIME, event, causes=causes)
    assert words in message


@pytest.mark.parametrize("legend", [{}, {"censored": "a"}, {"censored": "a", "causes": ["d"]}])
def test_two_spellings_are_named_as_the_cause_of_an_error(legend):
    with pytest.raises(ValueError, match="one spelling"):
        make_target(TIME, ["d", "d ", "a", "a"], **legend)


FLAG = np.array([1, 0, 0, 1])


@pytest.mark.parametrize("name", ["CNSR", "os_cnsr", "PFSCNSR", "isCensored", "cens", "alive"])
def test_a_name_that_suggests_censoring(name):
    record = np.array(list(zip(FLAG, TIME, strict=True)), dtype=[(name, bool), ("days", float)])
    assert [name in message for message in said_by(read_target, record)] == [True]
    for column in (pd.Series(FLAG, name=name), pl.Series(name, FLAG == 1)):
        (message,) = said_by(make_target, TIME, column)
        assert name in message and "censored=1" in message
        for censored in (0, 1):
            assert said_by(make_target, TIME, column, censored=censored) == []
            found = make_target(TIME, column, censored=censored)["event"]
            assert found.tolist() == (censored != FLAG).tolist()


def test_advice_on_several_reasons_for_censoring_names_them_all():
    (message,) = said_by(make_target, TIME, pd.Series([0, 1, 2, 0], name="CNSR"))
    assert "censored=[1, 2]" in message


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "licensed", "census", "dead", 3])
def test_other_names_are_quiet(name):
    assert said_by(make_target, TIME, pd.Series(FLAG, name=name)) == []
    assert said_by(load_channing) == []


@pytest.mark.parametrize("names", ["time,status", "Time,Event", "duration,event"])
def test_known_fields_are_read_by_name(names):
    expected = make_target(TIME, FLAG).tolist()
    assert read_target(np.rec.fromarrays([TIME, FLAG], names=names)).tolist() == expected


@pytest.mark.parametrize("names", ["entry,time", "event,entry", "dead,entry", "start,stop"])
def test_no_field_takes_a_role_that_its_name_denies(names):
    with pytest.raises(ValueError, match="needs the columns 'event'"):
        read_target(np.rec.fromarrays([FLAG, TIME], names=names))


def test_r_s_coding_is_doubted_where_it_cannot_be_refused():
    for y in ({"time": TIME, "event": FLAG + 1}, np.rec.fromarrays([FLAG + 1, TIME], names="s,t")):
        assert ["hold no 0" in text for text in said_by(pinball_loss, y, 30.0)] == [True]
    assert said_by(pinball_loss, make_target(TIME, FLAG + 1, causes=[1, 2]), 30.0) == []


@pytest.mark.parametrize(
    "upper", [[51, np.inf, 81, 31], [50.5, np.nan, 80, 31], [60, 30, 90, 40]], ids=range(3)
)
def test_bounds_are_known_for_what_they_are(upper):
    with pytest.raises(ValueError, match="Interval-censored"):
        make_target(TIME, upper)
    with pytest.raises(ValueError, match="Interval-censored"):
        read_target(np.rec.fromarrays([FLAG, upper], names="left,right"))


def test_missing_values_come_with_advice_that_does_not_bias():
    with pytest.raises(ValueError, match="censored row needs the time"):
        make_target(pd.to_timedelta([1, None, None, 2], "D"), FLAG, unit="days")
    with pytest.raises(ValueError, match="entry of 0"):
        make_target(TIME, FLAG, entry=[1, np.nan, 2, 3])
    with pytest.raises(ValueError, match="code for censored"):
        make_target(TIME, [1, None, None, 1])
