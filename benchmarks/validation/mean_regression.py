"""Regression of the mean residual life.

Each design has a binary and a uniform covariate, and `n` subjects before any are lost to late
entry. Dropout is exponential, and twice as fast in one arm.

- **Hall-Wellner.** The baseline mean residual life is `2 - t / 4`, which the covariates multiply or
  add to at every age (Jeong 2014, sections 2.1 and 2.3). The horizon lies beyond every lifetime,
  and about a fifth of the rows are censored. With late entry, 60% are due to enter at a time
  uniform up to 2.
- **Restricted.** Lifetimes are lognormal, so that hazards are not proportional, and about half of
  the rows are censored. Only the binary covariate has an effect. The truth is the restricted mean
  at the horizon that each fit chooses. With a closing date, the uniform covariate is the year of
  entry. In clusters, each arm and a shared frailty go to whole pairs.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from benchmarks.validation import Cell, Hit, Interval
from qrlearn import MeanResidualRegression, make_target

SLOPE, MEAN_AT_0 = -0.25, 2.0
BEYOND_EVERY_LIFE = 20.0
NAMES = {"x0": "binary", "x1": "continuous"}


def covariates(rng, n):
    return np.c_[rng.integers(2, size=n), rng.uniform(-1, 1, n)]


@dataclass(frozen=True)
class HallWellner:
    link: str
    n: int = 500
    late: float = 0.0

    @property
    def coef(self):
        return np.array([0.4, -0.3] if self.link == "log" else [0.6, -0.4])

    def intercept(self, age):
        mean = MEAN_AT_0 + SLOPE * age
        return np.log(mean) if self.link == "log" else mean

    def draw(self, rng):
        X = covariates(rng, self.n)
        # A mean residual life of a t + b has the survival function (1 + a t / b)^(-1 - 1/a).
        factor, shift = (np.exp(X @ self.coef), 0) if self.link == "log" else (1, X @ self.coef)
        a, b = SLOPE * factor, MEAN_AT_0 * factor + shift
        lifetime = b / a * (rng.uniform(size=self.n) ** (-a / (a + 1)) - 1)
        entry = rng.uniform(0, 2, self.n) * (rng.uniform(size=self.n) < self.late)
        end, seen = entry + rng.exponential(15 / (1 + X[:, 0])), lifetime > entry
        time, event = np.minimum(lifetime, end), lifetime <= end
        return X[seen], make_target(time[seen], event[seen], entry=entry[seen])


def outcomes(model, intercept, coef):
    table = model.confidence_interval()
    truths = dict(zip(NAMES, coef, strict=True))
    return {
        "intercept": Interval(*table.iloc[0], intercept),
        **{NAMES[name]: Interval(*table.loc[name], truth) for name, truth in truths.items()},
        "region": Hit(model.hypothesis_test(truths).pvalue > 0.05),
    }


def whole_life(rng, design, ages):
    model = MeanResidualRegression(link=design.link, ages=ages, horizon=BEYOND_EVERY_LIFE)
    return outcomes(model.fit(*design.draw(rng)), design.intercept(0), design.coef)


def lognormal_mean(location, t0, horizon):
    """Return the mean of min(T - t0, horizon) beyond t0, where log T has a spread of 1."""

    def area(t):
        z = np.log(t) - location
        return np.exp(location + 0.5) * ndtr(z - 1) + t * ndtr(-z)

    whole = np.exp(location + 0.5) if np.isinf(horizon) else area(t0 + horizon)
    return (whole - area(t0)) / ndtr(location - np.log(t0))


def restricted(rng, link, n, closing=False, pairs=False):
    X, noise, cluster, t0 = covariates(rng, n), rng.normal(size=n), None, 0.5
    if pairs:
        cluster = np.arange(n) // 2
        X[:, 0], noise = X[cluster * 2, 0], (noise + rng.normal(size=n)[cluster]) / np.sqrt(2)
    lifetime, end = np.exp(1 + 0.5 * X[:, 0] + noise), rng.exponential(10 / (1 + X[:, 0]))
    end = np.minimum(end, 6 - 3 * X[:, 1]) if closing else end
    y = make_target(np.minimum(lifetime, end), lifetime <= end, cluster=cluster)
    model = MeanResidualRegression(t0=t0, link=link).fit(X, y)
    means = lognormal_mean(np.array([1.0, 1.5]), t0, model.horizon_)
    first, second = np.log(means) if link == "log" else means
    return outcomes(model, first, [second - first, 0.0])


NOTES = {
    "Restricted, n = 300": (
        "Few rows are followed to so long a horizon, and the Wald region takes their variance as "
        "known. Each coefficient's own interval covers, and so does the region where a closing "
        "date shortens the horizon. For joint tests in a small study, set a shorter one."
    )
}
CELLS = [
    Cell(name, replicate, table=f"{link.capitalize()} link", note=NOTES.get(name, ""))
    for link in ("log", "identity")
    for name, replicate in {
        "Hall-Wellner, n = 500": partial(whole_life, design=HallWellner(link), ages=None),
        "Hall-Wellner, ages 0, 1 and 2, n = 500": partial(
            whole_life, design=HallWellner(link), ages=[0, 1, 2]
        ),
        "Hall-Wellner, late entry, n = 500": partial(
            whole_life, design=HallWellner(link, late=0.6), ages=None
        ),
        "Restricted, n = 300": partial(restricted, link=link, n=300),
        "Restricted, a closing date, n = 300": partial(restricted, link=link, n=300, closing=True),
        "Restricted, 200 pairs": partial(restricted, link=link, n=400, pairs=True),
    }.items()
]
