"""The numbers that a stored object gives, asked for through the public interface."""

import dataclasses

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

import qrlearn as q
from released.objects import LEVEL, build, methods_of


def numbers(value):
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = pd.DataFrame(value)
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes(["number", "bool"])
    return np.asarray(value, dtype=float).ravel().tolist()


def answers(name, stored, X, y):
    """Return lists of numbers, by what they are."""
    stage = name.split("/")[0]
    if stage == "unfitted":
        found = {"predict": stored.fit(X, y).predict(X[:3])}
    elif stage == "region":
        found = of_region(stored)
    elif stage == "result":
        found = of_result(stored, X, y)
    else:
        found = of_model(stored, X, y, methods_of(stored) if stage == "summarised" else [None])
    return {key: numbers(value) for key, value in found.items()}


def of_model(model, X, y, methods):
    found = {"params_": model.params_, "predict": model.predict(X[:3]), "score": model.score(X, y)}
    for method in methods:
        last = model.params_.index[min(1, len(model.params_) - 1)]
        found[f"test {method}"] = model.hypothesis_test({last: 0.5}, method).pvalue
        found[f"interval {method}"] = model.predict_confidence_interval(X[:1], LEVEL, method)
    found["summary"] = model.summary(LEVEL)
    for curve in ("predict_survival_function", "predict_cumulative_incidence"):
        if hasattr(model, curve):
            found[curve] = getattr(model, curve)(X[:2], [0.5, 1.0])
    return found


def of_region(region):
    steps = np.array([0.02, -0.3, 3.0])[:, None] * np.abs(region.estimate)
    inside = [region.contains(point) for point in region.estimate + steps]
    return {"to_frame": region.to_frame(), "contains": inside}


def of_result(result, X, y):
    if hasattr(result, "fit"):
        return {"predict": result.predict(X[:3]), "score": result.score(X, y)}
    if hasattr(result, "split"):
        return {"folds": np.concatenate([test for _, test in result.split(X, y)])}
    if callable(result):
        return {"score": result(build(q.CoxQRL).fit(X, y), X, y)}
    if isinstance(result, Bunch):
        return dict(result)
    found = {}
    if isinstance(result, np.ndarray | pd.DataFrame):
        found["values"] = result
    if hasattr(result, "to_frame"):
        found["to_frame"] = result.to_frame()
    if isinstance(result, q.ResidualLifePath):
        found["predict_frame"] = result.predict_frame(X[:2])
    if isinstance(result, q.PathComparison):
        found["paths"] = pd.concat([path.predict_frame() for path in result.paths.values()])
    if dataclasses.is_dataclass(result):
        found |= {k: v for k, v in vars(result).items() if isinstance(v, float | pd.Series)}
    for name in ("pvalue", "fold_scores"):
        if hasattr(result, name):
            found[name] = getattr(result, name)
    return found
