"""The parametric families written out plainly, to simulate from and to check against."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import log_ndtr

from qrlearn import make_target

# Cumulative hazards of (time, scale, *shapes). The scale is exp(intercept) under "aft".
CUMULATIVE = {
    "exponential": lambda t, s: t / s,
    "weibull": lambda t, s, kappa: (t / s) ** kappa,
    "gompertz": lambda t, s, rho: np.expm1(rho * t) / (rho * s),
    "gompertz3": lambda t, s, rho, eta: np.expm1(eta * np.expm1(rho * t)) / (rho * eta * s),
    "loglogistic": lambda t, s, kappa: np.log1p((t / s) ** kappa),
    "lognormal": lambda t, s, sigma: -log_ndtr(-np.log(t / s) / sigma),
    "pareto": lambda t, s, kappa: kappa * np.log1p(t / (kappa * s)),
    "exponential_power": lambda t, s, kappa: np.expm1((t / s) ** kappa),
    "linear_hazard": lambda t, s, kappa: t / s + kappa * t**2 / 2,
}
TRUTH = {
    "exponential": (4.0,),
    "weibull": (4.0, 1.6),
    "gompertz": (8.0, 0.3),
    "gompertz3": (6.0, 0.9, -0.05),
    "loglogistic": (3.0, 2.2),
    "lognormal": (3.0, 0.7),
    "pareto": (2.0, 1.5),
    "exponential_power": (6.0, 0.8),
    "linear_hazard": (8.0, 0.1),
}


def cumulative(distribution, effect, baseline, predictor):
    """Return H(t) for rows whose linear predictor is 0 at the baseline."""
    H = CUMULATIVE[distribution]
    if effect == "aft":
        return lambda t: H(t * np.exp(-predictor), *baseline)
    return lambda t: H(t, *baseline) * np.exp(predictor)


def invert(H, level):
    """Solve H(t) = level by bisection on log t; inf where H stays below."""
    low, high = np.full(np.shape(level), -60.0), np.full(np.shape(level), 60.0)
    with np.errstate(all="ignore"):
        for _ in range(55):
            middle = (low + high) / 2
            below = H(np.exp(middle)) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.where(high < 60, np.exp(high), np.inf)


def simulate(distribution, effect, n, rng, coef=(0.4, -0.3), baseline=None, follow_up=12.0):
    """Draw a uniformly censored study with centred covariates."""
    X = rng.normal(size=(n, len(coef)))
    X -= X.mean(axis=0)
    H = cumulative(distribution, effect, baseline or TRUTH[distribution], X @ np.array(coef))
    life, censor = invert(H, rng.exponential(size=n)), rng.uniform(0, follow_up, n)
    return X, make_target(np.minimum(life, censor), life <= censor)


def intercept_of(distribution, effect, baseline):
    """Return the intercept that the manual promises for a baseline."""
    if effect == "aft":
        return np.log(baseline[0])
    return -np.log(baseline[0]) * _power(distribution, baseline[1:])


def baseline_of(distribution, effect, intercept, shapes):
    """Invert `intercept_of`."""
    log_scale = intercept if effect == "aft" else -intercept / _power(distribution, shapes)
    return (np.exp(log_scale), *shapes)


def _power(distribution, shapes):
    if distribution == "lognormal":
        return 1 / shapes[0]
    return shapes[0] if distribution in ("weibull", "loglogistic", "exponential_power") else 1.0


def residual_life(H, t0, quantile):
    return invert(H, H(t0) - np.log1p(-quantile)) - t0


def slope(function, time):
    return (function(time * (1 + 1e-5)) - function(time * (1 - 1e-5))) / (2e-5 * time)


@dataclass(frozen=True)
class Causes:
    """Competing causes, with one baseline and one row of coefficients each."""

    parameterization: str = "direct"
    distribution: str = "gompertz"
    baselines: tuple = ((8.0, -0.25), (12.0, -0.2))
    coef: tuple = ((0.4, -0.15), (-0.3, 0.1))
    alpha: float = 0.0

    def hazards(self, X):
        """Return each cause's cumulative hazard, of either kind, after the link."""

        def linked(H):
            return (lambda t: np.log1p(self.alpha * H(t)) / self.alpha) if self.alpha else H

        return [
            linked(cumulative(self.distribution, "ph", baseline, X @ np.array(coef)))
            for baseline, coef in zip(self.baselines, self.coef, strict=True)
        ]

    def survival(self, X, time):
        spent = np.array([H(time) for H in self.hazards(X)])
        if self.parameterization == "direct":
            return 1 + np.expm1(-spent).sum(axis=0)
        return np.exp(-spent.sum(axis=0))

    def density(self, X, time):
        """Return the density of each cause, one a row."""
        rates = np.array([slope(H, time) for H in self.hazards(X)])
        if self.parameterization == "direct":
            return rates * np.exp([-H(time) for H in self.hazards(X)])
        return rates * self.survival(X, time)

    def incidence(self, row, t0, ahead):
        """Return a survivor's chance of the first cause, by adaptive quadrature."""
        area = quad(lambda t: self.density(row, t)[0], t0, t0 + ahead, epsabs=1e-11, limit=200)[0]
        return area / (self.survival(row, t0) if t0 else 1.0)

    def residual_life(self, row, t0, quantile):
        return brentq(lambda ahead: self.incidence(row, t0, ahead) - quantile, 1e-9, 40.0)

    def draw(self, n, rng, censoring=(0.0, 16.0), late=0.0):
        """Return covariates and a target. Entry is uniform up to `late`, among 3n candidates."""
        size = 3 * n if late else n
        X = np.column_stack([rng.random(size) < 0.5, rng.uniform(-1.7, 1.7, size)])
        X = X[:, : len(self.coef[0])]
        life = invert(lambda t: -self.survival(X, t), -rng.random(size))
        entry = rng.uniform(0, late, size)
        seen = np.flatnonzero(entry < life)[:n]
        X, life, entry = X[seen], life[seen], entry[seen]
        end = entry + rng.uniform(*censoring, len(X))
        shares = self.density(X, np.minimum(life, end)).cumsum(axis=0)
        cause = 1 + (rng.random(len(X)) * shares[-1] > shares).sum(axis=0)
        y = make_target(
            np.minimum(life, end),
            cause * (life <= end),
            entry=entry if late else None,
            censored=0,
            causes=list(range(1, len(shares) + 1)),
        )
        return (X if X.size else None), y
