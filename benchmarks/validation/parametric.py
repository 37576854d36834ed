"""Parametric models.

Intervals are Wald's unless a table says otherwise. So are the default ones, except for a `shape`:
the last table has those for the designs in which Wald's misses. `slope` is the first
coefficient, `region` the joint region of the first two, `shape` the last parameter of the
distribution, and `prediction` the quantile of one subject. `n` counts rows.
Unequal spread and the direct Gompertz fit to equation 4.40 are wrong models, shown for comparison.

- The designs of real studies are those of the log-linear regressions, whose lifetimes are Weibull.
- The published design is that of Jung, Jeong and Bandos (2009): Weibull lifetimes with shape 2
  and median 5, and one binary covariate without effect.
- Each family is simulated with two normal covariates and uniform censoring, and is asked for the
  median beyond `t0 = 1`.
- The competing causes have a binary and a uniform covariate, and are asked for quantile 0.15 of
  cause 1 beyond `t0 = 1`. In the direct form their incidences level off near 0.4 and 0.3.
- Equation 4.40 of Jeong (2014) has two Weibull causes and no covariates; `t0 = 2`, quantile 0.2.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks.validation import Cell, Hit, Interval, Target
from benchmarks.validation._families import TRUTH, Causes, cumulative, residual_life, simulate
from benchmarks.validation._log_linear_designs import Design, real_designs
from benchmarks.validation._weibull_survivors import T0
from benchmarks.validation._weibull_survivors import Design as Survivors
from qrlearn import ParametricCompetingRisksQRL, ParametricQRL, make_target

OUTCOMES = ("slope", "region", "shape", "prediction")
SHOWN_ONLY = dict.fromkeys(OUTCOMES, Target(judged=False))


def outcomes(model, coef, shape, row, truth, method=None):
    """Check a fitted model. A test accepts the truth exactly where its interval covers it."""
    names = list(model.params_.index)
    nulls = {
        "slope": dict(zip(names[1:2], coef, strict=False)),
        "region": dict(zip(names[1:3], coef, strict=False)) if len(coef) > 1 else {},
        "shape": {names[len(coef) + len(shape)]: shape[-1]} if shape else {},
    }
    found = {
        name: Hit(model.hypothesis_test(null, method).pvalue >= 0.05)
        for name, null in nulls.items()
        if null
    }
    ends = model.predict_confidence_interval(row[None] if len(row) else None, method=method)
    return {**found, "prediction": Interval(*ends[0], truth)}


def real_study(design, method, rng):
    study = design.draw(rng)
    model = ParametricQRL(quantile=design.quantile, n_resamples=79, random_state=rng)
    truth = np.exp(study.truth @ np.r_[1.0, study.row])
    return outcomes(model.fit(study.X, study.y), design.coef, (1.5,), study.row, truth, method)


def published(t0, rng):
    x = rng.integers(2, size=(200, 1))
    life, end = 5 / np.sqrt(np.log(2)) * rng.weibull(2, 200), rng.uniform(0, 17.7, 200)
    model = ParametricQRL(t0=t0).fit(x, make_target(np.minimum(life, end), life <= end))
    return outcomes(model, (0.0,), (2.0,), np.ones(1), np.hypot(5, t0) - t0, "wald")


def family(distribution, effect, n, rng, method="wald"):
    coef, row = (0.4, -0.3), np.array([0.5, 0.5])
    model = ParametricQRL(t0=1.0, distribution=distribution, effect=effect)
    model.fit(*simulate(distribution, effect, n, rng, coef))
    truth = residual_life(cumulative(distribution, effect, TRUTH[distribution], row @ coef), 1, 0.5)
    return outcomes(model, coef, TRUTH[distribution][1:], row, float(truth), method)


def old_age(n, rng):
    x, entry = rng.integers(2, size=(n, 1)), rng.uniform(60, 85, n)
    life = (
        np.log(np.exp(0.1 * entry) + 5000 * rng.exponential(size=n) / np.exp(0.4 * x[:, 0])) / 0.1
    )
    end = entry + rng.uniform(5, 15, n)
    model = ParametricQRL(t0=75.0, distribution="gompertz", effect="ph")
    model.fit(x, make_target(np.minimum(life, end), life <= end, entry=entry))
    truth = residual_life(cumulative("gompertz", "ph", (5e4, 0.1), 0.4), 75, 0.5)
    return outcomes(model, (0.4,), (0.1,), np.ones(1), float(truth), "wald")


@cache
def true_quantile(causes, quantile):
    row = np.array([1.0, 0.5])[: len(causes.coef[0])]
    return row, causes.residual_life(row, 1.0, quantile)


def competing(causes, n, rng, quantile=0.15, link=None, method="wald", **follow_up):
    model = ParametricCompetingRisksQRL(
        t0=1.0,
        quantile=quantile,
        distribution=causes.distribution,
        parameterization=causes.parameterization,
        link=link or ("po" if causes.alpha else "ph"),
    ).fit(*causes.draw(n, rng, **follow_up))
    shape = causes.baselines[0][1:]
    return outcomes(model, causes.coef[0], shape, *true_quantile(causes, quantile), method)


def equation_4_40(n, rng, **options):
    design = Survivors(n, quantile=0.2, share=0.5, censoring=(0.0, 43.0))
    model = ParametricCompetingRisksQRL(t0=T0, quantile=0.2, **options).fit(None, design.draw(rng))
    return outcomes(model, (), (), np.empty(0), design.truth, "wald")


def shape_of(replicate, rng):
    return {"shape": replicate(rng)["shape"]}


def cell(table, name, n, replicate, **more):
    name = f"{name}, n = {n}"
    return Cell(name, replicate, survivors=n, table=table, note=NOTES.get(name, ""), **more)


SPREAD = (
    "Maximum likelihood underestimates the spread of the lifetimes, the more so the fewer events "
    "there are for each parameter, and the shape shows it first. Inference warns below ten. The "
    "slopes and predictions hold; for the shape use the default method."
)
ETA = (
    "The estimate of `eta` is skewed, and Wald inference warns of it. "
    "Use the default method, which the last table shows."
)
NOTES = {
    "Five covariates, n = 100": SPREAD,
    "Five covariates, n = 200": SPREAD,
    "Quantile 0.75, n = 200": (
        "The quantile plays no part in the fit, so this differs from the ordinary cell only in "
        "lighter censoring. The estimate of the shape is slightly too high in both, and chance "
        "adds the rest: `--seed 1 --replicates 3000` gives 93.8. "
        "The slopes and predictions hold."
    ),
    "gompertz3, ph, n = 100": ETA,
    "gompertz3, aft, n = 300": ETA,
    "linear_hazard, aft, n = 300": (
        "The likelihood of a slope of the hazard is lopsided. Use the default method for it."
    ),
    "Cause-specific Weibull, n = 100": SPREAD,
    "Likelihood, gompertz3, ph, n = 100": (
        "Five parameters are many for 100 rows. Prefer a family with one shape."
    ),
    "Bootstrap with 79 resamples, Weibull, n = 100": (
        "Percentiles double the bias of the shape, and a joint region from so few resamples has a "
        "noisy covariance. In a small study use one of the other methods."
    ),
}

SIZES = (100, 300)
DIRECT = Causes()
SPECIFIC = Causes("cause_specific", "weibull", ((8.0, 1.3), (10.0, 0.9)))
EXHAUSTIVE = Causes(baselines=((1 / (0.3 * np.log(2)), -0.3), (1 / (0.15 * np.log(2)), -0.15)))
COMPETING = {
    "Direct": partial(competing, DIRECT),
    "Direct, censored in a short window": partial(competing, DIRECT, censoring=(6.0, 7.0)),
    "Direct, late entry": partial(competing, DIRECT, late=2.0),
    "Direct, proportional odds": partial(competing, replace(DIRECT, alpha=1.0)),
    "Direct, nobody censored": partial(
        competing, replace(EXHAUSTIVE, coef=((), ())), censoring=(1e4, 1e4)
    ),
    "Direct, quantile 0.3, near the plateau": partial(competing, DIRECT, quantile=0.3),
    "Cause-specific Weibull": partial(competing, SPECIFIC),
    "Equation 4.40, cause-specific Weibull": partial(
        equation_4_40, parameterization="cause_specific", distribution="weibull"
    ),
}

CELLS = [
    cell(
        "Weibull regression in real studies",
        name.capitalize(),
        n,
        partial(real_study, design, "wald"),
        targets=SHOWN_ONLY if design.spread != 1 else {},
    )
    for n in (100, 200)
    for name, design in real_designs(n).items()
]
CELLS += [
    cell("Published design, 30% censored", f"t0 = {t0}", 200, partial(published, t0))
    for t0 in (0, 3)
]
CELLS += [
    cell("Families", f"{name}, {effect}", n, partial(family, name, effect, n))
    for name in TRUTH
    for effect, n in zip(("ph", "aft"), SIZES, strict=True)
    if name != "weibull"
]
CELLS += [cell("Families", "gompertz, age as the clock", n, partial(old_age, n)) for n in SIZES]
CELLS += [
    cell("Competing risks", name, n, partial(replicate, n))
    for name, replicate in COMPETING.items()
    for n in (SIZES if name in ("Direct", "Cause-specific Weibull") else SIZES[1:])
]
CELLS += [
    cell(
        "Competing risks",
        "Equation 4.40, direct Gompertz (a wrong model)",
        300,
        partial(equation_4_40, 300),
        targets={"prediction": SHOWN_ONLY["prediction"]},
    ),
    cell(
        "Other methods", "Likelihood, Weibull", 100, partial(real_study, Design(100), "likelihood")
    ),
    cell(
        "Other methods",
        "Likelihood, gompertz3, ph",
        100,
        partial(family, "gompertz3", "ph", 100, method="likelihood"),
    ),
    cell(
        "Other methods",
        "Bootstrap with 79 resamples, Weibull",
        100,
        partial(real_study, Design(100), "bootstrap"),
    ),
]
CELLS += [
    cell("Shapes by the default method", f"Default, {name}", n, partial(shape_of, replicate))
    for name, n, replicate in [
        ("five covariates", 100, partial(real_study, real_designs(100)["five covariates"], None)),
        ("five covariates", 200, partial(real_study, real_designs(200)["five covariates"], None)),
        ("quantile 0.75", 200, partial(real_study, real_designs(200)["quantile 0.75"], None)),
        ("gompertz3, ph", 100, partial(family, "gompertz3", "ph", 100, method=None)),
        ("gompertz3, aft", 300, partial(family, "gompertz3", "aft", 300, method=None)),
        ("linear_hazard, aft", 300, partial(family, "linear_hazard", "aft", 300, method=None)),
        ("cause-specific Weibull", 100, partial(competing, SPECIFIC, 100, method=None)),
    ]
]
