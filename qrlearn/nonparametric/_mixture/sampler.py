"""Hamiltonian Monte Carlo for the mixture's posterior, and the check that its chains agree."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from qrlearn._utils import Array
from qrlearn.nonparametric._mixture.posterior import N_COMPONENTS, Posterior

_N_LEAPS = 32
_FIRST_STEP = 0.03
_ACCEPTANCE = 0.7  # what the warm-up tunes the step to
# How fast locations, shapes and sticks move: about the ratios of their posterior spreads.
_SPEED = np.array([[1.0], [3.0], [5.0]])
_SHORTEST = 0.25  # of the step. Each trajectory draws its own, so that a narrow part traps no chain
_N_REDRAWS = 4


def run_chain(posterior: Posterior, n_draws: int, seed: int, number: int) -> Array:
    """Return `n_draws` points, after a warm-up half as long."""
    rng, n_warm_up = np.random.default_rng([seed, number]), n_draws // 2
    chain, step, draws = _Chain(posterior, rng), _FIRST_STEP, []
    with np.errstate(all="ignore"):  # a trajectory that leaves the range of floats is rejected
        for iteration in range(n_warm_up + n_draws):
            chance = chain.leap(step * _SHORTEST ** rng.random() * _SPEED)
            for component in rng.integers(N_COMPONENTS, size=_N_REDRAWS):
                chain.redraw(component)
            if iteration < n_warm_up:
                step *= np.exp((chance - _ACCEPTANCE) / np.sqrt(1 + iteration / 4))
            else:
                draws.append(chain.point)
    return np.array(draws)


class _Chain:
    """A point with its log density and gradient, and two moves that keep the posterior."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self.posterior, self.rng, self.point = posterior, rng, posterior.start(rng)
        self.value, self.gradient = posterior(self.point)

    def leap(self, step: Array) -> float:
        """Follow a leapfrog trajectory, and return the chance that its end was accepted."""
        first = self.rng.normal(size=self.point.shape)
        point, momentum = self.point, first + step / 2 * self.gradient
        for _ in range(_N_LEAPS - 1):
            point = point + step * momentum
            momentum += step * self.posterior.gradient(point)
        point = point + step * momentum
        value, gradient = self.posterior(point)
        momentum += step * gradient
        momentum -= step / 2 * gradient
        return self._propose(point, value, gradient, (first**2 - momentum**2).sum() / 2)

    def redraw(self, component: int) -> None:
        """Propose a part afresh from the prior. One that the data hardly see then moves at once."""
        point = self.point.copy()
        point[:2, component] = self.rng.normal(size=2)
        self._propose(point, *self.posterior(point), (point**2 - self.point**2).sum() / 2)

    def _propose(self, point: Array, value: float, gradient: Array, correction: float) -> float:
        gain = value - self.value + correction
        chance = float(np.exp(min(gain, 0.0))) if np.isfinite(gain) else 0.0
        if self.rng.random() < chance:
            self.point, self.value, self.gradient = point, value, gradient
        return chance


def split_rhat(draws: Array) -> float:
    """Return the split R-hat of the normal scores of draws, which have a row for each chain."""
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    scores = ndtri((rankdata(halves).reshape(halves.shape) - 0.5) / halves.size)
    if not np.ptp(scores, axis=1).any():
        return np.inf
    between, within = scores.mean(axis=1).var(ddof=1), scores.var(axis=1, ddof=1).mean()
    return float(np.sqrt((half - 1) / half + between / within))
