"""Messages are short and true, their advice works, and no information gives nan."""

import re

import numpy as np
import pandas as pd
import pytest
from estimators import build, fit, for_each, has_inference, study
from helpers import messages, said_by
from numpy.lib.recfunctions import append_fields

import qrlearn as q

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = study(q.CoxQRL)
SHORT = q.make_target(np.minimum(DATA.time, 0.8), DATA.event * (DATA.time < 0.8))
LONG = list(np.linspace(0, 1, 500))


@pytest.mark.parametrize("container", [list, np.array, pd.Series])
@pytest.mark.parametrize(
    "call",
    [
        lambda v: q.CoxQRL(t0=v).fit(DATA.X, DATA.y),
        lambda v: q.CoxQRL(landmark=v).fit(DATA.X, DATA.y),
        lambda v: q.ThresholdQRL(v).fit(DATA.X[["dose"]], DATA.y),
        lambda v: q.metrics.pinball_loss(DATA.y, 1.0, quantile=v),
        lambda v: q.compare_times(q.KaplanMeierQRL(), DATA.y, np.round(v)),
        lambda v: q.compare_groups(q.KaplanMeierQRL(), DATA.y, DATA.X["treated"], null=v),
        lambda v: fit(q.CoxQRL, DATA).hypothesis_test({"dose": v}),
    ],
)
def test_no_message_prints_a_whole_array(call, container):
    with pytest.raises(ValueError) as error:
        call(container(LONG))
    assert len(str(error.value)) < 200 and "\n" not in str(error.value)


def test_advice_at_each_row_s_own_age_counts_its_rows_and_works():
    model = q.CoxQRL().fit(DATA.X, SHORT)
    ages = np.where(np.arange(120) < 7, 0.8, 0.1)
    (message,) = said_by(model.predict, DATA.X, ages)
    assert f"({np.isinf(model.predict(DATA.X, ages)).sum()} of 120)" in message
    assert "For 7 of them" in message
    largest = float(re.search(r"is ([\d.]+)\.$", message)[1])
    assert np.isinf(model.predict(DATA.X, ages, largest)).sum() == 7
    assert np.isinf(model.predict(DATA.X, ages, 1.02 * largest)).sum() > 7


@for_each(lambda cls: has_inference(cls) and cls is not q.DirichletMixtureQRL)  # takes no clusters
def test_no_call_repeats_a_warning(cls):
    data = study(cls)
    y = append_fields(data.y, "cluster", np.arange(120) % 8, usemask=False)  # too few
    model = build(cls).fit(data.X, y)
    said = said_by(model.summary, 0.8)
    assert said and len(said) == len(set(said))


@pytest.mark.parametrize("method", [None, "score", "bootstrap"])
@pytest.mark.parametrize("n_groups", [2, 3])
def test_groups_that_never_reach_the_quantile_have_no_p_value(method, n_groups):
    model, groups = q.KaplanMeierQRL(n_resamples=39), np.arange(120) % n_groups
    with messages() as said:
        result = q.compare_groups(model, SHORT, groups, method=method)
    assert np.isnan(result.pvalue) and "no information" in repr(result)
    assert sum("p-value is nan" in text for text in said) == 1


def test_a_stratum_without_information_does_not_dilute_the_test():
    arm, model = DATA.X["treated"].to_numpy(), q.KaplanMeierQRL()
    with pytest.warns(UserWarning, match="cannot be compared in the strata 'short'"):
        both = q.compare_groups(
            model, np.r_[DATA.y, SHORT], np.r_[arm, arm], strata=np.repeat(["long", "short"], 120)
        )
    assert both.pvalue == q.compare_groups(model, DATA.y, arm).pvalue
    assert np.isnan([both.strata.loc["short", "pvalue"], both.homogeneity.pvalue]).all()


def test_means_that_do_not_vary_have_no_p_value():
    y = q.make_target(DATA.time, 0 * DATA.event)
    assert np.isnan(q.compare_groups(q.MeanResidualLife(horizon=1), y, DATA.X["treated"]).pvalue)


def test_times_and_paths_without_information():
    with pytest.warns(UserWarning, match="p-value is nan"):
        assert np.isnan(q.compare_times(q.KaplanMeierQRL(), SHORT, [0, 0.2]).pvalue)
    paths = q.compare_paths(q.KaplanMeierQRL(), SHORT, DATA.X["treated"], t0=[0, 0.2])
    assert paths.to_frame()["pvalue"].isna().all()


def test_a_parameter_without_bounds_has_no_p_value_but_a_perfect_fit_has_one():
    model = q.CoxQRL().fit(DATA.X.assign(spared=DATA.event == 0), DATA.y)
    with pytest.warns(UserWarning, match=r"p-value for 'spared\[True\]' is nan"):
        assert model.summary()["pvalue"].isna().tolist() == [False, False, True]
    assert np.isnan(model.hypothesis_test({"dose": 5, "spared[True]": 0}).pvalue)
    assert model.hypothesis_test({"dose": model.params_["dose"]}).pvalue == pytest.approx(1)
    with pytest.warns(UserWarning, match="p-value for 'ratio' is nan"):
        q.ThresholdQRL(0.0, n_resamples=39).fit(DATA.X[["dose"]], SHORT).summary()
