"""Every estimator in the package, each with a small study that suits it."""

import inspect
import pkgutil
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qrlearn
from qrlearn import make_target
from qrlearn._estimators.base import BaseQRL

T0, QUANTILE, LEVEL = 0.5, 0.3, 0.8


def _discover():
    """Find the exported estimators, and any finished class that the exports have missed."""
    for module in pkgutil.walk_packages(qrlearn.__path__, "qrlearn."):
        import_module(module.name)
    found, waiting = set(), [BaseQRL]
    while waiting:
        cls = waiting.pop()
        children = [c for c in cls.__subclasses__() if c.__module__.startswith("qrlearn.")]
        waiting += children
        if cls.__name__ in qrlearn.__all__ or not (children or inspect.isabstract(cls)):
            found.add(cls)
    return sorted(found, key=lambda cls: cls.__name__)


ESTIMATORS = _discover()


def takes(cls, option):
    return option in inspect.signature(cls).parameters


def reads_covariates(cls):
    return cls._covariates != "ignored"


def takes_one_marker(cls):
    return takes(cls, "bandwidth")


def is_regression(cls):
    return reads_covariates(cls) and not takes_one_marker(cls)


def extrapolates(cls):
    return takes(cls, "distribution") or takes(cls, "n_draws")


def has_causes(cls):
    """Models that serve one kind of event as well get that study here, and their own for causes."""
    plain = qrlearn.CoxQRL, qrlearn.BoostedQRL, qrlearn.CalibratedQRL
    return takes(cls, "cause") and cls not in plain


def has_inference(cls):
    return bool(cls._methods)


def has_trees(cls):
    return takes(cls, "max_leaf_nodes")


def needs_entry(cls):
    return cls.__name__ == "LengthBiasedQRL"


def for_each(condition=lambda cls: True):
    """Run a test for each estimator class that meets the condition."""
    classes = [cls for cls in ESTIMATORS if condition(cls)]
    return pytest.mark.parametrize("cls", classes, ids=lambda cls: cls.__name__)


for_each_method = pytest.mark.parametrize(
    ("cls", "method"),
    [pytest.param(c, m, id=f"{c.__name__}-{m}") for c in ESTIMATORS for m in c._methods],
)


def build(cls, **options):
    """Return an unfitted estimator, with the fewest replicates that `LEVEL` allows."""
    usual = {"t0": T0, "quantile": QUANTILE, "threshold": 0.1, "n_resamples": 9, "random_state": 0}
    usual |= {"cause": 1} if has_causes(cls) else {}
    usual |= {"n_draws": 20, "n_chains": 2}
    usual |= {"max_iter": 2} if has_trees(cls) else {}
    usual |= {"estimator": qrlearn.CoxQRL()} if cls is qrlearn.CalibratedQRL else {}
    return cls(**{name: value for name, value in (usual | options).items() if takes(cls, name)})


@dataclass(frozen=True)
class Study:
    X: pd.DataFrame
    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray | None

    @property
    def y(self):
        causes = [1, 2] if self.event.max(initial=0) > 1 else None
        legend = {"censored": 0, "causes": causes} if causes else {}
        return make_target(self.time, self.event, entry=self.entry, **legend)

    def take(self, rows):
        entry = None if self.entry is None else self.entry[rows]
        return Study(self.X.iloc[rows], self.time[rows], self.event[rows], entry)

    def replace(self, **parts):
        return replace(self, **parts)

    def retimed(self, function):
        entry = None if self.entry is None else function(self.entry)
        return self.replace(time=function(self.time), entry=entry)


def study(cls, n_rows=120, seed=0, censoring=True, tied=False):
    """Simulate Weibull lifetimes. `dose` is exact in single precision; ties are in quarters."""
    rng = np.random.default_rng(seed)
    dose, treated = np.round(64 * rng.normal(size=n_rows)) / 64, rng.integers(2, size=n_rows)
    X = pd.DataFrame({"dose": dose, "treated": treated.astype(float)})
    lifetime = 2 * np.exp(0.3 * dose + 0.4 * treated) * rng.weibull(1.5, n_rows)
    entry = lifetime * rng.uniform(size=n_rows) if needs_entry(cls) else np.zeros(n_rows)
    end = entry + rng.uniform(0, 12, n_rows) if censoring else np.inf
    cause = 1 + (has_causes(cls) & (rng.uniform(size=n_rows) < 0.2))
    time, event = np.minimum(lifetime, end), np.where(lifetime <= end, cause, 0)
    if tied:
        time, entry = np.ceil(4 * time) / 4, np.floor(4 * entry) / 4
    X = X[["dose"]] if takes_one_marker(cls) else X
    return Study(X, time, event, entry if needs_entry(cls) else None)


def fit(cls, data, sample_weight=None, **options):
    return build(cls, **options).fit(data.X, data.y, sample_weight=sample_weight)


@cache
def fitted(cls):
    """Return a shared fit of `study(cls)`."""
    return fit(cls, study(cls))


def answers(model, X, method=None):
    """Return two rows' predictions, each beside its interval."""
    rows = X.iloc[:2] if isinstance(X, pd.DataFrame) else X[:2]
    if not has_inference(model):
        return np.c_[model.predict(rows), model.predict_interval(rows, 0.5)]
    return np.c_[model.predict(rows), model.predict_confidence_interval(rows, LEVEL, method)]


def assert_same(found, expected, rtol=1e-6):
    assert_allclose(found, expected, rtol=rtol, atol=1e-9, equal_nan=False)
