"""Scoring a model at each row's own age."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.columns import as_table
from qrlearn._data.reading import read_sample
from qrlearn._data.routing import last_step
from qrlearn._data.start_stop import last_rows
from qrlearn._utils import Array
from qrlearn._warnings import held_warnings


def entry_times(target: Array) -> Array:
    """Return the ages that ``t0="entry"`` stands for."""
    if "entry" not in (target.dtype.names or ()):
        raise ValueError(
            "t0='entry' scores each row at its entry time, and y has none. Build y with "
            "make_target(time, event, entry=...). Rows from make_landmarks need no t0: their time "
            "already counts from the landmark."
        )
    return target["entry"]


def forecast_times(target: Array, X: Any, sample_weight: Any) -> Array:
    """Return when each row's forecast is made: at its entry, unless nothing has changed there.

    A row that continues one with the same `X` and weight gets the time of that one's forecast, and
    so is not scored again.
    """
    entry = entry_times(target)
    try:
        table = pd.DataFrame({"none": np.zeros(len(target))} if X is None else as_table(X))
    except ValueError:  # not a table, such as the texts that a pipeline takes
        table = pd.DataFrame({"whole": list(map(repr, X))})
    kinds = pd.factorize(pd.util.hash_pandas_object(table, index=False, categorize=False))[0]
    with held_warnings():  # the metric repeats them
        rows = read_sample(target, sample_weight, kinds[:, None], coded=True)
        last = last_rows(rows.successors(alike=True))
    times = entry.copy()
    times[rows.rows] = pd.Series(entry[rows.rows]).groupby(last).transform("min")
    return times


def with_ages(X: Any, ages: Array) -> pd.DataFrame:
    """Add the age to the covariates of censoring: the later a visit, the less follow-up is left."""
    frame = pd.DataFrame(index=range(len(ages))) if X is None else pd.DataFrame(as_table(X))
    return frame.rename(columns=str).assign(**{"t0='entry'": ages})


def predict_quantiles_at(model: Any, X: Any, t0: Any, quantiles: Array) -> Array:
    """Predict several quantiles, through any pipelines and searches around a model."""
    model, X = last_step(model, X)
    if not hasattr(model, "predict_interval"):
        raise ValueError(
            f"{type(model).__name__} predicts one quantile, so its whole curve cannot be scored. "
            "Score it by pinball_loss, or use a model of the whole curve, such as CoxQRL."
        )
    return model.predict(X, t0=t0, quantile=quantiles)


def predict_at(model: Any, X: Any, t0: Any) -> Array:
    """Predict at other ages than a model's own, through any pipelines and searches around it."""
    model, X = last_step(model, X)
    if "t0" in inspect.signature(model.predict).parameters:
        return model.predict(X, t0=t0)
    if np.all(t0 == getattr(model, "t0", None)):
        return model.predict(X)
    raise ValueError(
        f"{type(model).__name__} predicts only at the t0 of its fit, so it cannot be scored at "
        "another. Fit it to rows from make_landmarks, or use a model of the whole curve, such as "
        "CoxQRL."
    )
