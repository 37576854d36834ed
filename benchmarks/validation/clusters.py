"""Clusters, landmarks and sampling weights

Lifetimes are Weibull with shape 1.5, a log time ratio of 0.5 for a binary "arm" and of 0.3 for a
normal "dose", and 20 to 30% are censored. Each figure is the coverage of an estimator's default
interval: for a coefficient, or for the median at arm = 1 and dose = 0. "Kaplan-Meier" is the median
of the whole population, and "ignored" is Cox's interval for arm when rows and rounded weights count
as subjects.

- **Clusters** have 1 to 7 rows, joined by a Gaussian copula with correlation 0.5. Arm and the time
  of censoring belong to the cluster, and dose to the row.
- **Landmarks** are rows from `make_landmarks` at up to five visits. The lifetimes are exponential,
  so that one model holds at every landmark, and `landmark` is a covariate.
- **Sampling weights** undo a design that takes the early deaths three times as often as the others,
  and arm 1 twice as often as arm 0.
- **Pairs** have one member in each arm, a correlation of 0.7 and no dose. The figures are for the
  ratio of `compare_groups`, and for the band of `compare_paths` over three quantiles.
"""

from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import brentq
from scipy.special import log_ndtr

from benchmarks.validation import Cell, Hit, Interval, Target
from qrlearn import (
    CoxQRL,
    DoublyRobustQRL,
    KaplanMeierQRL,
    ParametricQRL,
    compare_groups,
    compare_paths,
    make_landmarks,
    make_target,
)

SHAPE, ARM, DOSE, LAST_CENSORING = 1.5, 0.5, 0.3, 4.0


def population_median():
    dose, mass = hermegauss(40)
    scales = np.exp(ARM * np.arange(2)[:, None] + DOSE * dose)
    return brentq(lambda t: (np.exp(-((t / scales) ** SHAPE)) @ mass).mean() - mass.sum() / 2, 0, 9)


MEDIAN = population_median()


def lifetimes(rng, cluster, log_scale, correlation=0.0, shape=SHAPE):
    shared = rng.normal(size=cluster.max() + 1)[cluster]
    normal = correlation**0.5 * shared + (1 - correlation) ** 0.5 * rng.normal(size=len(cluster))
    return np.exp(log_scale) * (-log_ndtr(normal)) ** (1 / shape)


def outcomes(X, y, weight=None, shape=SHAPE):
    row, median = (0 * X.iloc[:1]).assign(arm=1), np.exp(ARM) * np.log(2) ** (1 / shape)
    found = {}
    for name, model, factor in [
        ("Cox", CoxQRL(), -shape),
        ("Weibull", ParametricQRL(), 1),
        ("doubly robust", DoublyRobustQRL(), 1),
    ]:
        ends = model.fit(X, y, weight).confidence_interval()
        found[f"{name}, arm"] = Interval(*ends.loc["arm"], factor * ARM)
        found[f"{name}, dose"] = Interval(*ends.loc["dose"], factor * DOSE)
        if name == "Cox":
            found["Cox, median"] = Interval(*model.predict_confidence_interval(row)[0], median)
    if shape == SHAPE:
        ends = KaplanMeierQRL().fit(None, y, weight).predict_confidence_interval(None)
        found["Kaplan-Meier"] = Interval(*ends[0], MEDIAN)
    naive = CoxQRL().fit(X, y[["event", "time"]], None if weight is None else weight.round())
    return found | {"ignored": Interval(*naive.confidence_interval().loc["arm"], -shape * ARM)}


def clusters(rng, n):
    cluster = np.repeat(np.arange(n), rng.integers(1, 8, n))
    arm = rng.integers(2, size=n)[cluster]
    X = pd.DataFrame({"arm": arm, "dose": rng.normal(size=len(cluster))})
    life = lifetimes(rng, cluster, X.to_numpy() @ [ARM, DOSE], correlation=0.5)
    end = rng.uniform(0, LAST_CENSORING, n)[cluster]
    return outcomes(X, make_target(np.minimum(life, end), life <= end, cluster=cluster))


