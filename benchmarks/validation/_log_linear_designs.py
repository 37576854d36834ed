"""Simulated studies in which the log-linear model of a quantile is true."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
    follow_up: Callable | None = None
    """Draws the censoring times from X and a generator, in place of the options above."""
    late: float = 0.0
    """The share of the population that is due to enter after t0, at a time uniform up to 3."""

    def covariates(self, rng):
        n = self.n
        columns = [rng.random(n) < 0.5, rng.uniform(-(3**0.5), 3**0.5, n)]
        if len(self.coef) == 5:
            columns += [rng.normal(size=n), rng.exponential(size=n), rng.random(n) < 0.1]
        return np.column_stack(columns).astype(float)

    def draw(self, rng):
        if self.late:
            return self._draw_with_late_entry(rng)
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
        if self.follow_up:
            end = self.follow_up(X, rng)
        time, event = np.minimum(lifetime, end), cause * (lifetime <= end)
        if self.months:
            time = np.maximum(np.round(12 * time), 1) / 12
        if self.incidence < 1:
            y = make_target(time, event, censored=0, causes=[1, 2])
        else:
            y = make_target(time, event > 0)
        return Study(X, y, truth, np.r_[0.0, 0.5, 0.0, 1.0, 0.0][: len(self.coef)])

    def _draw_with_late_entry(self, rng):
        """Keep the first `n` who live to enter. Their follow-up starts then."""
        size = 3 * self.n
        population = replace(self, n=size, late=0.0, censoring=(1e9, 1e9)).draw(rng)
        entry = rng.uniform(0, 3, size) * (rng.random(size) < self.late)
        seen = np.flatnonzero(population.y["time"] > entry)[: self.n]
        y, entry = population.y[seen], entry[seen]
        end = entry + rng.uniform(*self.censoring, self.n)
        event = y["event"] * (y["time"] <= end)
        legend = {"censored": 0, "causes": [1, 2]} if self.incidence < 1 else {}
        y = make_target(np.minimum(y["time"], end), event, entry=entry, **legend)
        return replace(population, X=population.X[seen], y=y)


def competing(design):
    """Give a design a second cause."""
    if design.quantile == 0.75:
        return replace(design, incidence=0.9)
    return replace(design, incidence=0.8, quantile=min(design.quantile, 0.4))


def closing_date(X, rng):
    """x1 is the year of entry, so follow-up runs from 1.3 to 10.7."""
    return 6 - 2.7 * X[:, 1]


def dropout_and_closing_date(X, rng):
    return np.minimum(rng.exponential(np.where(X[:, 0], 6.0, 25.0)), closing_date(X, rng))


def proportional_dropout(X, rng):
    return rng.exponential(14 * np.exp(-0.8 * X[:, 0] + 0.4 * X[:, 1]))


def dropout_and_closing_months(X, rng):
    """Only the whole year of entry is known, so the closing date is blurred by a year."""
    closing = closing_date(X, rng) + rng.uniform(-0.5, 0.5, len(X))
    return np.minimum(rng.exponential(np.where(X[:, 0], 6.0, 25.0)), closing)


def dropout_and_common_closing(X, rng):
    """The date of entry is not among the covariates."""
    return np.minimum(rng.exponential(np.where(X[:, 0], 6.0, 25.0)), rng.uniform(3, 10, len(X)))


def crossing_dropout(X, rng):
    """One arm drops out early and the other late, and both most at the extremes of x1."""
    return 14 * np.exp(-0.3 * X[:, 1] ** 2) * rng.weibull(np.where(X[:, 0], 0.7, 1.8))


def slight_dependence(X, rng):
    return rng.exponential(8 * np.exp(-0.25 * X[:, 0]))


def dependent_designs(n):
    """The designs in which follow-up depends on the covariates, by name."""
    options = {
        "follow-up set by the year of entry": {"follow_up": closing_date},
        "the same, with later entrants living longer": {
            "follow_up": closing_date,
            "coef": (0.3, 0.2),
        },
        "dropout by arm and a closing date": {"follow_up": dropout_and_closing_date},
        "the same, with the year alone known": {"follow_up": dropout_and_closing_months},
        "the same, with the year unknown": {"follow_up": dropout_and_common_closing},
        "outcome not Cox": {"follow_up": proportional_dropout, "spread": 2.0},
        "censoring not Cox": {"follow_up": crossing_dropout},
        "weak dependence": {"follow_up": slight_dependence},
    }
    return {name: Design(n, **own) for name, own in options.items()}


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
