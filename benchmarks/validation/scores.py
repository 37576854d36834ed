"""Calibration and model comparison

`quantile_calibration` is given the true medians of `make_regression` or the true 0.3 quantiles of
`make_competing_risks`, with 35% censoring; its intervals should hold the quantile, overall and in
the first of three groups. `compare_models` is given two Cox models, each with one of two equally
strong covariates, so that neither is better on average; its test should reject in 5%.
"""

from functools import partial

import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks.validation import Cell, Interval, Size
from qrlearn import CoxQRL
from qrlearn.datasets import make_competing_risks, make_regression
from qrlearn.metrics import quantile_calibration
from qrlearn.model_selection import compare_models


def calibration(rng, generator, quantile, n):
    study = generator(n, quantile=quantile, censoring=0.35, random_state=rng)
    result = quantile_calibration(study.target, study.true_quantile, quantile=quantile, n_bins=3)
    first = result.to_frame().iloc[0]
    return {
        "overall": Interval(*result.confidence_interval, quantile),
        "one group": Interval(first["lower"], first["upper"], quantile),
    }


def comparison(rng, n):
    X, y = make_regression(n, coef=[0.0, 0.3, 0.3], random_state=rng, return_X_y=True)
    picks = {j: FunctionTransformer(partial(np.take, indices=[j], axis=1)) for j in (1, 2)}
    models = {f"x{j}": make_pipeline(pick, CoxQRL()) for j, pick in picks.items()}
    return {"test": Size(compare_models(models, X.to_numpy(), y)["pvalue"].iloc[1])}


KINDS = {"one cause": (make_regression, 0.5), "competing risks": (make_competing_risks, 0.3)}
CELLS = [
    Cell(
        f"{name}, n = {n}",
        partial(calibration, generator=generator, quantile=quantile, n=n),
        survivors=n,
        table="Calibration",
    )
    for name, (generator, quantile) in KINDS.items()
    for n in (100, 300)
]
CELLS += [
    Cell(
        "equally good models, n = 300",
        partial(comparison, n=300),
        table="Comparison",
        note="The allowance for shared training rows is made for unstable models, and is too large "
        "for stable ones such as these. A small p-value can be trusted; a large one is no proof "
        "that two models are equal.",
    )
]
