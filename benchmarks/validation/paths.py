"""Simultaneous bands of paths

A 95% band succeeds only if it holds the truth at every cell of the grid. Beside it stands how
often the pointwise intervals all hold, which is what reading them as a band would give.

One-sample lifetimes are Weibull with shape 1.5 and scale 1, followed from t0 = 0 to 1, when 37% are
left; a second group lives 1.3 times as long, and the ratio runs to t0 = 0.75. Regression lifetimes
are exponential, with coefficients 0.5 for a binary covariate and -0.3 for a normal one, so every
model holds at every t0 and quantile; t0 runs to 0.8. Censoring is uniform and takes about a fifth
of the rows.
"""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.validation import Cell, Hit, Target
from qrlearn import (
    CoxQRL,
    DoublyRobustQRL,
    InverseWeightedQRL,
    JungJeongQRL,
    KaplanMeierQRL,
    ParametricQRL,
    compare_paths,
    make_target,
    residual_life_path,
)

TIMES = np.linspace(0, 1, 9)
FEW_TIMES = np.linspace(0, 0.8, 5)
ROW = pd.DataFrame({"binary": [1.0], "normal": [0.5]})


def censored(rng, lifetime, bound):
    end = rng.uniform(0, bound, len(lifetime))
    return make_target(np.minimum(lifetime, end), lifetime <= end)


def weibull_quantile(frame, scale=1.0):
    drop = -np.log1p(-frame["quantile"])
    return scale * ((frame["t0"] / scale) ** 1.5 + drop) ** (1 / 1.5) - frame["t0"]


def covered(frame, truth):
    """A cell without an interval counts as a miss."""
    ends = {"band": ("band_lower", "band_upper"), "all pointwise": ("lower", "upper")}
    return {
        name: Hit(bool(((frame[lower] <= truth) & (truth <= frame[upper])).all()))
        for name, (lower, upper) in ends.items()
    }


def one_sample(estimator, n_rows, grid, rng):
    y = censored(rng, rng.weibull(1.5, n_rows), 4.5)
    frame = residual_life_path(estimator, None, y, **grid).predict_frame()
    return covered(frame, weibull_quantile(frame))


def two_groups(n_rows, rng):
    groups = np.arange(2 * n_rows) % 2
    y = censored(rng, 1.3**groups * rng.weibull(1.5, 2 * n_rows), 5.0)
    frame = compare_paths(KaplanMeierQRL(), y, groups, t0=TIMES[:7:2]).to_frame()
    return covered(frame, weibull_quantile(frame, 1.3) / weibull_quantile(frame))


def regression_path(estimator, grid, rng):
    X = pd.DataFrame({"binary": rng.integers(2, size=500), "normal": rng.normal(size=500)})
    lifetime = np.exp(X.to_numpy() @ [0.5, -0.3]) * rng.exponential(size=500)
    return residual_life_path(estimator, X, censored(rng, lifetime, 6.5), **grid)


def coefficient(estimator, grid, rng):
    frame = regression_path(estimator, grid, rng).to_frame()
    return covered(frame[frame["parameter"] == "binary"], 0.5)


def prediction(estimator, grid, rng):
    frame = regression_path(estimator, grid, rng).predict_frame(ROW)
    return covered(frame, -np.log1p(-frame["quantile"]) * np.exp(0.35))


def cell(name, replicate, *arguments, survivors=200, note=""):
    targets = {"all pointwise": Target(judged=False)}
    return Cell(name, partial(replicate, *arguments), survivors, targets, note, "Bands")


CELLS = [
    cell("Kaplan-Meier, 9 times, n = 700", one_sample, KaplanMeierQRL(), 700, {"t0": TIMES}),
    cell(
        "Kaplan-Meier, 9 times, n = 200",
        one_sample,
        KaplanMeierQRL(),
        200,
        {"t0": TIMES},
        survivors=57,
    ),
    cell(
        "Kaplan-Meier, 3 times by 3 quantiles, n = 700",
        one_sample,
        KaplanMeierQRL(),
        700,
        {"t0": TIMES[::4], "quantile": [0.25, 0.5, 0.75]},
    ),
    cell("Weibull, 5 times, n = 700", one_sample, ParametricQRL(), 700, {"t0": TIMES[::2]}),
    cell(
        "Ratio of two Kaplan-Meier medians, 4 times, n = 250 each", two_groups, 250, survivors=110
    ),
    cell("Cox prediction, 5 times, n = 500", prediction, CoxQRL(), {"t0": FEW_TIMES}),
    cell(
        "Doubly robust prediction, 5 times, n = 500",
        prediction,
        DoublyRobustQRL(),
        {"t0": FEW_TIMES},
    ),
    cell("Jung-Jeong prediction, 5 times, n = 500", prediction, JungJeongQRL(), {"t0": FEW_TIMES}),
    cell(
        "Inverse-weighted coefficient, 5 quantiles, n = 500",
        coefficient,
        InverseWeightedQRL(),
        {"quantile": [0.2, 0.3, 0.4, 0.5, 0.6]},
    ),
]
