"""On tiny, tied and degenerate samples each call gives a valid result or a clear error."""

import os
import re
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from estimators import (
    LEVEL,
    Study,
    fit,
    for_each,
    has_inference,
    has_trees,
    is_regression,
    needs_entry,
    takes,
)

import qrlearn

N_SAMPLES = int(os.environ.get("QRLEARN_DEGENERATE_SAMPLES", 10))
PACKAGE = Path(qrlearn.__file__).parent


def degenerate(cls, seed):
    rng = np.random.default_rng(seed)
    n_rows = rng.choice([1, 2, 3, 5, 8, 12, 20])
    time = rng.integers(1, rng.choice([2, 3, 6, 50]), n_rows) ** rng.choice([1.0, 1.0, 5.0])
    event = rng.uniform(size=n_rows) < rng.choice([0.3, 0.7, 0.9, 1.0])
    event = event * (1 + (takes(cls, "cause") & (rng.uniform(size=n_rows) < 0.25)))
    kinds = [rng.integers(2, size=n_rows), rng.normal(size=n_rows), np.log(time), event > 0]
    picked = rng.choice(4, rng.integers(1, 3) if is_regression(cls) else 1, p=[0.4, 0.4, 0.1, 0.1])
    X = pd.DataFrame({f"z{j}": kinds[k].astype(float) for j, k in enumerate(picked)})
    late = needs_entry(cls) or rng.uniform() < 0.2
    entry = np.floor(2 * time * rng.uniform(size=n_rows)) / 2 if late else None
    weight = rng.integers(1, 5, n_rows) if rng.uniform() < 0.3 else None
    options = {"t0": rng.choice([0, 0, 1]), "quantile": rng.choice([0.1, 0.5, 0.5, 0.9])}
    if (event > 1).any():
        options["cause"] = 1
    return Study(X, time, event, entry), weight, options


@contextmanager
def valid_or_refused(problems, label):
    """Collect results. Note any foreign error or warning, and any nan that no warning explains."""
    results = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            yield results
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = PACKAGE in Path(frame.filename).parents and frame.line.startswith("raise")
            if not (isinstance(error, ValueError) and is_ours):
                problems.append(f"{label}: {error!r} at {Path(frame.filename).name}:{frame.lineno}")
    explained = any(re.search(r"\bnan\b", str(warning.message)) for warning in caught)
    if not explained and any(np.isnan(result).any() for result in results):
        problems.append(f"{label}: unexplained nan")


@for_each(has_inference)
def test_degenerate_samples(cls):
    problems, n_fitted = [], 0
    for seed in range(N_SAMPLES * (3 if has_trees(cls) else 1)):  # few have an event for each fold
        data, weight, options = degenerate(cls, seed)
        model, rows = None, data.X[:1]
        with valid_or_refused(problems, f"seed {seed}, fit") as results:
            model = fit(cls, data, weight, **options)
            results.append(model.params_)
        if model is None:
            continue
        n_fitted += 1
        with valid_or_refused(problems, f"seed {seed}, predict") as results:
            results.append(model.predict(data.X))
            assert not (results[0] < 0).any()
        with valid_or_refused(problems, f"seed {seed}, score") as results:
            results.append(model.score(data.X, data.y))
        free = list(model.params_.index[~model._aliased])
        for method in cls._methods:
            with valid_or_refused(problems, f"seed {seed}, {method}") as results:
                table = model.confidence_interval(LEVEL, method).loc[free]
                assert (table["lower"] <= table["upper"]).all()
                lower, upper = model.predict_confidence_interval(rows, LEVEL, method)[0]
                assert 0 <= lower <= upper
                for names in (free[-1:], free[:2]) if free else ():
                    results.append(
                        pvalue := model.hypothesis_test(dict.fromkeys(names, 1.0), method).pvalue
                    )
                    assert not (pvalue < 0 or pvalue > 1)
    assert not problems, "\n".join(problems)
    assert n_fitted
