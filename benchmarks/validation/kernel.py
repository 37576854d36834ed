"""Residual life at a value of a marker.

`KernelQRL` is at its defaults, with `t0 = 0.2`. Lifetimes are Weibull with shape 1.5, and the log
of their scale follows the marker in the shape that the design names. Censoring is exponential,
takes about a quarter of the rows, and is heavier at high markers. The columns are percentiles of
the marker. Smoothing leaves some bias, so the target is 92 to 97%.
"""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks.validation import Cell, Interval, Target
from qrlearn import KernelQRL, make_target

T0, SHAPE = 0.2, 1.5
PERCENTILES = np.array([10, 25, 50, 75, 90])
NAMES = [f"{percentile}th" for percentile in PERCENTILES]
DESIGNS = {
    "A line in a uniform marker": (stats.uniform(), lambda x: 1.5 * (x - 0.5)),
    "A wave in a uniform marker": (stats.uniform(), lambda x: 0.6 * np.sin(2 * np.pi * x)),
    "A parabola in a normal marker": (stats.norm(), lambda x: 0.3 - 0.3 * x**2),
    "A weak line in a normal marker": (stats.norm(), lambda x: 0.15 * x),
    "The log of a lognormal marker": (stats.lognorm(1), lambda x: -0.7 * np.log(x)),
}


def replicate(rng, design, n):
    law, log_scale = DESIGNS[design]
    rank = rng.uniform(size=n)
    marker, values = law.ppf(rank), law.ppf(PERCENTILES / 100)
    lifetime, end = np.exp(log_scale(marker)) * rng.weibull(SHAPE, n), rng.exponential(5 - 3 * rank)
    y = make_target(np.minimum(lifetime, end), lifetime <= end)
    ends = KernelQRL(t0=T0).fit(marker[:, None], y).predict_confidence_interval(values[:, None])
    truth = (T0**SHAPE + np.log(2) * np.exp(SHAPE * log_scale(values))) ** (1 / SHAPE) - T0
    return dict(zip(NAMES, map(Interval, *ends.T, truth), strict=True))


CELLS = [
    Cell(
        f"{design}, n = {n:,}",
        partial(replicate, design=design, n=n),
        targets=dict.fromkeys(NAMES, Target(band=(92, 97))),
    )
    for design, n in [*((design, 400) for design in DESIGNS), ("A wave in a uniform marker", 2000)]
]
