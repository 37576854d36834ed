"""Every estimator works as scikit-learn expects."""

import inspect
import pickle

import numpy as np
import pytest
from estimators import (
    ESTIMATORS,
    LEVEL,
    assert_same,
    build,
    fitted,
    for_each,
    has_inference,
    is_regression,
    needs_entry,
    study,
    takes,
)
from helpers import documented
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import qrlearn

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class ThresholdQRLOnOneColumn(qrlearn.ThresholdQRL):
    """The checks pass many columns of any scale: split the first in the middle of its range."""

    def _fit(self, sample):
        super()._fit(sample.replace(X=sample.X[:, :1]))

    def _read_threshold(self, marker):
        return (marker.min() + marker.max()) / 2


class LengthBiasedQRLWithEntry(qrlearn.LengthBiasedQRL):
    """The checks pass plain times: let every row enter half way."""

    def _fit(self, sample):
        super()._fit(sample.replace(entry=sample.time / 2))


class KernelQRLOnOneColumn(qrlearn.KernelQRL):
    """The checks pass many columns: take the first."""

    def _fit(self, sample):
        super()._fit(sample.replace(X=sample.X[:, :1]))


def checkable(cls):
    if cls is qrlearn.KernelQRL:
        return KernelQRLOnOneColumn()
    if cls is qrlearn.BoostedQRL:
        return cls(max_iter=2)
    if cls is qrlearn.CalibratedQRL:
        return cls(qrlearn.CoxQRL(alpha=0.1), cv=2)
    if takes(cls, "n_draws"):
        return cls(n_draws=4, n_chains=1)
    if takes(cls, "threshold"):
        return ThresholdQRLOnOneColumn()
    return LengthBiasedQRLWithEntry() if needs_entry(cls) else cls()


def inapplicable_checks(estimator):
    if not takes(type(estimator), "distribution"):
        return {}
    reason = (
        "The check's 9 distinct rows give 9 coefficients, which leaves no event for the shape: the "
        "fit is rightly refused. test_common_invariance.py compares weights with repeated rows."
    )
    return {f"check_sample_weight_equivalence_on_{k}_data": reason for k in ("dense", "sparse")}


@parametrize_with_checks(
    [checkable(cls) for cls in ESTIMATORS], expected_failed_checks=inapplicable_checks
)
def test_estimator_checks(estimator, check):
    check(estimator)


@for_each()
def test_the_estimator_is_exported_and_documented(cls):
    assert getattr(qrlearn, cls.__name__) is cls
    entries, options = documented(cls, "Parameters"), inspect.signature(cls).parameters
    assert list(entries) == list(options)
    for name, option in options.items():
        default = repr(option.default).replace("'", '"')
        assert option.default is None or entries[name].endswith(f"default={default}"), name
    learned = {name for name in vars(fitted(cls)) if name.endswith("_") and name[0] != "_"}
    assert learned - {"n_features_in_", "feature_names_in_"} <= set(documented(cls, "Attributes"))
    assert {"t0", "n_jobs", "random_state", "verbose"} <= set(cls().get_params())
    assert takes(cls, "n_resamples") or takes(cls, "n_draws") or not has_inference(cls)


@for_each(has_inference)
def test_clones_and_pickles(cls):
    data, model = study(cls), fitted(cls)
    assert not hasattr(clone(model), "params_")
    before = pickle.dumps(clone(model).fit(data.X, data.y))
    expected = model.confidence_interval(LEVEL)
    for restored in map(pickle.loads, (before, pickle.dumps(model))):
        assert_array_equal(restored.predict(data.X), model.predict(data.X))
        assert_same(restored.confidence_interval(LEVEL), expected, rtol=1e-9)


@for_each(is_regression)
def test_a_pipeline_with_a_sparse_column_transformer(cls):
    data = study(cls)
    X = data.X.assign(treated=np.where(data.X["treated"], "yes", "no"), unused="?")
    columns = make_column_transformer(
        (StandardScaler(), ["dose"]), (OneHotEncoder(drop="first"), ["treated"]), sparse_threshold=1
    )
    pipeline = make_pipeline(columns, build(cls)).fit(X, data.y)
    assert_same(pipeline.predict(X), fitted(cls).predict(data.X), rtol=1e-5)
    assert_same(pipeline.score(X, data.y), fitted(cls).score(data.X, data.y), rtol=1e-5)


@for_each()
def test_cross_validation_and_parallel_search(cls):
    data = study(cls, 240)
    pipeline = make_pipeline(StandardScaler(), build(cls))
    scores = cross_val_score(pipeline, data.X, data.y, cv=2, error_score="raise")
    train, test = (data.take(rows) for rows in next(KFold(2).split(data.X)))
    assert scores[0] == clone(pipeline).fit(train.X, train.y).score(test.X, test.y)
    assert np.isfinite(scores).all()
    grid = {"standardscaler__with_std": [True, False]}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(data.X, data.y)
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(scores.mean(), rel=1e-9)
    assert search.predict(data.X).shape == (240,)
