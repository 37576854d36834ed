"""Clusters, landmarks and sampling weights

Lifetimes are Weibull with shape 1.5, a log time ratio of 0.5 for a binary "arm" and of 0.3 for a
normal "dose", and 20 to 30% are censored. Each figure is the coverage of an estimator's default
interval: for a coefficient, or for the median at arm = 1 and dose = 0. "Kaplan-Meier" is the median
of the whole population, and "ignored" is Cox's interval for arm when rows and rounded weights count
as subjects. The doubly robust figures are the share of true values that its test accepts, which is
the coverage of its interval.

- **Clusters** have 1 to 7 rows, joined by a Gaussian copula with correlation 0.5. Arm and the time
  of censoring belong to the cluster, and dose to the row.
- **Landmarks** are rows from `make_landmarks` at up to five visits. The lifetimes are exponential,
  so that one model holds at every landmark, and `landmark` is a covariate.
- **Sampling weights** undo a design that takes the early deaths three times as often as the others,
  and arm 1 twice as often as arm 0.
- **Fine-Gray** has the clusters' design with proportional subdistribution hazards. At arm = 0 and
  dose = 0, 30% have a competing event.
- **Pairs** have one member in each arm, a correlation of 0.7 and no dose. The figures are for the
  ratio of `compare_groups`, and for the band of `compare_paths` over three quantiles.
"""

from collections import namedtuple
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
    FineGrayQRL,
    KaplanMeierQRL,
    ParametricQRL,
    compare_groups,
    compare_paths,
    make_landmarks,
    make_target,
)

SHAPE, ARM, DOSE, LAST_CENSORING = 1.5, 0.5, 0.3, 4.0
EFFECTS, VISITS, CAUSE_SHARE = {"arm": ARM, "dose": DOSE}, 0.25 * np.arange(5), 0.7
Study = namedtuple("Study", "X y weight shape", defaults=(None, SHAPE))


def population_median():
    dose, mass = hermegauss(40)
    scales = np.exp(ARM * np.arange(2)[:, None] + DOSE * dose)
    return brentq(lambda t: (np.exp(-((t / scales) ** SHAPE)) @ mass).mean() - mass.sum() / 2, 0, 9)


MEDIAN = population_median()


def lifetimes(rng, cluster, log_scale, correlation=0.0, shape=SHAPE):
    shared = rng.normal(size=cluster.max() + 1)[cluster]
    normal = correlation**0.5 * shared + (1 - correlation) ** 0.5 * rng.normal(size=len(cluster))
    return np.exp(log_scale) * (-log_ndtr(normal)) ** (1 / shape)


def clusters(rng, n):
    cluster = np.repeat(np.arange(n), rng.integers(1, 8, n))
    arm = rng.integers(2, size=n)[cluster]
    X = pd.DataFrame({"arm": arm, "dose": rng.normal(size=len(cluster))})
    life = lifetimes(rng, cluster, X.to_numpy() @ [ARM, DOSE], correlation=0.5)
    return X, life, rng.uniform(0, LAST_CENSORING, n)[cluster], cluster


def censored(rng, n):
    X, life, end, cluster = clusters(rng, n)
    return Study(X, make_target(np.minimum(life, end), life <= end, cluster=cluster))


def landmarks(rng, n):
    subjects = pd.DataFrame({"arm": rng.integers(2, size=n), "dose": rng.normal(size=n)})
    life = lifetimes(rng, np.arange(n), subjects.to_numpy() @ [ARM, DOSE], shape=1)
    end = rng.uniform(0, 1.25 * LAST_CENSORING, n)
    subjects = subjects.assign(id=np.arange(n), end=np.minimum(life, end), dead=life <= end)
    subject, visit = np.nonzero(np.minimum(life, end)[:, None] > VISITS)
    visits = subjects.iloc[subject].assign(time=VISITS[visit])
    return Study(*make_landmarks(visits, id="id", time="time", end="end", event="dead"), shape=1)


def survey(rng, n):
    size = 5 * n
    X = pd.DataFrame({"arm": rng.integers(2, size=size), "dose": rng.normal(size=size)})
    life = lifetimes(rng, np.arange(size), X.to_numpy() @ [ARM, DOSE])
    end = rng.uniform(0, LAST_CENSORING, size)
    chance = 0.083 * np.where(life < np.minimum(end, 0.6), 3, 1) * (1 + X["arm"].to_numpy())
    taken = rng.random(size) < chance
    y = make_target(np.minimum(life, end), life <= end)
    return Study(X[taken], y[taken], 1 / chance[taken])


