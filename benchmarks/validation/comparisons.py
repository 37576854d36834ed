"""Comparing groups and times.

The lifetimes and follow-ups are those of the one-sample study, and `n` counts the survivors in
each group. In the second of two groups the residual life is 1.25 times as long. "Exact steps"
is the default statistic with `interpolate=False`, shown for comparison. The three strata have
residual lives in the proportions 0.7, 1 and 1.4. Times are compared under a constant hazard of
0.25 a year, and `n` then counts the survivors at the first time.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.validation import Cell, Interval, Size, Target
from benchmarks.validation._weibull_survivors import RATE, T0, Design
from qrlearn import (
    AalenJohansenQRL,
    KaplanMeierQRL,
    MeanResidualLife,
    ParametricQRL,
    compare_groups,
    compare_times,
)

STRETCH, HORIZON = 1.25, 6.0
EXACT = {"exact steps": Target(judged=False)}


def curve_for(design):
    estimator = KaplanMeierQRL if design.share == 1 else AalenJohansenQRL
    return estimator(t0=T0, quantile=design.quantile)


def draw_groups(rng, designs):
    y = np.concatenate([design.draw(rng) for design in designs])
    return y, np.repeat(np.arange(len(designs)), [design.n for design in designs])


def two_groups(rng, estimator, designs, truths, exact):
    y, groups = draw_groups(rng, designs)
    compare = partial(compare_groups, estimator, y, groups)
    ratio, difference = truths[1] / truths[0], truths[1] - truths[0]
    lower, upper = compare(contrast="difference").confidence_interval
    outcomes = {
        "ratio": Interval(*compare().confidence_interval, ratio),
        # A difference of whole months can equal an end, but for rounding.
        "difference": Interval(lower - 1e-9, upper + 1e-9, difference),
    }
    if exact:
        outcomes["exact steps"] = Interval(*compare(interpolate=False).confidence_interval, ratio)
    return outcomes


def pair_cell(name, first, estimator=None, truth=lambda design: design.truth, **second):
    designs = [first, replace(first, stretch=STRETCH, **second)]
    exact = name == "Median"
    replicate = partial(
        two_groups,
        estimator=estimator or curve_for(first),
        designs=designs,
        exact=exact,
        truths=[truth(design) for design in designs],
    )
    return Cell(
        f"{name}, n = {first.n}", replicate, first.n, EXACT if exact else {}, table="Two groups"
    )


def equal_groups(rng, estimator, design, n_groups):
    y, groups = draw_groups(rng, [design] * n_groups)
    return {"test": Size(compare_groups(estimator, y, groups).pvalue)}


def stratified(rng, design):
    designs = [replace(design, stretch=s * by) for s in (0.7, 1.0, 1.4) for by in (1.0, STRETCH)]
    y, cell = draw_groups(rng, designs)
    result = compare_groups(curve_for(design), y, cell % 2, strata=cell // 2, null=STRETCH)
    return {
        "test": Size(result.pvalue),
        "common ratio": Interval(*result.confidence_interval, STRETCH),
        "homogeneity": Size(result.homogeneity.pvalue),
    }


def equal_times(rng, estimator, design, later, exact):
    compare = partial(compare_times, estimator, design.draw(rng), T0 + np.array([0, *later]))
    outcomes = {"test": Size(compare().pvalue)}
    if exact:
        outcomes["exact steps"] = Size(compare(interpolate=False).pvalue)
    return outcomes


def times_cell(name, n, later, estimator=None, exact=False, **changes):
    design = Design(n, shape=1.0, stretch=RATE / 0.25, censoring=(0.0, 25.0), **changes)
    estimator = estimator or curve_for(design)
    replicate = partial(equal_times, estimator=estimator, design=design, later=later, exact=exact)
    return Cell(f"{name}, n = {n}", replicate, n, EXACT if exact else {}, table="Times")


def restricted_mean(design):
    return design.restricted_mean(HORIZON)


MEAN, WEIBULL = MeanResidualLife(t0=T0, horizon=HORIZON), ParametricQRL(t0=T0)
MEDIAN = KaplanMeierQRL(t0=T0)
CELLS = [
    *(pair_cell("Median", Design(n)) for n in (100, 200)),
    pair_cell("Quantile 0.1", Design(quantile=0.1)),
    pair_cell("Quantile 0.75", Design(quantile=0.75)),
    pair_cell("Whole months", Design(months=True)),
    pair_cell("Short window", Design(censoring=(4.0, 4.5))),
    pair_cell("Late entry", Design(late=0.8)),
    pair_cell(
        "Second group 4 times as large, less censored", Design(100), n=400, censoring=(0, 43)
    ),
    *(
        pair_cell("Equation 4.40", Design(n, 0.2, censoring=(0.0, 43.0), share=0.5))
        for n in (100, 200)
    ),
    pair_cell("Restricted mean", Design(100), MEAN, restricted_mean),
    *(
        Cell(
            name,
            partial(equal_groups, estimator=estimator, design=design, n_groups=k),
            design.n,
            table="Equal groups",
        )
        for name, estimator, design, k in [
            ("Two, whole months, n = 200", MEDIAN, Design(months=True), 2),
            ("Four, n = 100", MEDIAN, Design(100), 4),
            ("Three, Weibull model, n = 100", WEIBULL, Design(100), 3),
        ]
    ),
    Cell("Three strata, n = 100", partial(stratified, design=Design(100)), 100, table="Strata"),
    *(times_cell("Median, 2 years apart", n, [2], exact=True) for n in (100, 200)),
    times_cell("Median, 3 months apart", 200, [0.25]),
    times_cell("Median, four times a year apart", 200, [1, 2, 3]),
    times_cell("Median, whole months", 200, [2], months=True),
    times_cell("One of two causes, quantile 0.2", 200, [1], quantile=0.2, share=0.5),
    times_cell("Restricted mean", 200, [1, 2], MEAN),
    times_cell("Weibull model", 200, [2], WEIBULL),
]
