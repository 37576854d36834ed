"""Scoring a model at each row's own age."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from qrlearn._data.columns import as_table
from qrlearn._data.reading import read_sample
from qrlearn._data.target import read_target
from qrlearn._utils import Array, held_warnings


def entry_times(target: Array) -> Array:
    """Return the ages that ``t0="entry"`` stands for."""
    if "entry" not in (target.dtype.names or ()):
        raise ValueError(
            "t0='entry' scores each row at its entry time, and y has none. Build y with "
            "make_target(time, event, entry=...). Rows from make_landmarks need no t0: their time "
            "already counts from the landmark."
        )
    return target["entry"]


def ages_at_entry(X: Any, y: Any, sample_weight: Any) -> Array:
    """Return each row's entry. A start/stop row that changes nothing keeps its predecessor's.

    It is then not in force at its age, and so a split adds no prediction to the score.
    """
    target = read_target(y, coded=True)
    ages = entry_times(target).copy()
    if "cluster" in (target.dtype.names or ()):
        with held_warnings():  # the metric repeats them
            sample = read_sample(target, sample_weight, _row_numbers(X, len(ages)), coded=True)
        following = sample.successors(alike=True)
        continued = np.flatnonzero(following >= 0)
        ages[sample.rows[following[continued]]] = ages[sample.rows[continued]]
    return ages


def _row_numbers(X: Any, n_rows: int) -> Array:
    """Give equal rows of `X` one number. What is no table is taken to differ in every row."""
    if X is None:
        return np.zeros((n_rows, 1))
    try:
        hashes = pd.util.hash_pandas_object(pd.DataFrame(as_table(X)), index=False)
    except (TypeError, ValueError):
        return np.arange(float(n_rows))[:, None]
    return pd.factorize(hashes)[0][:, None].astype(float)


def with_ages(X: Any, ages: Array) -> pd.DataFrame:
    """Add the age to the covariates of censoring: the later a visit, the less follow-up is left."""
    frame = pd.DataFrame(index=range(len(ages))) if X is None else pd.DataFrame(as_table(X))
    return frame.rename(columns=str).assign(**{"t0='entry'": ages})


def predict_at(model: Any, X: Any, t0: Any) -> Array:
    """Predict at other ages than a model's own, through any pipelines and searches around it."""
    while isinstance(model, Pipeline) or hasattr(model, "best_estimator_"):
        if isinstance(model, Pipeline):
            X, model = model[:-1].transform(X) if len(model) > 1 else X, model[-1]
        else:
            model = model.best_estimator_
    if "t0" in inspect.signature(model.predict).parameters:
        return model.predict(X, t0=t0)
    if np.all(t0 == getattr(model, "t0", None)):
        return model.predict(X)
    raise ValueError(
        f"{type(model).__name__} predicts only at the t0 of its fit, so it cannot be scored at "
        "another. Fit it to rows from make_landmarks, or use a model of the whole curve, such as "
        "CoxQRL."
    )
