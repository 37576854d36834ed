"""Log-linear regressions.

**Published design** (Jung, Jeong and Bandos, 2009). Lifetimes are Weibull with shape 2 and median
5, one covariate is 0 or 1, and censoring is uniform. `n` counts all subjects, and not all
are still under observation at t0 = 3. In the power table the second group's median is longer by
the factor exp(slope). The target for a standard deviation at t0 = 3 is a third of the paper's.

**Real studies.** `n` survivors have Weibull residual lives with shape 1.5 and a baseline median
of 3, a binary and a uniform covariate, and uniform censoring of 30% of them. Each row
changes one thing. Five covariates add a normal, an exponential ("skewed") and one with 10%
prevalence ("rare"). Whole months round the times, while the truth stays unrounded. Dependent
censoring has a hazard ratio of 4. Every fit is at its defaults. Under competing risks 80%
fail of the cause (90% at quantile 0.75), and the quantile is 0.4 unless the row names it. The
region is that of the first two coefficients. Coefficients and regions are checked by testing the
truth; the intervals themselves, and so the infinite ones, are found for the prediction.
"""

from functools import cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf

from benchmarks.validation import Cell, Estimate, Hit, Interval, Power, Size, Target
from benchmarks.validation._log_linear_designs import competing, real_designs
from qrlearn import (
    CompetingRisksQRL,
    DoublyRobustQRL,
    InverseWeightedQRL,
    JungJeongQRL,
    make_target,
)
from qrlearn.diagnostics import goodness_of_fit

SCALE = 5 / np.sqrt(np.log(2))


@cache
def censoring_limit(share, slope):
    """The upper end of the uniform distribution that censors this share."""
    scales = SCALE * np.exp([0.0, slope])
    return brentq(lambda c: np.mean(scales * erf(c / scales)) * np.pi**0.5 / 2 / c - share, 1, 1e3)


def published_fit(n, t0, percent, slope, rng):
    x = rng.integers(2, size=(n, 1))
    lifetime = SCALE * np.exp(slope * x[:, 0]) * rng.weibull(2, n)
    end = rng.uniform(0, censoring_limit(percent / 100, slope), n) if percent else np.inf
    return JungJeongQRL(t0=t0).fit(x, make_target(np.minimum(lifetime, end), lifetime <= end))


def spread(t0, percent, rng):
    model = published_fit(200, t0, percent, 0.0, rng)
    return {
        "intercept SD": Estimate(model.intercept_, np.log(np.hypot(5, t0) - t0)),
        "slope SD": Estimate(model.coef_[0], 0.0),
    }


def size(n, t0, percent, rng):
    model = published_fit(n, t0, percent, 0.0, rng)
    return {
        "default": Size(model.hypothesis_test({"x0": 0}).pvalue),
        "dispersion": Size(model.hypothesis_test({"x0": 0}, "dispersion").pvalue),
    }


def power(n, t0, percent, rng):
    models = {slope: published_fit(n, t0, percent, slope, rng) for slope in SLOPES}
    return {f"slope {s}": Power(m.hypothesis_test({"x0": 0}).pvalue) for s, m in models.items()}


def fit(regression, design, study):
    cause = {"cause": 1} if design.incidence < 1 else {}
    return regression(quantile=design.quantile, **cause).fit(study.X, study.y)


def coverage(regression, design, rng):
    """A value is in an interval if its test accepts, so only one interval is searched for."""
    study = design.draw(rng)
    model = fit(regression, design, study)
    truth = dict(zip(model.params_.index, study.truth, strict=True))
    tested = {"intercept": ["intercept"], "binary": ["x0"], "continuous": ["x1"]}
    tested |= {"skewed": ["x3"], "rare": ["x4"]} if len(truth) > 3 else {}
    found = {
        label: Hit(model.hypothesis_test({name: truth[name] for name in names}).pvalue >= 0.05)
        for label, names in {**tested, "region": ["x0", "x1"]}.items()
    }
    interval = model.predict_confidence_interval(study.row[None])[0]
    return found | {"prediction": Interval(*interval, np.exp(study.truth @ np.r_[1, study.row]))}


