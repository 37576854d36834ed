"""A generator for the log-linear model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from qrlearn._data.options import check_count, check_number, check_probability
from qrlearn._data.target import make_target
from qrlearn.datasets._censoring import uniform_censoring


def make_regression(
    n_samples: int = 500,
    *,
    coef: Sequence[float] = (0.5, -0.3),
    intercept: float = 1.0,
    t0: float = 0.0,
    quantile: float = 0.5,
    shape: float = 2.0,
    censoring: float = 0.25,
    follow_up: float | None = None,
    random_state: Any = None,
    return_X_y: bool = False,
) -> Any:
    """Simulate lifetimes whose log quantile residual life at ``t0`` is exactly linear.

    Lifetimes are Weibull. The first covariate is 0 or 1, and the others are standard normal.

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows, including those that end before ``t0``.
    coef : sequence of float, default=(0.5, -0.3)
        The true log time ratios, one for each covariate.
    intercept : float, default=1.0
        The true log quantile at covariates of 0.
    t0, quantile : float
        Where the model holds.
    shape : float, default=2.0
        The Weibull shape.
    censoring : float, default=0.25
        The expected share of rows lost to uniform censoring.
    follow_up : float, optional
        A time at which all remaining rows are censored as well.
    random_state : int or numpy.random.Generator, optional
        The seed.
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        With ``data``, ``target``, ``true_quantile`` (one a row) and ``true_params``.
    """
    n_samples = check_count(n_samples, "n_samples")
    t0, shape = check_number(t0, "t0"), check_number(shape, "shape", positive=True)
    drop = -np.log1p(-check_probability(quantile, "quantile"))
    rng = np.random.default_rng(random_state)
    X = rng.normal(size=(n_samples, len(coef)))
    X[:, :1] = X[:, :1] > 0
    truth = np.exp(intercept + X @ np.asarray(coef, dtype=float))
    rate = drop / ((t0 + truth) ** shape - t0**shape)
    lifetime = (rng.exponential(size=n_samples) / rate) ** (1 / shape)
    end = uniform_censoring(lifetime, censoring, rng)
    if follow_up is not None:
        end = np.minimum(end, check_number(follow_up, "follow_up", positive=True))
    data = pd.DataFrame(X, columns=[f"x{j}" for j in range(len(coef))])
    target = make_target(np.minimum(lifetime, end), lifetime <= end)
    if return_X_y:
        return data, target
    params = pd.Series([intercept, *coef], index=["intercept", *data.columns])
    return Bunch(data=data, target=target, true_quantile=truth, true_params=params)
