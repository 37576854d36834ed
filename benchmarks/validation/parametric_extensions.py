"""Flexible, clustered and residual-life parametric models.

The columns are those of the other parametric models, at the default method.

- The flexible laws are fitted to Weibull or lognormal lifetimes with two normal covariates and
  uniform censoring, and are asked for the median beyond `t0 = 1`. `shape` is q, or the last γ.
- Clusters have four rows, whose Weibull lives have a normal copula with correlation 0.5. The first
  covariate belongs to the cluster. Informative sampling keeps a life below the median half as often
  as the others, and weights it to match.
- `effect="residual"` is run on the design of Jung, Jeong and Bandos (2009), with their
  maximum-likelihood figures in brackets: the standard deviations of Table 1, and the sizes of
  Table 2. `bias` is against the truth; theirs are within 0.006 of 0.
"""

from functools import partial

import numpy as np
from scipy.special import log_ndtr

from benchmarks.validation import Cell, Estimate, Hit, Size, Target
from benchmarks.validation._families import TRUTH, cumulative, residual_life, simulate
from benchmarks.validation.parametric import outcomes
from qrlearn import ParametricCompetingRisksQRL, ParametricQRL, make_target

COEF, ROW = np.array([0.4, -0.3]), np.array([0.5, 0.5])


def flexible(distribution, effect, true_law, shape, rng):
    model = ParametricQRL(t0=1.0, distribution=distribution, effect=effect)
    model.fit(*simulate(true_law, effect, 300, rng, COEF))
    truth = residual_life(cumulative(true_law, effect, TRUTH[true_law], ROW @ COEF), 1, 0.5)
    return outcomes(model, COEF, shape, ROW, float(truth))


def dependent(n_clusters, rng, informative=False, competing=False, method=None):
    cluster = np.arange(n_clusters).repeat(1 if informative else 4)
    n = len(cluster)
    X = np.column_stack([rng.integers(2, size=n_clusters)[cluster], rng.normal(size=n)])
    spent = -log_ndtr((rng.normal(size=n_clusters)[cluster] + rng.normal(size=n)) / np.sqrt(2))
    scale, end = 4 * np.exp(np.r_[X @ COEF, ROW @ COEF]), rng.uniform(0, 12, n)
    life = scale[:-1] * spent ** (1 / 1.6)
    weight = np.where(informative & (spent < np.log(2)), 2.5, 1.25)
    kept = rng.random(n) < 1 / weight if informative else np.ones(n, dtype=bool)
    event = (life <= end) * (1 + competing * (rng.random(n) < 0.3))
    y = make_target(np.minimum(life, end), event, cluster=None if informative else cluster)
    model, coef = ParametricQRL(t0=1.0), COEF
    if competing:  # seven in ten events are of the first cause, so 0.35 of it is the median of all
        law = {"distribution": "weibull", "parameterization": "cause_specific"}
        model, coef = ParametricCompetingRisksQRL(t0=1.0, quantile=0.35, **law), -1.6 * COEF
    truth = scale[-1] * (scale[-1] ** -1.6 + np.log(2)) ** (1 / 1.6) - 1
    return outcomes(model.fit(X[kept], y[kept], weight[kept]), coef, (1.6,), ROW, truth, method)


# The end of uniform censoring that gives each percentage; the mean life is 5.32.
CENSORING = {0: np.inf, 10: 53.2, 20: 26.6, 30: 17.7}
# By t0 and censoring: the deviations of the intercept and the slope, and sizes at n = 100 and 200.
PUBLISHED = {
    (0, 0): (0.057, 0.074, 6.5, 5.8),
    (0, 10): (0.058, 0.074, 6.0, 5.6),
    (0, 20): (0.060, 0.081, 6.2, 5.4),
    (0, 30): (0.063, 0.085, 6.5, 4.6),
    (1, 0): (0.066, 0.086, 6.8, 5.5),
    (1, 10): (0.068, 0.090, 6.2, 4.6),
    (1, 20): (0.069, 0.095, 5.2, 4.9),
    (1, 30): (0.074, 0.100, 4.3, 5.0),
    (2, 0): (0.072, 0.100, 6.8, 5.1),
    (2, 10): (0.071, 0.101, 4.5, 5.0),
    (2, 20): (0.077, 0.110, 7.0, 5.6),
    (2, 30): (0.079, 0.113, 5.1, 4.5),
    (3, 0): (0.078, 0.109, 6.1, 5.1),
    (3, 10): (0.077, 0.115, 6.9, 5.4),
    (3, 20): (0.083, 0.116, 5.5, 4.8),
    (3, 30): (0.092, 0.130, 6.4, 5.3),
}


SHORT = (
    "Wald's interval has no small-sample correction, and most of these designs cover a little "
    "under 95%. This one misses by less than its simulation error."
)


def residual(t0, censoring, n, rng):
    x = rng.integers(2, size=(n, 1))
    life, end = 5 / np.sqrt(np.log(2)) * rng.weibull(2, n), CENSORING[censoring] * rng.random(n)
    model = ParametricQRL(t0=t0, effect="residual")
    model.fit(x, make_target(np.minimum(life, end), life <= end))
    truth = np.log(np.hypot(5, t0) - t0)
    size = {"size": Size(model.hypothesis_test({"x0": 0.0}).pvalue)}
    if n == 100:
        return size
    return size | {
        "intercept": Estimate(model.intercept_, truth),
        "slope": Estimate(model.coef_[0], 0.0),
        "intercept covered": Hit(model.hypothesis_test({"intercept": truth}).pvalue >= 0.05),
    }


def published_cell(t0, censoring, n):
    intercept, slope, *sizes = PUBLISHED[t0, censoring]
    targets = {"size": Target(published=sizes[n == 200], band=None if n == 200 else (2.5, 7.5))}
    if n == 200:
        # Either study's deviation has an error of 2.2%, and their difference gets 2.5 of its own.
        for name, value in (("intercept", intercept), ("slope", slope)):
            targets[name] = Target((0.92 * value, 1.08 * value), value, max_bias=0.012)
    name = f"t0 = {t0}, {censoring}% censored, n = {n}"
    return Cell(
        name,
        partial(residual, t0, censoring, n),
        n,
        targets,
        note=SHORT if (t0, censoring, n) == (1, 30, 200) else "",
        table="Residual-life effects",
    )


CELLS = [
    Cell(
        f"{name}, {effect}, on {law} lives, n = 300",
        partial(flexible, name, effect, law, shape),
        table="Flexible laws",
    )
    for name, effect, law, shape in [
        ("gengamma", "aft", "lognormal", (0.7, 0.0)),
        ("spline", "ph", "weibull", (1.6, 0.0, 0.0)),
    ]
]
FEW = dict.fromkeys(["slope", "region", "shape", "prediction"], Target(band=(92.0, 100.0)))
robust = partial(Cell, table="Clusters and sampling weights")
CELLS += [
    robust("100 clusters", partial(dependent, 100)),
    robust("100 clusters, likelihood ratio", partial(dependent, 100, method="likelihood")),
    robust("100 clusters, competing causes", partial(dependent, 100, competing=True)),
    robust("30 clusters", partial(dependent, 30), targets=FEW),
    robust("Informative sampling of 600 subjects", partial(dependent, 600, informative=True)),
]
CELLS += [published_cell(*design, n) for n in (200, 100) for design in PUBLISHED]
