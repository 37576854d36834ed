"""The benchmarks' data."""

import numpy as np

from benchmarks.validation._inspections import inspected
from qrlearn import make_interval_target, make_target
from qrlearn.datasets import make_regression


def true_params(n_covariates):
    return np.array([1.0, *np.resize([0.3, -0.2, 0.1], n_covariates)])


def lifetimes(n, n_covariates, censoring=0.25):
    intercept, *coef = true_params(n_covariates)
    X, y = make_regression(
        n, coef=coef, intercept=intercept, censoring=censoring, random_state=0, return_X_y=True
    )
    return X.to_numpy(), y


def uncensored(n, n_covariates):
    return lifetimes(n, n_covariates, censoring=0.0)


def two_causes(n, n_covariates):
    """Give seven events in ten to the first cause."""
    X, y = lifetimes(n, n_covariates)
    cause = 1 + (np.random.default_rng(1).random(n) > 0.7)
    return X, make_target(y["time"], y["event"] * cause)


def inspected_once(n, n_covariates):
    rng = np.random.default_rng(0)
    bounds = inspected(5 * rng.weibull(1.5, n), "single", rng)
    return np.empty((n, n_covariates)), make_interval_target(*bounds)


def prevalent_cohort(n, n_covariates):
    """Under stationary onset, an exponential lifetime's past and future are exponential too."""
    entry, future, end = np.random.default_rng(0).exponential([[1], [1], [3]], (3, n))
    y = make_target(entry + np.minimum(future, end), future <= end, entry=entry)
    return np.empty((n, n_covariates)), y


def marker(n, n_covariates):
    X, y = lifetimes(n, 1 + n_covariates)
    return X[:, 1:], y