def other_methods(regression, design, rng):
    study = design.draw(rng)
    model, null = fit(regression, design, study), {"x0": study.truth[1]}
    found = {m: Hit(model.hypothesis_test(null, m).pvalue >= 0.05) for m in ("wald", "dispersion")}
    return found | {"goodness of fit": Size(goodness_of_fit(model, random_state=rng).pvalue)}


SLOPES = (0.18, 0.47, 0.69)
TABLE_1 = {
    (0, 0): (0.104, 0.140),
    (0, 30): (0.294, 0.312),
    (3, 0): (0.768, 0.898),
    (3, 10): (0.947, 1.039),
    (3, 20): (0.786, 0.863),
    (3, 30): (0.946, 1.034),
}
TABLE_2 = {
    (0, 0): (5.0, 3.8, 4.1),
    (0, 30): (3.6, 3.3, 2.4),
    (3, 0): (4.9, 4.5, 4.1),
    (3, 30): (3.2, 3.1, 3.9),
}
TABLE_3 = {
    (100, 0, 0): (18, 87, 99),
    (100, 0, 30): (9, 61, 91),
    (100, 3, 0): (15, 78, 99),
    (100, 3, 30): (8, 52, 85),
    (200, 0, 0): (36, 99, 99),
    (200, 0, 30): (21, 89, 99),
    (200, 3, 0): (28, 97, 99),
    (200, 3, 30): (17, 84, 99),
}
SHOWN = Target(judged=False)
FEW_EVENTS = (
    "About 20 events lie below the fits. The test takes no variance to be below its binomial one, "
    "which makes it conservative with so few."
)

CELLS = [
    Cell(
        f"t0 = {t0}, {percent}% censored",
        partial(spread, t0, percent),
        table="Jung, Jeong and Bandos, Table 1: standard deviations at n = 200",
        targets={
            name: Target(published=value, band=(0, value / 3) if t0 else None)
            for name, value in zip(["intercept SD", "slope SD"], values, strict=True)
        },
    )
    for (t0, percent), values in TABLE_1.items()
]
CELLS += [
    Cell(
        f"n = {n}, t0 = {t0}, {percent}% censored",
        partial(size, n, t0, percent),
        table="Jung, Jeong and Bandos, Table 2: size",
        targets={"default": Target(published=value), "dispersion": SHOWN},
    )
    for (t0, percent), values in TABLE_2.items()
    for n, value in zip((100, 200, 1000), values, strict=True)
]
CELLS += [
    Cell(
        f"n = {n}, t0 = {t0}, {percent}% censored",
        partial(power, n, t0, percent),
        table="Jung, Jeong and Bandos, Table 3: power",
        targets={
            f"slope {slope}": Target(published=value, published_replicates=1000)
            for slope, value in zip(SLOPES, values, strict=True)
        },
    )
    for (n, t0, percent), values in TABLE_3.items()
]
CELLS += [
    Cell(
        f"{name}, n = {n}",
        partial(coverage, regression, competing(d) if regression is CompetingRisksQRL else d),
        survivors=n,
        table=f"{regression.__name__}: coverage",
    )
    for regression in (DoublyRobustQRL, JungJeongQRL, InverseWeightedQRL, CompetingRisksQRL)
    for n in (100, 200)
    for name, d in real_designs(n).items()
]
CELLS += [
    Cell(
        f"{name}, n = 2000",
        partial(coverage, regression, real_designs(2000)[name]),
        table=f"{regression.__name__}: coverage",
    )
    for regression in (DoublyRobustQRL, JungJeongQRL)
    for name in ("a quarter beyond follow-up", "whole months")
]
CELLS += [
    Cell(
        f"{name}, n = 200",
        partial(other_methods, regression, real_designs(200)[name]),
        table=(
            f"{regression.__name__}: other methods for the binary coefficient, and goodness of fit"
        ),
        targets={"wald": SHOWN, "dispersion": SHOWN},
        note=FEW_EVENTS if (regression, name) == (DoublyRobustQRL, "quantile 0.1") else "",
    )
    for regression in (DoublyRobustQRL, JungJeongQRL)
    for name in ("ordinary", "a quarter beyond follow-up", "unequal spread", "quantile 0.1")
]
