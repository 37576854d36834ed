"""Empirical likelihood.

**Regression.** The real studies and the published design, here with no effect, are those of the
log-linear regressions, and are checked in the same way. Intervals, and so the open ones, are found
for one cell: predictions with a quarter beyond follow-up, at n = 200. The column "published" is
`method="likelihood"`.

**Limited follow-up.** Lifetimes are exponential, with medians from 2.7 to 6 along a uniform
covariate, and everyone is censored between 6 and 10. The region is that of both parameters.

**Mean residual life.** `n` survivors have Weibull residual lives with a scale of 1. The shape is
1.5 and censoring is uniform up to 4, unless the row says otherwise.
"""

from functools import partial

import numpy as np
from scipy.special import gamma, gammainc

from benchmarks.validation import Cell, Hit, Interval, Size, Target
from benchmarks.validation._log_linear_designs import real_designs
from benchmarks.validation.log_linear import SCALE, censoring_limit
from qrlearn import EmpiricalLikelihoodQRL, MeanResidualLife, make_target

SHOWN = Target(judged=False)


def regression(design, search, rng):
    study = design.draw(rng)
    # Centred on the predicted row, the model has that row's log quantile for its intercept.
    model = EmpiricalLikelihoodQRL(quantile=design.quantile).fit(study.X - study.row, study.y)
    truth = np.r_[study.truth @ np.r_[1, study.row], study.truth[1:]]
    tested = {"prediction": [0], "binary": [1], "continuous": [2], "region": [1, 2]}
    found = {}
    for label, index in (tested | ({"skewed": [4], "rare": [5]} if len(truth) > 3 else {})).items():
        null = dict(zip(model.params_.index[index], truth[index], strict=True))
        found[label] = Hit(model.hypothesis_test(null).pvalue >= 0.05)
    if search:
        ends = model.predict_confidence_interval(0 * study.row[None])[0]
        found["prediction"] = Interval(*ends, np.exp(truth[0]))
    return found


def published(n, t0, percent, rng):
    x, lifetime = rng.integers(2, size=(n, 1)), SCALE * rng.weibull(2, n)
    end = rng.uniform(0, censoring_limit(percent / 100, 0.0), n)
    y = make_target(np.minimum(lifetime, end), lifetime <= end)
    model = EmpiricalLikelihoodQRL(t0=t0).fit(x, y)
    both = model.hypothesis_test({"intercept": np.log(np.hypot(5, t0) - t0), "x0": 0})
    return {
        "slope": Size(model.hypothesis_test({"x0": 0}).pvalue),
        "slope, published": Size(model.hypothesis_test({"x0": 0}, "likelihood").pvalue),
        "region": Hit(both.pvalue >= 0.05),
    }


def limited_follow_up(n, rng):
    x, end = rng.random((n, 1)), rng.uniform(6, 10, n)
    lifetime = np.exp(1 + 0.8 * x[:, 0]) * rng.exponential(1 / np.log(2), n)
    y, found = make_target(np.minimum(lifetime, end), lifetime <= end), {}
    for horizon in ("auto", None):
        model = EmpiricalLikelihoodQRL(horizon=horizon, censoring="auto" if horizon else "km").fit(
            x, y
        )
        test = model.hypothesis_test({"intercept": 1, "x0": 0.8})
        found[f"horizon={horizon}"] = Hit(test.pvalue >= 0.05)
    return found


def mean(n, rng, shape=1.5, censoring=(0, 4), horizon=2.0, late=False, months=False):
    lifetime = rng.weibull(shape, 3 * n)
    entry = late * np.maximum(rng.uniform(-0.5, 1, 3 * n), 0)
    seen = np.flatnonzero(lifetime > entry)[:n]
    lifetime, entry = lifetime[seen], entry[seen]
    end = entry + rng.uniform(*censoring, n)
    truth = gamma(1 + 1 / shape) * gammainc(1 / shape, (horizon or np.inf) ** shape)
    if months:
        lifetime, end = np.ceil(12 * lifetime) / 12, np.ceil(12 * end) / 12
        truth = np.exp(-((np.arange(12 * horizon) / 12) ** shape)).sum() / 12
    y = make_target(np.minimum(lifetime, end), lifetime <= end, entry=entry)
    model = MeanResidualLife(horizon=horizon).fit(None, y)
    return {
        method: Interval(*model.predict_confidence_interval(None, method=method)[0], truth)
        for method in ("likelihood", "wald")
    }


MEANS = {
    "horizon 2": {},
    "no horizon, censoring up to 8": {"horizon": None, "censoring": (0, 8)},
    "exponential, no horizon, uncensored": {"shape": 1, "horizon": None, "censoring": (99, 99)},
    "censored between 1 and 1.2, horizon 1": {"censoring": (1, 1.2), "horizon": 1.0},
    "whole months, horizon 2": {"months": True},
    "late entry, horizon 2": {"late": True},
}

CELLS = [
    *(
        Cell(
            f"{name}, n = {n}",
            partial(regression, design, "beyond" in name and n == 200),
            survivors=n,
            table="EmpiricalLikelihoodQRL in real studies",
        )
        for n in (100, 200)
        for name, design in real_designs(n).items()
    ),
    *(
        Cell(
            f"n = 200, t0 = {t0}, 30% censored",
            partial(published, 200, t0, 30),
            survivors=survivors,
            targets={"slope, published": SHOWN},
            table="EmpiricalLikelihoodQRL in the published design",
        )
        for t0, survivors in ((0, 200), (3, 130))
    ),
    *(
        Cell(
            f"n = {n:,}",
            partial(limited_follow_up, n),
            targets={"horizon=None": SHOWN},
            table="EmpiricalLikelihoodQRL's region under limited follow-up",
        )
        for n in (200, 2000)
    ),
    *(
        Cell(f"{name}, n = {n}", partial(mean, n, **options), survivors=n, table="MeanResidualLife")
        for n in (100, 200)
        for name, options in MEANS.items()
    ),
]
