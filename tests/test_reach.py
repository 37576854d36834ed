"""The log-linear regressions where follow-up is short, or depends on the covariates."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import LogNormalAFTFitter
from numpy.testing import assert_allclose
from sksurv.datasets import load_gbsg2

from benchmarks.validation._log_linear_designs import Design, competing, dependent_designs
from qrlearn import (
    CompetingRisksQRL,
    DoublyRobustQRL,
    EmpiricalLikelihoodQRL,
    FineGrayQRL,
    InverseWeightedQRL,
    JungJeongQRL,
    KaplanMeierQRL,
    make_target,
)
from qrlearn._data.reading import read_sample
from qrlearn._data.standardize import Standardizer
from qrlearn.datasets import load_channing, load_mgus2, load_rotterdam, make_regression
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.semiparametric._log_linear.pilot import _fit_lognormal

ALL = [DoublyRobustQRL, InverseWeightedQRL, JungJeongQRL, EmpiricalLikelihoodQRL]
every_regression = pytest.mark.parametrize("regression", ALL)
LARGE = dependent_designs(20_000)


def errors(model):
    return np.sqrt(np.diag(model.covariance_))


def test_the_pilot_is_the_lognormal_fit():
    study = Design(3000, late=0.5).draw(np.random.default_rng(0))
    rows, scaler = read_sample(study.y), Standardizer.learn(study.X, np.ones(3000))
    with np.errstate(divide="ignore"):
        rows = rows.replace(time=np.log(rows.time), entry=np.log(rows.entry))
    beta, scale = _fit_lognormal(scaler.transform(study.X), rows, rows.event > 0)
    frame = pd.DataFrame(study.X, columns=["a", "b"]).join(pd.DataFrame(study.y))
    peer = LogNormalAFTFitter().fit(frame, "time", "event", entry_col="entry").params_
    expected = [*peer["mu_"][["Intercept", "a", "b"]], np.exp(peer["sigma_"].iloc[0])]
    assert_allclose([*scaler.to_original @ beta, scale], expected, atol=2e-3)  # the ridge


@pytest.mark.parametrize("name", LARGE)
def test_the_doubly_robust_fit_finds_the_truth(name):
    study = LARGE[name].draw(np.random.default_rng(1))
    model = DoublyRobustQRL().fit(study.X, study.y)
    assert errors(model).max() < 0.03
    assert (np.abs(model.params_ - study.truth) < 3.5 * errors(model)).all()


@pytest.mark.parametrize("regression", ALL[1:])
def test_dropout_by_arm_and_a_closing_date_bias_one_curve_alone(regression):
    study = LARGE["dropout by arm and a closing date"].draw(np.random.default_rng(2))
    model = regression().fit(study.X, study.y)
    assert model.censoring_ == "cox"
    assert (np.abs(model.params_ - study.truth) < 3.5 * errors(model)).all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        plain = regression(censoring="km").fit(study.X, study.y)
    assert np.abs(plain.params_ - study.truth).max() > 0.15


@pytest.mark.parametrize("design", [Design(20_000, late=0.8), competing(Design(20_000, late=0.8))])
def test_late_entrants_count_in_full(design):
    study = design.draw(np.random.default_rng(3))
    model = DoublyRobustQRL(quantile=design.quantile, cause=1).fit(study.X, study.y)
    assert model.n_survivors_ == design.n
    assert (np.abs(model.params_ - study.truth) < 3.5 * errors(model)).all()
    early = study.y["entry"] == 0
    alone = DoublyRobustQRL(quantile=design.quantile, cause=1).fit(study.X[early], study.y[early])
    assert (errors(model) < 0.8 * errors(alone)).all()


def test_a_retirement_home_gets_its_kaplan_meier_medians():
    X, y = load_channing(return_X_y=True)
    model = DoublyRobustQRL(t0=75).fit(X, y)
    for male in (0, 1):
        curve = KaplanMeierQRL(t0=75).fit(None, y[X["male"] == male])
        row = pd.DataFrame({"male": [male]})
        assert_allclose(model.predict(row), curve.predict(None), rtol=0.1)
        ends = curve.predict_confidence_interval(None)
        assert_allclose(model.predict_confidence_interval(row), ends, rtol=0.3)


@pytest.mark.parametrize("regression", [*ALL, FineGrayQRL])
def test_auto_takes_one_curve_for_most_studies_that_need_no_more(regression):
    studies = (Design(200).draw(np.random.default_rng(seed)) for seed in range(40))
    used = [regression().fit(study.X, study.y).censoring_ for study in studies]
    assert 24 <= used.count("km") < 40


def with_a_group_without_events():
    X, y = make_regression(400, follow_up=6, random_state=0, return_X_y=True)
    rare = np.arange(400) < 12
    y["event"][rare], y["time"][rare] = False, np.linspace(4, 6, 12)
    return X, np.where(rare, "rare", "common"), y


@pytest.mark.filterwarnings("ignore:Censoring depends")
@every_regression
def test_a_group_without_events_costs_only_its_own_interval(regression):
    X, site, y = with_a_group_without_events()
    with pytest.warns(ExtrapolationWarning, match=r"'site\[rare\]'.*0 where site = rare \(12 rows"):
        model = regression(n_resamples=99, random_state=0).fit(X.assign(site=site), y)
    assert model.rests_on_pilot_.tolist() == [False, False, False, True]
    assert np.isfinite(model.params_).all()
    others = regression(n_resamples=99, random_state=0).fit(X[12:], y[12:])
    for method in regression._methods:
        ends, expected = (m.confidence_interval(method=method).to_numpy() for m in (model, others))
        assert ends[3, 1] == np.inf
        assert (np.abs(ends[:3] - expected) < 0.35 * np.diff(expected)).all(), method
    # Twelve who outlast the others' median rule out a shorter one, but none beyond follow-up.
    row = pd.DataFrame({"x0": [0.0], "x1": [0.0], "site": ["rare"]})
    assert 2 < model.predict_confidence_interval(row)[0, 0] < 6
    assert model.hypothesis_test({"site[rare]": 8.0}).pvalue > 0.5
    assert re.findall(r"^(\S+) .*\*$", str(model.summary()), re.MULTILINE) == ["site[rare]"]


@every_regression
def test_the_advised_quantile_fits_every_group(regression):
    X, y = load_gbsg2()
    y = make_target(y["time"], y["cens"])
    with pytest.raises(NotIdentifiedError, match="where horTh = yes") as caught:
        regression(quantile=0.8).fit(X[["horTh"]], y)
    largest = float(re.search(r"can be estimated is (0\.\d+)", str(caught.value))[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = regression(quantile=largest).fit(X[["horTh"]], y)
    for level in ("no", "yes"):
        rows = X["horTh"] == level
        expected = KaplanMeierQRL(quantile=largest).fit(None, y[rows]).predict(None)
        assert_allclose(model.predict(X.loc[rows, ["horTh"]][:1]), expected, rtol=0.15)
    assert largest > 0.35


@pytest.mark.parametrize("regression", [CompetingRisksQRL, DoublyRobustQRL])
def test_a_rare_cause_is_told_a_quantile_that_fits(regression):
    X, y = load_mgus2(return_X_y=True)
    with pytest.raises(NotIdentifiedError, match="cause 1") as caught:
        regression(cause=1).fit(X, y)
    largest = float(re.search(r"can be estimated is (0\.\d+)", str(caught.value))[1])
    assert 0.05 < largest < 0.17  # about a sixth ever progress
    assert np.isfinite(errors(regression(cause=1, quantile=largest).fit(X, y))).all()


@every_regression
def test_a_median_far_beyond_everyones_follow_up_is_refused(regression):
    X, y = make_regression(3000, intercept=2.0, follow_up=1.5, random_state=0, return_X_y=True)
    with pytest.raises(NotIdentifiedError, match=r"can be estimated is 0\.0"):
        regression().fit(X, y)


@pytest.mark.filterwarnings("ignore::qrlearn.exceptions.ExtrapolationWarning")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("t0", [2.0, 5.0])
@every_regression
def test_estimates_move_smoothly_with_the_quantile(regression, t0):
    X, y = load_rotterdam(return_X_y=True)
    models = [regression(t0=t0, quantile=percent / 100).fit(X, y) for percent in range(26, 33)]
    steps = np.diff([model.params_ for model in models], axis=0)
    assert (np.abs(steps) < np.min([errors(model) for model in models], axis=0)).all()


def test_the_summary_says_what_the_fit_rests_on():
    X, y = load_rotterdam(return_X_y=True)
    model = DoublyRobustQRL(t0=2.0, quantile=0.25).fit(X, y)
    alive, text = y["time"] > 2, str(model.summary())
    assert 0.3 * alive.sum() < model.n_effective_ <= model.n_kept_ < alive.sum()
    for number in (alive.sum(), y["event"][alive].sum(), model.n_effective_):
        assert f"{number:,.0f}" in text or f"{number:.0f}" in text
    assert "Cox" in text


def test_a_bootstrap_replicate_without_a_root_is_not_accepted():
    X, y = load_rotterdam(return_X_y=True)
    model = JungJeongQRL(t0=5, quantile=0.25, horizon=None, censoring="km", n_resamples=39)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model.set_params(random_state=0).fit(X, y)
    with pytest.warns(UserWarning) as caught:
        model.confidence_interval(method="bootstrap")
    assert any("refits have no solution" in str(warning.message) for warning in caught)
