"""Interval censoring.

Lifetimes are Weibull with scale 5 and shape 1.5, and `n` counts rows. The question is the median
beyond `t0 = 2` unless a row says otherwise. Visits end at about time 10.

- A single inspection is at a uniform time.
- Periodic visits are 1.5 apart, and the first is at a uniform time.
- Scheduled visits are due at each whole time, and come up to 0.4 early or late.
- Common visits are at exactly the whole times. The quantile is then known only to lie between two
  of them, and Turnbull's interval has to hold whole steps: it is shown for comparison.
- Under double censoring a life is seen exactly within a window, and is left or right censored
  outside it.
- With late entry, half the rows enter at a uniform time up to 3. With clusters, each has four rows
  whose lives have a normal copula with correlation 0.5.

`ratio` is the interval of `compare_groups`, for `n` rows in each of two groups whose scales differ
by a factor of 1.25. The regressions have a binary and a normal covariate, and their columns are
those of the other parametric models, at the default method.
"""

from functools import partial

import numpy as np
from scipy.integrate import quad
from scipy.special import log_ndtr

from benchmarks.validation import Cell, Hit, Interval, Target
from benchmarks.validation._inspections import inspected
from benchmarks.validation.parametric import outcomes
from qrlearn import (
    MeanResidualLife,
    ParametricQRL,
    TurnbullQRL,
    compare_groups,
    make_interval_target,
)

SCALE, SHAPE = 5.0, 1.5
BAND = Target(band=(93.0, 97.0))
SCHEMES = {
    "single": "A single inspection",
    "periodic": "Periodic visits",
    "scheduled": "Scheduled visits",
    "common": "Common visits",
    "double": "Double censoring",
}


def truth(t0=2.0, quantile=0.5, scale=SCALE):
    return scale * ((t0 / scale) ** SHAPE - np.log1p(-quantile)) ** (1 / SHAPE) - t0


def draw(scheme, n, rng, scale=SCALE, late=False, clustered=False):
    entry = rng.uniform(0, 3, n) * (rng.random(n) < 0.5) * late
    cluster, spent = np.arange(n) // 4, rng.exponential(size=n)
    if clustered:
        spent = -log_ndtr((rng.normal(size=n)[cluster] + rng.normal(size=n)) / np.sqrt(2))
    life = scale * ((entry / scale) ** SHAPE + spent) ** (1 / SHAPE)
    lower, upper = inspected(life - entry, scheme, rng)
    more = {"entry": entry if late else None, "cluster": cluster if clustered else None}
    return make_interval_target(entry + lower, entry + upper, **more)


def covers(model, value):
    """A test accepts the truth exactly where its interval covers it. One without a bound does."""
    return Hit(not model.hypothesis_test({"residual_life": value}).pvalue < 0.05)


def turnbull(scheme, n, rng, t0=2.0, quantile=0.5, **design):
    model = TurnbullQRL(t0=t0, quantile=quantile).fit(None, draw(scheme, n, rng, **design))
    return {"residual life": covers(model, truth(t0, quantile))}


def mean(scheme, n, rng):
    area = quad(lambda t: np.exp((2 / SCALE) ** SHAPE - (t / SCALE) ** SHAPE), 2, 8)[0]
    model = MeanResidualLife(t0=2.0, horizon=6.0).fit(None, draw(scheme, n, rng))
    return {"residual life": covers(model, area)}


def groups(scheme, n, rng):
    y = np.concatenate([draw(scheme, n, rng, scale) for scale in (SCALE / 1.25, SCALE)])
    result = compare_groups(TurnbullQRL(t0=2.0), y, np.arange(2 * n) // n)
    return {"ratio": Interval(*result.confidence_interval, truth() / truth(scale=SCALE / 1.25))}


def regression(scheme, n, rng, **design):
    X, coef = np.column_stack([rng.integers(2, size=n), rng.normal(size=n)]), np.array([-0.3, 0.2])
    y = draw(scheme, n, rng, SCALE * np.exp(X @ coef), **design)
    row = np.array([1.0, 0.5])
    model = ParametricQRL(t0=2.0).fit(X, y)
    return outcomes(model, coef, (SHAPE,), row, truth(scale=SCALE * np.exp(row @ coef)))


def cell(table, replicate, scheme, n, detail="", **design):
    target = Target(judged=False) if scheme == "common" else BAND
    targets = {"ratio" if replicate is groups else "residual life": target}
    return Cell(
        f"{SCHEMES[scheme]}{detail}, n = {n}",
        partial(replicate, scheme, n, **design),
        targets={} if replicate is regression else targets,
        table=table,
    )


one_sample = partial(cell, "`TurnbullQRL`", turnbull)
parametric = partial(cell, "`ParametricQRL`, Weibull", regression)
CELLS = [one_sample(scheme, n) for scheme in ("single", "periodic") for n in (100, 1000)]
for scheme in ("single", "periodic"):
    CELLS += [
        one_sample(scheme, 300, ", t0 = 0", t0=0.0),
        one_sample(scheme, 300, ", quantile 0.25", quantile=0.25),
    ]
CELLS += [one_sample(scheme, 300) for scheme in ("scheduled", "common", "double")]
CELLS += [
    one_sample("periodic", 300, ", late entry", late=True),
    one_sample("periodic", 400, ", clusters", clustered=True),
]
CELLS += [cell("Two groups, `TurnbullQRL`", groups, "single", 200)]
CELLS += [cell("`MeanResidualLife`, cut at 6", mean, "double", 300)]
CELLS += [parametric(scheme, 300) for scheme in ("single", "periodic", "common")]
CELLS += [
    parametric("periodic", 300, ", late entry", late=True),
    parametric("periodic", 400, ", clusters", clustered=True),
]
