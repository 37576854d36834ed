"""Lists of quantiles, ranges and means, on every model of the whole curve."""

import numpy as np
import pytest
from estimators import T0, assert_same, fitted, for_each, study
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import gamma
from sklearn import config_context
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qrlearn import (
    CoxQRL,
    FineGrayQRL,
    KaplanMeierQRL,
    MeanResidualLife,
    ParametricQRL,
    SurvivalCurveQRL,
    make_target,
)
from qrlearn._estimators.whole_curve import WholeCurveMixin
from qrlearn._survival.moments import smooth_moments
from qrlearn.exceptions import ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
whole_curves = for_each(lambda cls: issubclass(cls, WholeCurveMixin))
AGES = np.array([T0, 0.8, 1.3])


def ages_for(cls):
    return np.full(3, T0) if cls is FineGrayQRL else AGES  # it answers at its own t0 alone


def lasting(model, X, times, t0):
    if hasattr(model, "predict_cumulative_incidence"):
        return 1 - model.predict_cumulative_incidence(X, times, t0)
    return model.predict_survival_function(X, times, t0)


@whole_curves
def test_a_list_of_quantiles_and_a_range_are_the_single_quantiles(cls):
    model, X, ages = fitted(cls), study(cls).X[:3], ages_for(cls)
    singly = np.column_stack([model.predict(X, ages, level) for level in (0.7, 0.3, 0.5)])
    assert_array_equal(model.predict(X, ages, [0.7, 0.3, 0.5]), singly)
    assert model.predict(X, quantile=[0.2]).shape == (3, 1)
    assert_array_equal(model.predict_interval(X, 0.4, ages), singly[:, [1, 0]])


@for_each(lambda cls: getattr(cls, "predict_mean", None) is WholeCurveMixin.predict_mean)
def test_the_restricted_mean_is_the_area_under_the_curve(cls):
    model, X, ages = fitted(cls), study(cls).X[:3], ages_for(cls)
    times = (np.arange(4000) + 0.5) / 2000
    curve = lasting(model, X, times, ages)
    area, square = curve.sum(axis=1) / 2000, 2 * curve @ times / 2000
    mean, std = model.predict_mean(X, ages, horizon=2.0, return_std=True)
    assert_allclose(mean, area, atol=1 / 4000)  # half a cell, for a curve that falls by 1
    assert_allclose(std**2 + mean**2, square, atol=4 / 4000)
    assert_same(model.predict_mean(X[1:2], ages[1], 2.0), mean[1:2])


def test_a_kaplan_meier_mean_by_hand_and_where_follow_up_stops_short():
    model = KaplanMeierQRL().fit(None, make_target([1, 3, 4, 6], [1, 0, 1, 1]))
    mean, std = model.predict_mean(None, t0=[0, 2], return_std=True)
    assert_allclose(mean, [1 / 4 + 3 / 8 * 10, 3])
    assert_allclose(std**2, [1 / 4 + 3 / 8 * 52 - 16, 1])
    y = make_target([1, 3, 4, 6], [1, 0, 1, 0])
    with pytest.warns(ExtrapolationWarning, match="restricted mean.*at most 5.5"):
        mean = KaplanMeierQRL(t0=0.5).fit(None, y).predict_mean(None)
    assert_allclose(mean, MeanResidualLife(t0=0.5).fit(None, y).predict(None))
    with pytest.warns(ExtrapolationWarning, match="mean is nan"):
        assert np.isnan(KaplanMeierQRL().fit(None, y).predict_mean(None, t0=7)).all()


def test_thinned_jumps_leave_the_mean_nearly_exact():
    times = np.random.default_rng(0).lognormal(size=20_000)
    mean = KaplanMeierQRL().fit(None, times).predict_mean(None, t0=[0, 3, 20])
    assert_allclose(mean, [(times[times > t0] - t0).mean() for t0 in (0, 3, 20)], rtol=2e-4)


@pytest.mark.parametrize(
    "law",
    [stats.weibull_min(0.3), stats.weibull_min(80), stats.lognorm(2.5), stats.lomax(2.3)],
    ids=["flat", "sharp", "lognormal", "heavy"],
)
def test_smooth_moments_of_known_laws(law):
    scales = np.array([[1e-3], [1.0], [500.0]])
    found = smooth_moments(lambda t: -law.logsf(t / scales), np.zeros(1), np.full(1, np.inf), 1.0)
    assert_allclose(found, [law.moment(m) * scales[:, 0] ** m for m in (1, 2)], rtol=1e-7)


def test_a_tail_too_heavy_has_no_moment():
    shapes = np.array([[0.9], [1.5]])
    found = smooth_moments(lambda t: shapes * np.log1p(t), np.zeros(1), np.full(1, np.inf), 1.0)
    assert_allclose(found, [[np.inf, 2], [np.inf, np.inf]])


def test_a_wrapped_smooth_model_has_its_whole_mean():
    data = study(CoxQRL)
    model = SurvivalCurveQRL(WeibullAFTFitter()).fit(data.X, data.y)
    shape = np.exp(model.estimator_.params_["rho_"].item())
    scale = model.predict(data.X[:3], quantile=1 - np.exp(-1))
    assert_allclose(model.predict_mean(data.X[:3]), scale * gamma(1 + 1 / shape), rtol=1e-6)


@pytest.mark.parametrize("routing", [False, True])
def test_a_pipeline_passes_on_ages_and_quantiles(routing):
    data = study(CoxQRL)
    with config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(StandardScaler(), CoxQRL()).fit(data.X, data.y)
        found = pipeline.predict(data.X[:3], t0=AGES, quantile=[0.1, 0.9])
    assert_same(found, fitted(CoxQRL).predict_interval(data.X[:3], t0=AGES))


def test_bad_arguments_are_named():
    model = fitted(KaplanMeierQRL)
    for call, message in [
        (lambda: model.predict(None, quantile=[]), "list of numbers"),
        (lambda: model.predict(None, quantile=[0.1, 90]), "For 90%"),
        (lambda: model.predict_interval(None, 80), "coverage must"),
        (lambda: model.predict_mean(None, horizon=0), "horizon must"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("error")
def test_a_parametric_mean_or_curve_warns_only_where_it_leans_on_the_unseen_tail():
    lives = stats.expon.ppf((np.arange(200) + 0.5) / 200)
    model = ParametricQRL(distribution="exponential")
    assert_allclose(model.fit(None, lives).predict_mean(None), lives.mean(), rtol=1e-6)

    model.fit(None, make_target(np.minimum(lives, 0.5), lives < 0.5))
    model.predict_mean(None, t0=0.25, horizon=0.25)
    model.predict_survival_function(None, [0.1, 0.25], t0=0.25)
    with pytest.warns(ExtrapolationWarning, match="outlast follow-up, which ends at 0.5"):
        model.predict_mean(None)
    with pytest.warns(ExtrapolationWarning, match="beyond the end of follow-up, at 0.5"):
        model.predict_survival_function(None, [0.1, 0.3], t0=0.25)


def test_a_parametric_summary_of_one_sample_gives_the_residual_life_that_heads_it():
    model = ParametricQRL(t0=1, distribution="exponential").fit(None, [1.0, 2.0, 6.0])
    assert f"The residual life is {3 * np.log(2):.4g}," in str(model.summary())