def coefficients(name, ends, factor):
    return {f"{name}, {x}": Interval(*ends.loc[x], factor * truth) for x, truth in EFFECTS.items()}


def hazards(rng, draw):
    X, y, weight, shape = draw(rng)
    cox, row = CoxQRL().fit(X, y, weight), (0 * X.iloc[:1]).assign(arm=1)
    median = np.exp(ARM) * np.log(2) ** (1 / shape)
    found = coefficients("Cox", cox.confidence_interval(), -shape)
    found["Cox, median"] = Interval(*cox.predict_confidence_interval(row)[0], median)
    # The default differs from Wald's interval only for the shape, which is slow and not judged.
    weibull = ParametricQRL().fit(X, y, weight).confidence_interval(method="wald")
    found |= coefficients("Weibull", weibull, 1)
    if shape == SHAPE:
        ends = KaplanMeierQRL().fit(None, y, weight).predict_confidence_interval(None)
        found["Kaplan-Meier"] = Interval(*ends[0], MEDIAN)
    naive = CoxQRL().fit(X, y[["event", "time"]], None if weight is None else weight.round())
    return found | {"ignored": Interval(*naive.confidence_interval().loc["arm"], -shape * ARM)}


def doubly_robust(rng, draw):
    model = DoublyRobustQRL().fit(*draw(rng)[:3])
    # A p-value of nan goes with an open interval, which covers.
    return {x: Hit(not model.hypothesis_test({x: b}).pvalue < 0.05) for x, b in EFFECTS.items()}


def bootstrap(rng, n):
    model = CoxQRL(n_resamples=199, random_state=rng).fit(*censored(rng, n)[:2])
    return coefficients("Cox", model.confidence_interval(method="bootstrap"), -SHAPE)


def fine_gray(rng, n):
    X, life, end, cluster = clusters(rng, n)
    baseline = -np.expm1(-(life**SHAPE)) / CAUSE_SHARE  # at 1 and beyond, the cause never comes
    with np.errstate(invalid="ignore"):
        time = np.where(baseline < 1, -np.log1p(-baseline), rng.exponential(size=len(life)))
    event = np.where(time <= end, np.where(baseline < 1, 1, 2), 0)
    y = make_target(np.minimum(time, end), event, censored=0, causes=[1, 2], cluster=cluster)
    return coefficients("Fine-Gray", FineGrayQRL().fit(X, y).confidence_interval(), -SHAPE)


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


def targets(name, outcomes):
    return dict.fromkeys(outcomes, Target(band=(92.0, 100.0))) if name == "30 clusters" else {}


def of(*models):
    return [f"{model}, {x}" for model in models for x in EFFECTS]


DESIGNS = {  # with the replicates of the fast models; the doubly robust one gets half
    "100 clusters": (partial(censored, n=100), 4000),
    "30 clusters": (partial(censored, n=30), 2000),
    "landmarks of 200 subjects": (partial(landmarks, n=200), 4000),
    "landmarks of 400 subjects": (partial(landmarks, n=400), 2500),
    "sampling weights, 420 rows": (partial(survey, n=450), 4000),
}
JUDGED, IGNORED = [*of("Cox", "Weibull"), "Cox, median", "Kaplan-Meier"], Target(judged=False)

CELLS = [
    *(
        Cell(
            name,
            partial(hazards, draw=draw),
            targets=targets(name, JUDGED) | {"ignored": IGNORED},
            table="Cox, Weibull and Kaplan-Meier",
            replicates=many,
        )
        for name, (draw, many) in DESIGNS.items()
    ),
    *(
        Cell(
            name,
            partial(doubly_robust, draw=draw),
            targets=targets(name, EFFECTS),
            table="Doubly robust regression",
            replicates=many // 2,
        )
        for name, (draw, many) in DESIGNS.items()
    ),
    Cell("100 clusters", partial(fine_gray, n=100), table="Fine-Gray", replicates=4000),
    Cell(
        "30 clusters",
        partial(fine_gray, n=30),
        targets=targets("30 clusters", of("Fine-Gray")),
        table="Fine-Gray",
    ),
    Cell("100 clusters", partial(bootstrap, n=100), table="The bootstrap, with 199 resamples"),
    Cell("100 pairs", partial(pairs, n=100), table="Paired groups"),
]
