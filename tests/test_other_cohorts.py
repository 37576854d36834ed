"""Public cohorts whose quantile lies near the end of follow-up, or whose times are coarse."""

import numpy as np
import pytest
from lifelines.datasets import load_dd, load_leukemia, load_rossi
from numpy.testing import assert_allclose
from sksurv.datasets import load_gbsg2, load_whas500

from qrlearn import (
    DoublyRobustQRL,
    EmpiricalLikelihoodQRL,
    InverseWeightedQRL,
    JungJeongQRL,
    KaplanMeierQRL,
    ThresholdQRL,
    compare_groups,
    make_target,
)
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def regimes():
    frame = load_dd()
    return frame, make_target(frame["duration"], frame["observed"])


def kaplan_meier_ends(y):
    return KaplanMeierQRL().fit(None, y).predict_confidence_interval(None)[0]


@pytest.mark.parametrize("regression", [DoublyRobustQRL, InverseWeightedQRL, JungJeongQRL])
def test_a_median_at_the_end_of_follow_up_is_tested_soundly(regression):
    X, y = load_gbsg2()
    expected = np.log(compare_groups(KaplanMeierQRL(), y, X["horTh"]).confidence_interval)
    ends = regression().fit(X[["horTh"]], y).confidence_interval().loc["horTh[yes]"]
    assert_allclose(ends, expected, atol=0.1)  # half a standard error


def test_one_large_weight_does_not_open_the_published_intervals():
    X, y = load_whas500()
    model = InverseWeightedQRL(horizon=None, censoring=["chf"]).fit(X[["chf"]], y)
    rows = X["chf"] == "0"  # their last event stands for all who were censored before it
    ends = model.predict_confidence_interval(X.loc[rows, ["chf"]][:1])[0]
    assert_allclose(ends, kaplan_meier_ends(y[rows]), rtol=0.03)


def test_empirical_likelihood_does_not_let_a_few_rows_decide_it():
    X, y = load_whas500()  # without heart failure, only the last few rows reach the median
    with pytest.warns(ExtrapolationWarning, match=r"rests on a lognormal pilot.*where chf = 0"):
        model = EmpiricalLikelihoodQRL().fit(X[["chf"]], y)
    assert model.coef_[0] < model.confidence_interval().loc["chf[1]", "upper"] < 0


def test_dispersion_does_not_reject_everything_in_whole_years():
    frame, y = regimes()
    model = InverseWeightedQRL(censoring=["regime"]).fit(frame[["regime"]], y)
    rows = frame["regime"] == "Monarchy"
    with pytest.warns(UserWarning, match="jump far past 0"):
        ends = model.predict_confidence_interval(
            frame.loc[rows, ["regime"]][:1], method="dispersion"
        )
    assert_allclose(ends[0], kaplan_meier_ends(y[rows]), rtol=0.2)


def test_an_end_beyond_all_steps_is_open():
    frame = load_leukemia()
    model = InverseWeightedQRL().fit(frame[["Rx"]], make_target(frame["t"], frame["status"]))
    assert model.confidence_interval(method="dispersion").loc["intercept", "upper"] == np.inf


def test_a_refusal_names_the_level_without_events():
    frame, y = regimes()
    rare = np.isin(np.arange(len(y)), np.flatnonzero(~y["event"])[:3])
    with pytest.raises(NotIdentifiedError, match=r"quantile 0 where rare = True \(3 rows\)"):
        JungJeongQRL(horizon=None).fit(frame[["start_year"]].assign(rare=rare), y)


def test_a_threshold_bootstrap_rejects_nothing_beyond_follow_up():
    frame = load_rossi()  # everyone is followed for 52 weeks, and most are never arrested
    model = ThresholdQRL(3, n_resamples=39, random_state=0)
    model.fit(frame[["prio"]], make_target(frame["week"], frame["arrest"]))
    assert model.confidence_interval().to_numpy().tolist() == [[52, np.inf]] * 2 + [[0, np.inf]]
    assert model.hypothesis_test({"above": 80}).pvalue == 1


def test_a_bootstrap_of_tied_groups_is_of_the_default_tests_size():
    frame, y = regimes()
    estimator = KaplanMeierQRL(n_resamples=100, random_state=0)
    default, bootstrap = (
        compare_groups(estimator, y, frame["regime"], method=method).statistic
        for method in (None, "bootstrap")
    )
    assert 0.5 < bootstrap / default < 1.5


def test_a_group_that_drops_out_takes_its_degree_of_freedom():
    X, y = load_gbsg2()
    estimator = KaplanMeierQRL(n_resamples=50, random_state=0)
    assert compare_groups(estimator, y, X["tgrade"], method="bootstrap").df == 1
    assert compare_groups(estimator, y, X["tgrade"]).df == 2


def test_strata_that_disagree_are_reported():
    frame, y = regimes()
    with pytest.warns(UserWarning, match="no ratio in common"):
        compare_groups(KaplanMeierQRL(), y, frame["democracy"], strata=frame["un_continent_name"])
