"""Marker thresholds

`ThresholdQRL` with its cross-validated bandwidth, on data from `make_copula`, split at the
marker's median. "below", "above", "ratio" and "region" (of both quantiles) are the coverage of the
default bootstrap, here with 199 resamples. Survivors are counted on the smaller side.

The first table is the Clayton setting of Abrams, Janssen and Veraverbeke (2021): 250 rows and the
median at t0 = 1.243. They show the estimates as curves and give no coverage. Under 63% censoring
about 38 rows outlast t0, on both sides together, so that cell has no target. The second table has
t0 = 0 and a Clayton parameter of 2 unless it says otherwise.
"""

from functools import partial

import numpy as np

from benchmarks.validation import Cell, Estimate, Hit, Interval, Target
from qrlearn import KaplanMeierQRL, ThresholdQRL, compare_groups, make_target
from qrlearn.datasets import make_copula

MEDIAN = 1.243
MONTHS = 24  # to one unit of the generator's time: medians of 18 and 43 months


def outcomes(rng, X, y, truth, t0=0.0, quantile=0.5):
    model = ThresholdQRL(MEDIAN, t0=t0, quantile=quantile, n_resamples=199, random_state=rng)
    ends = model.fit(X, y).confidence_interval()
    score = model.confidence_interval(method="score")
    return {
        **{name: Interval(*ends.loc[name], truth[name]) for name in truth.index},
        "region": Hit(model.hypothesis_test(truth[["below", "above"]]).pvalue > 0.05),
        "ratio, score": Interval(*score.loc["ratio"], truth["ratio"]),
        "below SD": Estimate(model.params_["below"], truth["below"]),
    }


def copula(rng, n, t0=0.0, quantile=0.5, theta=2.0, **design):
    data = make_copula(n, t0=t0, quantile=quantile, theta=theta, random_state=rng, **design)
    return outcomes(rng, data.data, data.target, data.true_params, t0, quantile)


def dependent_censoring(rng):
    data = make_copula(400, theta=4.0, censoring=0.5, censoring_effect=-5.0, random_state=rng)
    separate = compare_groups(KaplanMeierQRL(), data.target, data.data["marker"] > MEDIAN)
    return {
        **outcomes(rng, data.data, data.target, data.true_params),
        "ratio, Kaplan-Meier": Interval(*separate.confidence_interval, data.true_params["ratio"]),
    }


def months_and_common_end(rng):
    data = make_copula(200, theta=2.0, censoring=0, random_state=rng)
    lifetime, end = np.ceil(MONTHS * data.target["time"]), rng.integers(54, 67, 200)
    truth = np.ceil(MONTHS * data.true_params)
    truth["ratio"] = truth["above"] / truth["below"]
    return outcomes(rng, data.data, make_target(np.minimum(lifetime, end), lifetime <= end), truth)


ABRAMS, REAL = "Abrams's Clayton setting", "Designs that real studies have"
NAMES = ["below", "above", "ratio", "region", "ratio, score"]

CELLS = [
    Cell(
        "θ = 0.5, 23% censored",
        partial(copula, n=250, t0=MEDIAN, theta=0.5, censoring=0.23),
        survivors=41,
        note="With 40 to 60 survivors a side, percentiles of a ratio of two step quantiles are "
        'conservative. `method="score"` gives a shorter interval for the ratio.',
        table=ABRAMS,
    ),
    Cell(
        "θ = 2, 63% censored",
        partial(copula, n=250, t0=MEDIAN, censoring=0.63),
        survivors=9,
        targets=dict.fromkeys(NAMES, Target(judged=False)),
        note="Only a handful are at risk at either median. Most intervals are open and the others "
        "cover too rarely; the model warns. Choose an earlier t0 or a smaller quantile.",
        table=ABRAMS,
    ),
    Cell(
        "n = 400, θ = 4, censoring falls with the marker",
        dependent_censoring,
        targets={"ratio, Kaplan-Meier": Target(judged=False)},
        table=REAL,
    ),
    Cell(
        "n = 200, whole months, all censored within a year",
        months_and_common_end,
        survivors=100,
        table=REAL,
    ),
    Cell(
        "n = 200, quantile 0.1, FGM 0.9",
        partial(copula, n=200, quantile=0.1, copula="fgm", theta=0.9),
        survivors=100,
        table=REAL,
    ),
    Cell(
        "n = 200, quantile 0.75, Gumbel 2",
        partial(copula, n=200, quantile=0.75, copula="gumbel"),
        survivors=100,
        table=REAL,
    ),
]
