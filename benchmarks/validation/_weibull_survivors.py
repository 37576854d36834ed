"""Survivors of the Weibull lifetimes in Jeong (2014), equation 4.40, under several follow-ups."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad

from qrlearn import make_target

T0, RATE = 2.0, 0.09


@dataclass(frozen=True)
class Design:
    """Times are in years. `censoring` is the range of a uniform, counted from T0."""

    n: int = 200
    quantile: float = 0.5
    shape: float = 1.5
    censoring: tuple[float, float] = (0.0, 13.0)
    share: float = 1.0
    """The share of the events that have cause 1."""
    stretch: float = 1.0
    """A factor on the residual life."""
    months: bool = False
    late: float = 0.0
    """The share of the candidates who enter after T0, within four years."""

    def draw(self, rng):
        """Return a target with exactly `n` survivors at T0."""
        size = 3 * self.n
        life = self._rounded(self._residual(rng.exponential(size=size)))
        entry = rng.uniform(0, 4, size) * (rng.random(size) < self.late)
        seen = np.flatnonzero(entry < life)[: self.n]
        life, entry = life[seen], entry[seen]
        end = entry + self._rounded(rng.uniform(*self.censoring, self.n))
        event = (life <= end) * np.where(rng.random(self.n) < self.share, 1, 2)
        return make_target(T0 + np.minimum(life, end), event, entry=T0 + entry, **self._legend)

    @property
    def truth(self):
        """The quantile of the times as recorded, which for whole months is a whole month."""
        hazard = -np.log1p(-self.quantile / self.share)
        return float(T0 + self._rounded(self._residual(hazard)) - T0)

    def restricted_mean(self, horizon):
        def survival(time):
            return np.exp(RATE * (T0**self.shape - (T0 + time / self.stretch) ** self.shape))

        return quad(survival, 0, horizon)[0]

    @property
    def _legend(self):
        return {"censored": 0, "causes": [1] if self.share == 1 else [1, 2]}

    def _residual(self, hazard):
        return self.stretch * ((T0**self.shape + hazard / RATE) ** (1 / self.shape) - T0)

    def _rounded(self, times):
        return np.ceil(12 * times) / 12 if self.months else times
