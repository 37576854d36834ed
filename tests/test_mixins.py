"""The three parts of an estimator work apart, and all whole curves answer in the same way."""

import pickle

import numpy as np
import pytest
from estimators import LEVEL, QUANTILE, T0, assert_same, fit, fitted, for_each, study
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score

from qrlearn import (
    AalenJohansenQRL,
    KaplanMeierQRL,
    ParametricQRL,
    compare_groups,
    make_target,
    residual_life_path,
)
from qrlearn._estimators.base import BaseQRL
from qrlearn._estimators.whole_curve import SurvivalFunctionMixin, WholeCurveMixin
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.nonparametric._base import CurveQRL

DATA = study(ParametricQRL)


class ConstantHazard(BaseQRL):
    """Predicts, and has no parameters to infer."""

    _covariates = "ignored"

    def __init__(self, *, t0=0.0, quantile=0.5):
        self.t0, self.quantile = t0, quantile

    def _fit(self, sample):
        self.rate_ = sample.event.sum() / sample.time.sum()

    def _predict(self, X):
        return np.full(len(X), -np.log1p(-self._estimand.quantile) / self.rate_)


class ConstantHazardCurve(SurvivalFunctionMixin, ConstantHazard):
    def _quantiles(self, X, ages, quantile):
        return np.full(len(X), -np.log1p(-quantile) / self.rate_)

    def _cumulative_hazard(self, X, ages, times):
        return np.tile(self.rate_ * times, (len(X), 1))


@pytest.mark.parametrize("cls", [ConstantHazard, ConstantHazardCurve])
def test_a_model_predicts_and_scores_without_inference(cls):
    with pytest.raises(NotFittedError):
        cls().predict(DATA.X)
    same = ParametricQRL(distribution="exponential")
    no_columns = np.zeros((len(DATA.y), 1))
    model = pickle.loads(pickle.dumps(cls().fit(None, DATA.y)))
    assert_same(model.predict(None), same.fit(None, DATA.y).predict(None))
    assert_same(model.score(None, DATA.y), same.score(None, DATA.y))
    assert np.isfinite(cross_val_score(cls(), no_columns, DATA.y, error_score="raise")).all()
    assert not hasattr(model, "summary") and not hasattr(model, "predict_confidence_interval")
    with pytest.raises(ValueError, match="with intervals"):
        residual_life_path(model, None, DATA.y)
    with pytest.raises(ValueError, match="needs an estimator"):
        compare_groups(model, DATA.y, DATA.X["treated"])


def test_two_hooks_give_the_whole_curve():
    model = ConstantHazardCurve().fit(None, DATA.y)
    same = ParametricQRL(distribution="exponential").fit(None, DATA.y)
    assert_same(model.predict(None, [0, 1], 0.3), same.predict(None, [0, 1], 0.3))
    asked = None, [0.5, 1], [0, 1, 2]
    assert_same(model.predict_survival_function(*asked), same.predict_survival_function(*asked))


@pytest.mark.filterwarnings("ignore::UserWarning")
@for_each(lambda cls: issubclass(cls, WholeCurveMixin))
def test_each_curve_crosses_the_quantile_at_its_prediction(cls):
    model, row = fitted(cls), study(cls).X[:1]
    assert cls.predict is WholeCurveMixin.predict
    t0 = T0 if cls.__name__ == "FineGrayQRL" else 2 * T0
    times = model.predict(row, t0, 0.4)[0] * np.array([1 - 1e-6, 1 + 1e-6])
    if hasattr(model, "predict_survival_function"):
        before, after = 1 - model.predict_survival_function(row, times, t0)[0]
    else:
        before, after = model.predict_cumulative_incidence(row, times, t0)[0]
    assert before < 0.4 <= after


@pytest.mark.filterwarnings("ignore::UserWarning")
@for_each(lambda cls: issubclass(cls, CurveQRL))
def test_one_sample_intervals_elsewhere_are_those_of_a_fit_there(cls):
    model, ages = fitted(cls), [1.0, T0, 0.0, 1.0]
    for method in cls._methods:
        fits = [fit(cls, study(cls), t0=age, quantile=0.4) for age in ages]
        expected = [one.predict_confidence_interval(None, LEVEL, method)[0] for one in fits]
        found = model.predict_confidence_interval(None, LEVEL, method, t0=ages, quantile=0.4)
        assert_same(found, expected, rtol=1e-12)
    assert (model._estimand.t0, model._estimand.quantile) == (T0, QUANTILE)


def test_one_sample_curves_as_fractions():
    times = [0.1, 0.1 + 0.2, 0.4, 0.6, 0.7, 0.9]
    model = KaplanMeierQRL().fit(None, make_target(times, [1, 1, 0, 1, 1, 0]))
    expected = [[1, 2 / 3, 4 / 9], [1, 2 / 3, 1 / 3]]
    assert_allclose(model.predict_survival_function(None, [0, 0.3, 0.6], t0=[0, 0.3]), expected)
    with pytest.warns(ExtrapolationWarning, match="end of follow-up, at 0.9"):
        assert_allclose(model.predict_survival_function(None, 2.0), [[2 / 9]])
    causes = AalenJohansenQRL(quantile=0.2).fit(None, make_target(times, [1, 2, 0, 2, 1, 0]))
    found = causes.predict_cumulative_incidence(None, [0.1, 0.7], t0=[0, 0.1])
    assert_allclose(found, [[1 / 6, 1 / 6 + 2 / 9], [0, 4 / 15]])


def test_a_curve_that_has_run_out_starts_afresh_for_later_entrants():
    y = make_target([1, 4, 5, 6], entry=[0, 2, 2, 2])
    model = KaplanMeierQRL(t0=2).fit(None, y)
    assert_allclose(model.predict_survival_function(None, [1, 2], [0, 3]), [[0, 0], [2 / 3, 1 / 3]])


def test_many_ages_give_one_warning_of_a_kind():
    model = KaplanMeierQRL().fit(None, [1, 2, 3])
    with pytest.warns(UserWarning, match="Nobody is under observation") as caught:
        ends = model.predict_confidence_interval(None, t0=[4, 5, 6])
    assert len(caught) == 1 and np.isinf(ends[:, 1]).all()
