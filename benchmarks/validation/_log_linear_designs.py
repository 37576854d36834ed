"""Simulated studies in which the log-linear model of a quantile is true."""

from dataclasses import dataclass

import numpy as np

from qrlearn import make_target


@dataclass(frozen=True)
class Study:
    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    """The intercept and the coefficients."""
    row: np.ndarray
    """The covariates at which a prediction is checked."""


@dataclass(frozen=True)
class Design:
    """Weibull residual lives of `n` survivors, whose quantile is exp(truth @ [1, x]).

    x0 is 0 or 1, and x1 is uniform with variance 1. The baseline median is 3.
    """

    n: int
    quantile: float = 0.5
    coef: tuple = (0.5, -0.3)
    censoring: tuple = (0.0, 16.0)
    """The ends of a uniform distribution."""
    dependence: float = 0.0
    """If not 0, censoring is exponential, with this log hazard ratio for x0."""
    spread: float = 1.0
    """How many times wider the log lifetimes are where x0 is 1."""
    months: bool = False
    incidence: float = 1.0
    """The share that fails of cause 1; the others fail of cause 2."""

    def covariates(self, rng):
        n = self.n
        columns = [rng.random(n) < 0.5, rng.uniform(-(3**0.5), 3**0.5, n)]
        if len(self.coef) == 5:
            columns += [rng.normal(size=n), rng.exponential(size=n), rng.random(n) < 0.1]
        return np.column_stack(columns).astype(float)

    def draw(self, rng):
        X, n = self.covariates(rng), self.n
        drop = -np.log1p(-self.quantile / self.incidence)
        truth = np.r_[np.log(3) + np.log(drop / np.log(2)) / 1.5, self.coef]
        noise = np.log(rng.exponential(size=n) / drop) / 1.5 * self.spread ** X[:, 0]
        lifetime = np.exp(truth[0] + X @ truth[1:] + noise)
        cause = 1 + (rng.random(n) > self.incidence)
        lifetime = np.where(cause == 1, lifetime, rng.exponential(4.0, n))
        end = rng.uniform(*self.censoring, n)
        if self.dependence:
            end = rng.exponential(25 * np.exp(-self.dependence * X[:, 0]))
        time, event = np.minimum(lifetime, end), cause * (lifetime <= end)
        if self.months:
            time = np.maximum(np.round(12 * time), 1) / 12
        if self.incidence < 1:
            y = make_target(time, event, censored=0, causes=[1, 2])
        else:
            y = make_target(time, event > 0)
        return Study(X, y, truth, np.r_[0.0, 0.5, 0.0, 1.0, 0.0][: len(self.coef)])


def real_designs(n, **shared):
    """The designs that real studies have, by name."""
    options = {
        "ordinary": {},
        "censored in a short window": {"censoring": (6.0, 7.0), "coef": (0.3, -0.15)},
        "a quarter beyond follow-up": {"censoring": (5.0, 6.5), "coef": (0.5, -0.6)},
        "whole months": {"months": True},
        "unequal spread": {"spread": 2.0},
        "five covariates": {"coef": (0.5, -0.3, 0.2, -0.2, -0.4)},
        "dependent censoring": {"dependence": 1.4},
        "quantile 0.1": {"quantile": 0.1},
        "quantile 0.75": {"quantile": 0.75, "censoring": (0.0, 24.0)},
    }
    return {name: Design(n, **{**shared, **own}) for name, own in options.items()}
