"""What reaches a wrapped model, and what is refused because it would not take effect."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from helpers import said_by
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sksurv import ensemble
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

from qrlearn import KaplanMeierQRL, SurvivalCurveQRL, make_target
from qrlearn.datasets import make_regression
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, y = make_regression(150, random_state=0, return_X_y=True)
QUESTION = {"t0": 1.0, "quantile": 0.3}
SITE = np.array(["east", "north", "west"])[np.arange(150) % 3]
SITES = X.assign(site=SITE)
EARLY = np.where(y["time"] < np.median(y["time"]), 3.0, 1.0)


def wrap(model, **options):
    return SurvivalCurveQRL(model, random_state=0, **QUESTION | options)


@pytest.mark.parametrize("offset", [-150.0, 150.0])
@pytest.mark.parametrize(
    "model",
    [
        CoxPHSurvivalAnalysis(),
        make_pipeline(FunctionTransformer(), CoxPHSurvivalAnalysis()),
        CoxnetSurvivalAnalysis(alphas=[0.01], fit_baseline_model=True),
    ],
    ids=range(3),
)
def test_a_covariate_far_from_zero(model, offset):
    assert_allclose(
        wrap(model).fit(X + offset, y).predict(X + offset), wrap(model).fit(X, y).predict(X)
    )


@pytest.mark.parametrize(
    "model",
    [
        SurvivalTree(max_depth=1, min_samples_leaf=150),
        make_pipeline(StandardScaler(), SurvivalTree(max_depth=1, min_samples_leaf=150)),
        lifelines.KaplanMeierFitter(),
    ],
    ids=range(3),
)
def test_fractional_weights_reach_the_curve(model):
    expected = KaplanMeierQRL(**QUESTION).fit(X, y, EARLY).predict(X[:1])
    assert expected != KaplanMeierQRL(**QUESTION).fit(X, y).predict(X[:1])
    assert_allclose(wrap(model).fit(X, y, EARLY * 0.7).predict(X[:1]), expected)


@pytest.mark.parametrize(
    "model",
    [
        ensemble.GradientBoostingSurvivalAnalysis(),
        make_pipeline(StandardScaler(), ensemble.ComponentwiseGradientBoostingSurvivalAnalysis()),
        lifelines.BreslowFlemingHarringtonFitter(),
        lifelines.NelsonAalenFitter(),
    ],
    ids=range(4),
)
def test_weights_that_would_not_reach_the_curve_are_refused(model):
    with pytest.raises(ValueError, match="none that reaches its curves"):
        wrap(model).fit(X, y, EARLY * 0.7)


@pytest.mark.parametrize(
    ("model", "fit_params", "advice"),
    [
        (SurvivalTree(), {"sample_weight": EARLY}, "sample_weight=..."),
        (
            make_pipeline(SurvivalTree()),
            {"survivaltree__sample_weight": [1, 2]},
            "sample_weight=...",
        ),
        (lifelines.KaplanMeierFitter(), {"weights": pd.Series(EARLY)}, "sample_weight=..."),
        (lifelines.KaplanMeierFitter(), {"entry": y["time"] / 2}, "entry=..."),
        (lifelines.WeibullAFTFitter(), {"ancillary": X}, "a column of X"),
        (CoxPHFitter(), {"entry_col": "x1"}, "entry=..."),
        (CoxPHFitter(), {"strata": "centre"}, "columns of X are"),
    ],
    ids=range(7),
)
def test_options_that_cannot_follow_their_rows_are_refused(model, fit_params, advice):
    with pytest.raises(ValueError, match=advice):
        wrap(model, fit_params=fit_params).fit(X, y)


@pytest.mark.parametrize("weight", [EARLY, np.full(150, 2.0)], ids=["varied", "constant"])
def test_a_column_of_weights_follows_its_rows(weight):
    model, frame = wrap(None, fit_params={"weights_col": "w"}), X.assign(w=weight)
    peer = CoxPHFitter().fit(frame.assign(t=y["time"], e=y["event"]), "t", "e", weights_col="w")
    assert_allclose(model.fit(frame, y).estimator_.params_, peer.params_)
    with pytest.raises(ValueError, match="already gives the weights"):
        model.fit(frame, y, EARLY * 0.7)


def test_missing_values_reach_a_model_that_takes_them():
    holed = SITES.mask(np.random.default_rng(0).random(SITES.shape) < 0.1)
    coded = pd.get_dummies(holed, drop_first=True, dtype=float)
    coded.loc[holed["site"].isna(), ["site_north", "site_west"]] = np.nan
    imputing = make_pipeline(SimpleImputer(), CoxPHSurvivalAnalysis())
    filled = coded.fillna(coded.mean())
    expected = wrap(CoxPHSurvivalAnalysis()).fit(filled, y).predict(filled)
    assert_allclose(wrap(imputing).fit(holed, y).predict(holed), expected)
    tree = wrap(SurvivalTree(min_samples_leaf=30), n_resamples=9)
    ends = tree.fit(holed, y).predict_confidence_interval(holed, 0.8)
    assert_array_equal(tree.fit(coded[::-1], y[::-1]).predict_confidence_interval(coded, 0.8), ends)
    for model in (None, CoxPHSurvivalAnalysis(), make_pipeline(CoxPHSurvivalAnalysis())):
        with pytest.raises(ValueError, match=r"missing \(NaN\).*'x0'"):
            wrap(model).fit(holed, y)
    with pytest.raises(ValueError, match="infinite"):
        tree.fit(X.assign(x0=np.inf), y)


@pytest.mark.parametrize(
    "options",
    [{"strata": "site"}, {"strata": ["site", "x0"]}, {"formula": "x1 * site"}],
    ids=range(3),
)
def test_labels_reach_the_options_that_name_them(options):
    peer = CoxPHFitter().fit(SITES.assign(t=y["time"], e=y["event"]), "t", "e", **options)
    model = wrap(None, t0=0.0, fit_params=options).fit(SITES, y)
    assert_allclose(model.predict(SITES), peer.predict_percentile(SITES, p=0.7).sort_index())
    assert np.isfinite(model.params_).all()


def test_boolean_strata():
    model, frame = wrap(CoxPHFitter(strata="x0")), X.assign(x0=X["x0"] > 0)
    assert_allclose(model.fit(frame, y).predict(frame), model.fit(X, y).predict(X))


def test_each_stratum_has_its_own_end_of_follow_up():
    end = np.where(SITE == "east", 0.3, np.inf)
    short = make_target(np.minimum(y["time"], end), y["event"] & (y["time"] < end))
    model = wrap(CoxPHFitter(strata="site"), t0=0.0, quantile=0.7, n_resamples=9).fit(SITES, short)
    assert model.predict_confidence_interval(SITES[:1], 0.8).tolist() == [[0.3, np.inf]]
    with pytest.warns(ExtrapolationWarning, match="end of follow-up, at 0.3"):
        model.predict_survival_function(SITES[:1], 1.0)
    assert said_by(model.predict_survival_function, SITES[1:3], 1.0) == []


def test_a_stratum_that_a_fit_lacks():
    frame = X.assign(centre=np.where(np.arange(150) < 1, 1.0, 2.0))
    model = wrap(CoxPHFitter(strata="centre"), n_resamples=9).fit(frame, y)
    with pytest.warns(UserWarning, match="refits have no solution"):
        model.predict_confidence_interval(frame[:1], 0.8)
    model.fit(frame[1:], y[1:])
    with pytest.raises(NotIdentifiedError, match=r"stratum 1\.0, unseen"):
        model.predict(frame)
    with pytest.warns(UserWarning, match="unseen at fit, in 1 row"):
        assert model.score(frame, y) == model.score(frame.assign(centre=2.0), y)


def test_lifelines_options_are_set_on_a_copy():
    fitter = CoxPHFitter(baseline_estimation_method="spline", knots=[0.5, 1, 3], alpha=0.1)
    model = clone(wrap(fitter)).set_params(estimator__penalizer=2.0, estimator__knots=[1, 2])
    names = ["penalizer", "n_baseline_knots", "alpha"]
    assert [model.get_params()[f"estimator__{name}"] for name in names] == [2.0, 2, 0.1]
    assert wrap(fitter).set_params(estimator__penalizer=2.0).estimator.knots == fitter.knots
    assert fitter.penalizer == 0
    with pytest.raises(ValueError, match="'penaliser' for CoxPHFitter"):
        model.set_params(estimator__penaliser=1.0)


@pytest.mark.parametrize("model", [None, lifelines.WeibullAFTFitter()], ids=range(2))
def test_lifelines_options_can_be_searched_in_a_pipeline(model):
    grid = {"survivalcurveqrl__estimator__penalizer": [1e3, 1e-3]}
    search = GridSearchCV(make_pipeline(StandardScaler(), wrap(model)), grid, cv=2).fit(X, y)
    assert search.best_estimator_[-1].estimator_.penalizer == 1e-3


class BoostLike(BaseEstimator):
    """hazardous' interface, with the empirical curve and one bump in it."""

    def __init__(self, show_progressbar=True):
        self.show_progressbar = show_progressbar

    def fit(self, X, y, times=None):
        assert sorted(y.columns) == ["duration", "event"] and not self.show_progressbar
        self.time_grid_ = np.sort(y["duration"].to_numpy())
        return self

    def predict_cumulative_incidence(self, X, times=None):
        survival = (self.time_grid_ > times[:, None]).mean(axis=1) + 0.2 * (times == 3)
        return np.tile([survival, 1 - survival], (len(X), 1, 1))

    def predict_survival_function(self, X, times=None):
        return self.predict_cumulative_incidence(X, times)[:, 0]


@pytest.mark.parametrize("model", [BoostLike(), make_pipeline(StandardScaler(), BoostLike())])
def test_a_model_with_the_interface_of_hazardous(model):
    rows = np.r_[np.nan, np.arange(9.0)][:, None]
    curve = wrap(model, t0=2.0).fit(rows, np.arange(1, 11)).predict_survival_function(rows, [1, 2])
    assert_allclose(curve, [[1, 6 / 8]] * 10)


def test_hazardous_itself():
    booster = pytest.importorskip("hazardous").SurvivalBoost(n_iter=20, min_samples_leaf=20)
    model = wrap(booster, t0=0.0).fit(X, y)
    grid, curves = model.estimator_.time_grid_, model.estimator_.predict_survival_function(X.values)
    assert_allclose(model.predict(X), grid[np.argmax(curves <= 0.7, axis=1)])
