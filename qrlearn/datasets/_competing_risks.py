"""A generator for two competing causes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from qrlearn._data.options import check_choice, check_count, check_number, check_probability
from qrlearn._data.target import make_target
from qrlearn._utils import Array
from qrlearn.datasets._censoring import uniform_censoring

_EARLY_HAZARD = 0.2  # of any event before t0, in a time of exp(intercept)


def make_competing_risks(
    n_samples: int = 500,
    *,
    model: str = "log_linear",
    coef: Sequence[float] = (0.5, -0.3),
    intercept: float = 1.0,
    t0: float = 0.0,
    quantile: float = 0.5,
    incidence: float = 0.8,
    shape: float = 2.0,
    censoring: float = 0.25,
    follow_up: float | None = None,
    random_state: Any = None,
    return_X_y: bool = False,
) -> Any:
    """Simulate two competing causes, with the true quantile residual life of cause 1.

    Among the survivors at ``t0`` with covariates of 0, the cumulative incidence of cause 1 is
    ``incidence`` times a Weibull distribution function. The first covariate is 0 or 1, and the
    others are standard normal. Cause 2, and all events before ``t0``, come at times that do not
    depend on the covariates.

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows, including those that end before ``t0``.
    model : {"log_linear", "fine_gray"}, default="log_linear"
        How the covariates act: they stretch time, so that ``CompetingRisksQRL`` is the true
        model, or multiply the subdistribution hazard, so that ``FineGrayQRL`` is.
    coef : sequence of float, default=(0.5, -0.3)
        The true log time ratios, or log subdistribution hazard ratios.
    intercept : float, default=1.0
        The true log quantile at covariates of 0.
    t0, quantile : float
        Where the model holds.
    incidence : float, default=0.8
        The share of survivors with covariates of 0 who ever have cause 1. It must exceed
        ``quantile``.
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
        With ``data``, ``target``, ``true_params`` and ``true_quantile``: one a row, ``inf``
        where the Fine-Gray model makes the cause too rare to reach the quantile.

    Examples
    --------
    >>> from qrlearn.datasets import make_competing_risks
    >>> study = make_competing_risks(model="fine_gray", random_state=0)
    >>> study.true_params.to_dict()
    {'x0': 0.5, 'x1': -0.3}
    """
    n_samples = check_count(n_samples, "n_samples")
    log_linear = check_choice(model, "model", ("log_linear", "fine_gray")) == "log_linear"
    t0, shape = check_number(t0, "t0"), check_number(shape, "shape", positive=True)
    if check_probability(incidence, "incidence") <= check_probability(quantile, "quantile"):
        raise ValueError(
            f"A cause with incidence={incidence:g} never reaches quantile={quantile:g}. Raise "
            "incidence or lower quantile."
        )
    rng = np.random.default_rng(random_state)
    X = rng.normal(size=(n_samples, len(coef)))
    X[:, :1] = X[:, :1] > 0
    effect = np.exp(X @ np.asarray(coef, dtype=float))
    scale = np.exp(intercept) / (-np.log1p(-quantile / incidence)) ** (1 / shape)

    def time_to_reach(share: Array) -> Array:
        baseline = share if log_linear else -np.expm1(np.log1p(-share) / effect)
        with np.errstate(divide="ignore"):
            hazard = -np.log1p(-np.minimum(baseline / incidence, 1.0))
        return scale * hazard ** (1 / shape) * (effect if log_linear else 1.0)

    residual = time_to_reach(rng.uniform(size=n_samples))
    cause = np.where(np.isfinite(residual), 1, 2)
    residual = np.where(cause == 1, residual, scale * rng.weibull(shape, n_samples))
    early = rng.exponential(np.exp(intercept) / _EARLY_HAZARD, n_samples)
    lifetime = np.where(early <= t0, early, t0 + residual)
    end = uniform_censoring(lifetime, censoring, rng)
    if follow_up is not None:
        end = np.minimum(end, check_number(follow_up, "follow_up", positive=True))
    data = pd.DataFrame(X, columns=[f"x{j}" for j in range(len(coef))])
    event = np.where(lifetime <= end, cause, 0)
    target = make_target(np.minimum(lifetime, end), event, censored=0, causes=[1, 2])
    if return_X_y:
        return data, target
    params = pd.Series([intercept, *coef], index=["intercept", *data.columns])
    return Bunch(
        data=data,
        target=target,
        true_quantile=time_to_reach(np.full(n_samples, quantile)),
        true_params=params if log_linear else params.iloc[1:],
    )
