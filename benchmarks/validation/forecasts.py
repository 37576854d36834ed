"""Forecasts and ranges

**Ranges.** Each figure is the share of 4,000 new lives that end below, or above, their 80% range:
its standard deviation over the studies, and its bias from 0.1. "Both in 8 to 12%" is the share of
studies in which neither side strays further. There are two normal covariates, and censoring is
exponential with a hazard ratio of 1.6 for each unit of the first.

- *Crossing hazards*: lifetimes are Weibull, with a shape of 4 or 1 as the second covariate is
  positive or not, and a scale of exp(0.5 x).
- *Not proportional*: they are lognormal, with a log median of 1.2 x and a log spread of 0.4.
- *A weak effect*: they are Weibull, with a shape of 1.5 and a scale of exp(0.2 x).

**Cox with strata and causes**, by its default Wald inference at `t0 = 0.5`. Two causes have
constant hazards, with log hazard ratios of 0.5 and -0.3. With strata, the second stratum's hazards
are twice and half those of the first. In clusters, each subject appears twice. Censoring is
uniform up to 8. The prediction is the 0.2 quantile of the first cause.

**Penalties.** Of 15 normal covariates three matter: lifetimes are Weibull, with a shape of 1.5 and
a scale of exp(0.5 (x1 - x2 + x3)), and censoring is as for the ranges. "below" is the share of
4,000 new lives that end before their predicted median. "keeps all three" is the share of studies in
which the lasso gives each of them its true sign. "beats no penalty" is the share in which the log
of the predicted medians has less squared error than without the penalty.
"""

from functools import partial

import numpy as np
from sklearn.base import clone

from benchmarks.validation import Cell, Estimate, Hit, Interval, Target
from qrlearn import BoostedQRL, CalibratedQRL, CoxQRL, DoublyRobustQRL, make_target

N_NEW, TAIL, SHAPE = 4000, 0.1, 1.5


def crossing(rng, X):
    return np.exp(0.5 * X[:, 0]) * rng.weibull(np.where(X[:, 1] > 0, 4.0, 1.0))


def lognormal(rng, X):
    return np.exp(1.2 * X[:, 0] + 0.4 * rng.normal(size=len(X)))


def weak(rng, X):
    return np.exp(0.2 * X[:, 0]) * rng.weibull(1.5, len(X))


def ranges(rng, lifetimes, model, n):
    X, new = rng.normal(size=(n, 2)), rng.normal(size=(N_NEW, 2))
    life, end = lifetimes(rng, X), rng.exponential(5 * np.exp(0.5 * X[:, 0]))
    model = model(random_state=rng).fit(X, make_target(np.minimum(life, end), life <= end))
    life, found = lifetimes(rng, new), {}
    for name, fit in {"": model, "uncorrected, ": getattr(model, "estimator_", None)}.items():
        if fit is not None:
            lower, upper = fit.predict_interval(new).T
            found[f"{name}below"] = Estimate(np.mean(life < lower), TAIL)
            found[f"{name}above"] = Estimate(np.mean(life > upper), TAIL)
    worst = max(abs(found[side].value - TAIL) for side in ("below", "above"))
    return found | {"both in 8 to 12%": Hit(worst <= 0.02 + 1e-12)}


def causes(rng, n, strata=False, copies=1):
    x, group = rng.normal(size=n), np.arange(n) % 2 * strata
    rates = np.array([0.3 * np.exp(0.5 * x) * 2.0**group, 0.2 * np.exp(-0.3 * x) / 2.0**group])
    times = np.vstack([rng.uniform(0, 8, n), rng.exponential(1 / rates)])
    rows = np.repeat(np.arange(n), copies)
    y = make_target(
        times.min(axis=0)[rows],
        times.argmin(axis=0)[rows],
        censored=0,
        causes=[1, 2],
        cluster=rows if copies > 1 else None,
    )
    X = np.column_stack([x, group])[rows, : 1 + strata]
    model = CoxQRL(t0=0.5, quantile=0.2, cause=1, strata=1 if strata else None).fit(X, y)
    own, other = model.confidence_interval().to_numpy()
    first, second = 0.3 * np.exp(0.25), 0.2 * np.exp(-0.15)
    truth = -np.log1p(-0.2 * (first + second) / first) / (first + second)
    ends = model.predict_confidence_interval([[0.5, 0.0][: 1 + strata]])[0]
    return {
        "the cause": Interval(*own, 0.5),
        "the other": Interval(*other, -0.3),
        "prediction": Interval(*ends, truth),
    }


def penalised(rng, model, n, direction):
    """`direction` is the sign of the model's coefficient for a covariate that lengthens life."""
    effects = np.r_[0.5, -0.5, 0.5, np.zeros(12)]
    X, new = rng.normal(size=(n, len(effects))), rng.normal(size=(N_NEW, len(effects)))
    life = np.exp(X @ effects) * rng.weibull(SHAPE, n)
    end = rng.exponential(5 * np.exp(0.5 * X[:, 0]))
    y, truth = make_target(np.minimum(life, end), life <= end), np.exp(new @ effects)
    lasso = clone(model).set_params(random_state=rng).fit(X, y)
    medians = lasso.predict(new), type(model)().fit(X, y).predict(new)
    # A Cox curve ends with follow-up, so all medians are cut there.
    logs = np.log(np.minimum([*medians, truth * np.log(2) ** (1 / SHAPE)], y["time"].max()))
    errors = ((logs[:2] - logs[2]) ** 2).mean(axis=1)
    return {
        "below": Estimate(np.mean(truth * rng.weibull(SHAPE, N_NEW) < medians[0]), 0.5),
        "keeps all three": Hit((direction * lasso.coef_[:3] * effects[:3] > 0).all()),
        "beats no penalty": Hit(errors[0] < errors[1]),
    }


SIDES = dict.fromkeys(["below", "above"], Target(max_bias=0.02))
CALIBRATED = SIDES | {"both in 8 to 12%": Target(band=(90, 100))}
CELLS = [
    Cell(
        f"calibrated Cox, {name}, n = 2,000",
        partial(ranges, lifetimes=lifetimes, model=partial(CalibratedQRL, CoxQRL()), n=2000),
        targets=CALIBRATED,
        table="Ranges",
    )
    for name, lifetimes in {"crossing hazards": crossing, "not proportional": lognormal}.items()
]
CELLS += [
    Cell(
        "booster, a weak effect, n = 150",
        partial(ranges, lifetimes=weak, model=BoostedQRL, n=150),
        targets=SIDES | {"both in 8 to 12%": Target(judged=False)},
        table="Ranges",
    ),
    *(
        Cell(f"{name}, n = 300", partial(causes, n=300, **options), table="Strata and causes")
        for name, options in {
            "two causes": {},
            "two causes in two strata, in clusters": {"strata": True, "copies": 2},
        }.items()
    ),
]
PENALISED = {
    "below": Target(max_bias=0.02),
    "keeps all three": Target(band=(95, 100)),
    "beats no penalty": Target(band=(80, 100)),
}
CELLS += [
    Cell(
        f"{name}, n = 250",
        partial(penalised, model=model, n=250, direction=direction),
        targets=PENALISED,
        table="Penalties",
    )
    for name, model, direction in [
        ("Cox lasso, alpha by cross-validation", CoxQRL(alpha="cv", l1_ratio=1.0), -1),
        ("doubly robust lasso, alpha = 0.03", DoublyRobustQRL(alpha=0.03, l1_ratio=1.0), 1),
    ]
]