def landmarks(rng, n):
    subjects = pd.DataFrame({"arm": rng.integers(2, size=n), "dose": rng.normal(size=n)})
    life = lifetimes(rng, np.arange(n), subjects.to_numpy() @ [ARM, DOSE], shape=1)
    end = rng.uniform(0, 1.25 * LAST_CENSORING, n)
    subjects = subjects.assign(id=np.arange(n), end=np.minimum(life, end), dead=life <= end)
    visits = subjects.merge(pd.DataFrame({"time": 0.25 * np.arange(5)}), how="cross")
    visits = visits[visits["time"] < visits["end"]]
    rows = make_landmarks(visits, id="id", time="time", end="end", event="dead")
    return outcomes(*rows, shape=1)


def survey(rng, n):
    size = 5 * n
    X = pd.DataFrame({"arm": rng.integers(2, size=size), "dose": rng.normal(size=size)})
    life = lifetimes(rng, np.arange(size), X.to_numpy() @ [ARM, DOSE])
    end = rng.uniform(0, LAST_CENSORING, size)
    chance = 0.083 * np.where(life < np.minimum(end, 0.6), 3, 1) * (1 + X["arm"].to_numpy())
    taken = rng.random(size) < chance
    y = make_target(np.minimum(life, end), life <= end)
    return outcomes(X[taken], y[taken], 1 / chance[taken])


def pairs(rng, n):
    cluster, arm = np.repeat(np.arange(n), 2), np.tile([0, 1], n)
    life = lifetimes(rng, cluster, ARM * arm, correlation=0.7)
    end = rng.uniform(0, 2 * LAST_CENSORING, n)[cluster]
    y, truth = make_target(np.minimum(life, end), life <= end, cluster=cluster), np.exp(ARM)
    path = compare_paths(KaplanMeierQRL(), y, arm, quantile=[0.3, 0.4, 0.5]).to_frame()
    weibull = compare_groups(ParametricQRL(), y, arm).confidence_interval
    return {
        "Kaplan-Meier": Interval(*path.loc[2, ["lower", "upper"]], truth),
        "Weibull": Interval(*weibull, truth),
        "band": Hit(((path["band_lower"] <= truth) & (truth <= path["band_upper"])).all()),
    }


NAMES = [f"{m}, {x}" for m in ("Cox", "Weibull", "doubly robust") for x in ("arm", "dose")]
IGNORED = {"ignored": Target(judged=False)}
FEW = dict.fromkeys([*NAMES, "Cox, median", "Kaplan-Meier"], Target(band=(92.0, 100.0)))
ONE_FIT, PAIRED = "Regressions and one sample", "Paired groups"
UNCORRECTED = (
    "With over 100 independent units the Wald intervals are R's, without any correction, "
    "and still slightly short. The score test of `DoublyRobustQRL` holds its level."
)

CELLS = [
    Cell(
        "100 clusters",
        partial(clusters, n=100),
        targets=IGNORED,
        table=ONE_FIT,
        note="Arm varies only between clusters, so its robust variance is the noisiest. Read a "
        "Wald interval for such a covariate as slightly short.",
    ),
    Cell("30 clusters", partial(clusters, n=30), targets=IGNORED | FEW, table=ONE_FIT),
    Cell(
        "landmarks of 200 subjects",
        partial(landmarks, n=200),
        targets=IGNORED,
        note=UNCORRECTED,
        table=ONE_FIT,
    ),
    Cell("landmarks of 400 subjects", partial(landmarks, n=400), targets=IGNORED, table=ONE_FIT),
    Cell(
        "sampling weights, 420 rows",
        partial(survey, n=450),
        targets=IGNORED,
        note=UNCORRECTED,
        table=ONE_FIT,
    ),
    Cell("100 pairs", partial(pairs, n=100), table=PAIRED),
]
