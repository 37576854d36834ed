"""Prevalent cohorts

The design of Lopa (2014), from `make_prevalent_cohort`: Weibull lifetimes with shape 2 and scale
2, stationary onset, and follow-up uniform on (1, 2) or (0, 2), which censors 30% or 51%.
"Huang-Qin" is `LengthBiasedQRL` and "product limit" is `KaplanMeierQRL` with `entry`, each by its
default method. Groups are compared by `compare_groups` at the median; for power, one group has
scale 2.5.
"""

from functools import partial

import numpy as np

from benchmarks.validation import Cell, Estimate, Interval, Power, Size, Target
from benchmarks.validation._cells import ROUNDED
from qrlearn import KaplanMeierQRL, LengthBiasedQRL, compare_groups, make_target
from qrlearn.datasets import make_prevalent_cohort
from qrlearn.diagnostics import check_stationarity

ESTIMATORS = {"Huang-Qin": LengthBiasedQRL, "product limit": KaplanMeierQRL}
FOLLOW_UP = {30: (1.0, 2.0), 51: (0.0, 2.0)}


def in_months(y):
    """Round years to the nearest month, and leave out the rows that then have no follow-up."""
    entry, time = np.rint(12 * y["entry"]), np.rint(12 * y["time"])
    return make_target(time[time > entry], y["event"][time > entry], entry=entry[time > entry])


def one_sample(rng, n=200, t0=0.0, quantile=0.5, names=ESTIMATORS, months=False, **design):
    data = make_prevalent_cohort(n, t0=t0, quantile=quantile, random_state=rng, **design)
    y, truth, outcomes = data.target, data.true_quantile, {}
    if months:
        y, truth = in_months(y), np.rint(12 * truth)
    for name in names:
        model = ESTIMATORS[name](t0=t0, quantile=quantile).fit(None, y)
        outcomes[name] = Interval(*model.predict_confidence_interval(None)[0], truth)
        outcomes[f"{name} SD"] = Estimate(model.predict(None)[0], truth)
    return outcomes


def two_groups(rng, t0, censored, scale):
    design = {"t0": t0, "follow_up": FOLLOW_UP[censored], "random_state": rng}
    y = np.concatenate([make_prevalent_cohort(200, scale=s, **design).target for s in (2, scale)])
    outcome, groups = Size if scale == 2 else Power, np.repeat([0, 1], 200)
    results = {name: compare_groups(kind(t0=t0), y, groups) for name, kind in ESTIMATORS.items()}
    found = {name: outcome(result.pvalue) for name, result in results.items()}
    if scale != 2:
        first, second = (np.hypot(s * np.log(2) ** 0.5, t0) - t0 for s in (2, scale))
        for name, result in results.items():
            found[f"{name} log ratio SD"] = Estimate(
                np.log(result.estimate), np.log(second / first)
            )
    return found


def stationarity(rng, n, months=False, **design):
    y = make_prevalent_cohort(n, random_state=rng, **design).target
    pvalue = check_stationarity(in_months(y) if months else y).pvalue
    return {"power": Power(pvalue)} if design.get("onset_growth") else {"size": Size(pvalue)}


def published(product_limit, huang_qin):
    figures = {"product limit": product_limit, "Huang-Qin": huang_qin}
    return {name: Target(published=p, published_replicates=1000) for name, p in figures.items()}


# quantile, t0, percent censored, n, and her coverage for the product limit and for Huang-Qin
COVERAGE = [
    (0.75, 0.0, 30, 200, 91.6, 93.7),
    (0.75, 0.5, 51, 200, 92.5, 93.1),
    (0.5, 0.0, 30, 200, 92.3, 93.7),
    (0.5, 1.0, 51, 400, 91.9, 92.3),
    (0.25, 0.0, 30, 200, 90.8, 93.1),
    (0.25, 0.5, 30, 400, 91.4, 91.2),
    (0.25, 0.5, 51, 200, 91.4, 91.9),
]
# t0, percent censored, and her rates of rejection in the same order
SIZE = [(0.0, 51, 3.3, 2.6), (1.0, 30, 6.3, 6.7)]
POWER = [(0.0, 30, 55.2, 62.1), (0.5, 30, 61.8, 68.9), (1.0, 30, 80.3, 84.5)]
REAL = {
    "n = 100": {"n": 100},
    "n = 200, quantile 0.1, t0 = 0.5": {"quantile": 0.1, "t0": 0.5},
    "n = 200, whole months": {"months": True},
    "n = 200, follow-up of 0.5 to 0.6": {"follow_up": (0.5, 0.6)},
    "n = 200, exponential lifetimes": {"shape": 1.0},
    "n = 200, exponential lifetimes, t0 = 0.5": {"shape": 1.0, "t0": 0.5},
}
STATIONARITY = {
    "n = 50, 30% censored": {"n": 50},
    "n = 200, 51% censored": {"n": 200, "follow_up": FOLLOW_UP[51]},
    "n = 200, exponential lifetimes": {"n": 200, "shape": 1.0},
    "n = 200, whole months": {"n": 200, "months": True},
    "n = 200, onsets grow at rate 0.5": {"n": 200, "onset_growth": 0.5},
}
NOTES = {
    "n = 200, whole months": ROUNDED,
    "n = 200, exponential lifetimes": (
        "The hazard is high just after onset, where few cases have yet been recruited. The fit "
        "warns when it sees an event in so small a risk set. Choose a later `t0`."
    ),
}
ON_A_GRID = (
    "On a grid the test ignores any shift that rounding could explain, and so rejects too rarely. "
    "Look at its plot as well."
)
BEYOND_REACH = (
    "The true log ratio is 0.33. With the standard deviations shown, a test of size 5% has a power "
    "of about 72% and 63%, which is what these have. We cannot reproduce the published figures. "
    "Plan with the measured ones."
)

CELLS = [
    *(
        Cell(
            f"quantile {quantile}, t0 = {t0:g}, {censored}% censored, n = {n}",
            partial(one_sample, n=n, t0=t0, quantile=quantile, follow_up=FOLLOW_UP[censored]),
            targets=published(*figures),
            table="Coverage (Lopa's Tables 1 to 3)",
        )
        for quantile, t0, censored, n, *figures in COVERAGE
    ),
    *(
        Cell(
            f"t0 = {t0:g}, {censored}% censored, 200 a group",
            partial(two_groups, t0=t0, censored=censored, scale=scale),
            targets=published(*figures),
            table=table,
            note=BEYOND_REACH if (scale, t0) == (2.5, 1.0) else "",
        )
        for table, scale, rows in [
            ("Size (Lopa's Table 5)", 2.0, SIZE),
            ("Power (Lopa's Table 8)", 2.5, POWER),
        ]
        for t0, censored, *figures in rows
    ),
    *(
        Cell(
            name,
            partial(one_sample, names=["Huang-Qin"], **design),
            survivors=design.get("n", 200),
            table="Designs that real studies have",
            note=NOTES.get(name, ""),
        )
        for name, design in REAL.items()
    ),
    *(
        Cell(
            name,
            partial(stationarity, **design),
            table="check_stationarity",
            note=ON_A_GRID if "months" in design else "",
        )
        for name, design in STATIONARITY.items()
    ),
]
