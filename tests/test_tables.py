"""What result tables print: the question, the rows behind them, and the user's own edits."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from estimators import LEVEL, T0, fit, fitted, for_each, has_causes, has_inference, study, takes
from matplotlib.figure import Figure

import qrlearn as q
from qrlearn._inference.results import annotated
from qrlearn.model_selection import compare_models

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = study(q.CoxQRL)


@for_each(has_inference)
def test_a_summary_states_its_question_and_its_rows(cls):
    data, table = study(cls), fitted(cls).summary(LEVEL)
    alive = data.time > T0
    what = "0.3-quantile residual life" if takes(cls, "quantile") else "Mean residual life"
    what += " of cause 1" * has_causes(cls)
    counts = f"{alive.sum()} survivors at t0, with {(data.event[alive] == 1).sum()} events"
    for text in (repr(table), table._repr_html_(), repr(pickle.loads(pickle.dumps(table)))):
        assert f"{what} at t0 = 0.5 ({cls.__name__})" in text
        assert counts in text
        assert f"{100 * LEVEL:g}% intervals; method: {cls._methods[0]}" in text


def test_a_contrast_states_its_level_and_its_method():
    table = fitted(q.ParametricQRL).contrast({"dose": 2}, 0.995, "wald")
    assert "99.5% intervals; method: wald" in repr(table)


@pytest.mark.parametrize(
    ("cls", "late"), [(q.CoxQRL, True), (q.FineGrayQRL, False), (q.SurvivalCurveQRL, False)]
)
def test_late_entrants_are_counted_where_they_are_used(cls, late):
    entry = np.where(np.arange(120) < 30, 0.9 * DATA.time, 0.0)
    used = (DATA.time > T0) & (late | (entry <= T0))
    rows, events = used.sum(), DATA.event[used].sum()
    line = repr(fit(cls, DATA.replace(entry=entry), np.full(120, 2)).summary(LEVEL)).split("\n")[1]
    assert line.startswith(f"{rows} survivors at t0, with {events} events")
    assert line.endswith(f"(weighted: {2 * rows} and {2 * events})")


@pytest.mark.parametrize(
    ("censoring", "words"),
    [("km", "one Kaplan-Meier"), ("cox", "a Cox model"), (["treated"], "value of 'treated'")],
)
def test_the_censoring_model_is_put_into_words(censoring, words):
    assert words in repr(fit(q.FineGrayQRL, DATA, censoring=censoring).summary()).split("\n")[2]


class Doubtful(q.CoxQRL):
    def _summary_notes(self):
        return ["* rests on <5 events"]

    def _marked_parameters(self):
        return ["treated"]


def test_notes_and_marks_are_printed_and_change_no_number():
    table = fit(Doubtful, DATA).summary()
    pd.testing.assert_frame_equal(table, fitted(q.CoxQRL).summary())
    assert "<td>*</td>" in table._repr_html_() and "on &lt;5 events" in table._repr_html_()
    for names in (["dose", "treated"], ["Dose", "Arm"]):
        table.index = names
        *_, dose, treated, _, note = repr(table).splitlines()
        assert ("*" in dose, treated[-1], note) == (False, "*", "* rests on <5 events")


@cache
def stored(kind):
    models = {"cox": q.CoxQRL(), "km": q.KaplanMeierQRL()}
    if kind == "summary":
        return pickle.dumps(fit(Doubtful, DATA).summary())
    return pickle.dumps(annotated(compare_models(models, DATA.X, DATA.y), notes=["A note"]))


EDITS = {
    "renamed": lambda t: t.rename(columns=str.upper, inplace=True),
    "numbered": lambda t: setattr(t, "columns", range(t.shape[1])),
    "twins": lambda t: setattr(t, "columns", [t.columns[0]] * t.shape[1]),
    "two levels": lambda t: setattr(t, "columns", pd.MultiIndex.from_product([["a"], t.columns])),
    "same rows": lambda t: setattr(t, "index", ["x", "x"]),
    "reset": lambda t: t.reset_index(inplace=True),
    "no first column": lambda t: t.pop(t.columns[0]),
    "text": lambda t: t.isetitem(0, ["high", None]),
    "missing": lambda t: t.isetitem(0, np.nan),
    "nullable": lambda t: t.isetitem(0, pd.array([1.5, None])),
    "new row": lambda t: t.loc.__setitem__("total", np.inf),
    "sorted": lambda t: t.sort_index(ascending=False, inplace=True),
    "no first row": lambda t: t.drop(t.index[0], inplace=True),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("kind", ["summary", "comparison"])
def test_an_edited_table_prints_its_numbers(kind, edit):
    table = pickle.loads(stored(kind))
    cell = table._written()["upper"].iloc[1][:5]
    EDITS[edit](table)
    for text in (repr(table), table._repr_html_()):
        assert cell in text
        assert "A note" in text or "rests on" in text
    table.drop(table.index, inplace=True)
    assert "Empty" in repr(table)


def test_an_edited_comparison_keeps_its_meaning():
    table = pickle.loads(stored("comparison"))
    ticks = table.plot(ax=Figure().subplots()).lines[1].get_xdata()[5:]
    table["seconds"] = [2e-6, 3e-6]
    table.drop(table.index[0], inplace=True)
    assert "3.000e-06" in repr(table)
    assert table.plot(ax=Figure().subplots()).lines[1].get_xdata().tolist() == ticks.tolist()
    del table["lower"]
    with pytest.raises(ValueError, match="needs the columns 'lower'"):
        table.plot()


def test_a_comparison_of_groups_prints_after_its_table_gains_a_column():
    result = q.compare_groups(q.KaplanMeierQRL(), DATA.y, DATA.X["treated"])
    before = repr(result)
    result.groups.insert(0, "share", 0.5)
    assert repr(result) == before
