"""A generator for prevalent cohorts."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from qrlearn._data.options import check_count, check_number, check_probability
from qrlearn._data.target import make_target
from qrlearn._utils import brief

_MOST_GROWTH = 100.0  # per unit of scale; beyond it nearly every draw is rejected


def make_prevalent_cohort(
    n_samples: int = 200,
    *,
    t0: float = 0.0,
    quantile: float = 0.5,
    scale: float = 2.0,
    shape: float = 2.0,
    follow_up: tuple[float, float] | None = (1.0, 2.0),
    onset_growth: float = 0.0,
    random_state: Any = None,
    return_X_y: bool = False,
) -> Any:
    """Simulate the cases that are alive on one date, so that long lives are over-represented.

    Lifetimes from onset are Weibull in the population. The defaults are the design of
    Lopa (2014, section 2.4).

    Parameters
    ----------
    n_samples : int, default=200
        The number of cases recruited.
    t0, quantile : float
        Where ``true_quantile`` is taken, with ``t0`` counted from onset.
    scale, shape : float, default=2.0
        The population's survival function is ``exp(-(t / scale) ** shape)``.
    follow_up : pair of float or None, default=(1.0, 2.0)
        Each case is followed from recruitment for a time uniform between these bounds. With
        None nothing is censored.
    onset_growth : float, default=0.0
        The rate at which the number of onsets has been growing exponentially, per unit of time.
        0 is stationary onset.
    random_state : int or numpy.random.Generator, optional
        The seed.
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        With ``data`` (a frame without columns), ``target`` (``entry`` is the time from onset to
        recruitment) and ``true_quantile`` (one number, the population's).

    Examples
    --------
    >>> from qrlearn.datasets import make_prevalent_cohort
    >>> round(make_prevalent_cohort(t0=1.0).true_quantile, 2)
    0.94
    """
    n_samples, t0 = check_count(n_samples, "n_samples"), check_number(t0, "t0")
    scale = check_number(scale, "scale", positive=True)
    shape = check_number(shape, "shape", positive=True)
    drop = -np.log1p(-check_probability(quantile, "quantile"))
    if check_number(onset_growth, "onset_growth") * scale > _MOST_GROWTH:
        raise ValueError(
            f"onset_growth is a rate per unit of time, and can be at most {_MOST_GROWTH:g} / scale."
        )
    rng = np.random.default_rng(random_state)
    cases = np.empty((2, 0))
    while cases.shape[1] < n_samples:
        # Weighting a Weibull lifetime by its length makes its cumulative hazard gamma.
        lifetime = scale * rng.gamma(1 + 1 / shape, size=n_samples) ** (1 / shape)
        entry = lifetime * rng.uniform(size=n_samples)
        recruited = rng.exponential(size=n_samples) >= onset_growth * entry
        cases = np.hstack([cases, [entry[recruited], lifetime[recruited]]])
    entry, lifetime = cases[:, :n_samples]
    end = np.inf if follow_up is None else entry + rng.uniform(*_bounds(follow_up), n_samples)
    data = pd.DataFrame(index=range(n_samples))
    target = make_target(np.minimum(lifetime, end), lifetime <= end, entry=entry)
    if return_X_y:
        return data, target
    truth = scale * ((t0 / scale) ** shape + drop) ** (1 / shape) - t0
    return Bunch(data=data, target=target, true_quantile=float(truth))


def _bounds(follow_up: Any) -> tuple[float, float]:
    if np.shape(follow_up) == (2,):
        shortest, longest = (check_number(bound, "follow_up") for bound in follow_up)
        if shortest <= longest and longest > 0:
            return shortest, longest
    raise ValueError(
        f"follow_up must be the shortest and the longest follow-up, such as (1, 2), or None; "
        f"got {brief(follow_up)}."
    )
