"""The Dirichlet mixture: how often its credible intervals cover.

A credible interval promises no coverage, so these figures have no target. Each fit has two chains
of 200 draws where the default is four of 500. There are 300 subjects, censored uniformly up to the
end of follow-up.

| design | lifetimes |
|---|---|
| Weibull | Shape 1.5 and scale 5; the median is 3.9. |
| Lognormal | Median 4, with a log spread of 1 |
| Two modes | 40% are Weibull with shape 3 and scale 1, and the rest with shape 6 and scale 8. |

Each column names a quantile and a `t0`, and says whether the true time lies within follow-up or
beyond it. Where follow-up of the two modes ends at 4, it sees almost nothing of the second.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from benchmarks.validation import Cell, Interval, Target
from qrlearn import DirichletMixtureQRL, make_target


@dataclass(frozen=True)
class Lifetimes:
    """A mixture of scipy's distributions."""

    shares: tuple
    parts: tuple

    def survival(self, time):
        return np.dot(self.shares, [part.sf(time) for part in self.parts])

    def residual_life(self, t0, quantile):
        left = (1 - quantile) * self.survival(t0)
        return brentq(lambda time: self.survival(t0 + time) - left, 0, 1000)

    def draw(self, rng, n, follow_up, late=0.0):
        each = np.array([part.rvs(n, random_state=rng) for part in self.parts])
        lifetime = each[rng.choice(len(each), n, p=self.shares), np.arange(n)]
        entry = rng.uniform(0, 5, n) * (rng.uniform(size=n) < late)
        end, seen = entry + rng.uniform(0, follow_up, n), lifetime > entry
        time, event = np.minimum(lifetime, end), lifetime <= end
        return make_target(time[seen], event[seen], entry=entry[seen])


WEIBULL = Lifetimes((1.0,), (stats.weibull_min(1.5, scale=5),))
LOGNORMAL = Lifetimes((1.0,), (stats.lognorm(1, scale=4),))
TWO_MODES = Lifetimes((0.4, 0.6), (stats.weibull_min(3), stats.weibull_min(6, scale=8)))


QUESTIONS = [(0.25, 0.0), (0.25, 1.0), (0.75, 0.0), (0.5, 4.0)]


def replicate(rng, lifetimes, follow_up, truths):
    y = lifetimes.draw(rng, 300, follow_up)
    model = DirichletMixtureQRL(n_draws=200, n_chains=2, random_state=rng).fit(None, y)
    return {
        name: Interval(*model.predict_confidence_interval(None, t0=t0, quantile=quantile)[0], truth)
        for name, (quantile, t0, truth) in truths.items()
    }


def cell(name, lifetimes, follow_up):
    truths = {}
    for quantile, t0 in QUESTIONS:
        truth = lifetimes.residual_life(t0, quantile)
        where = "within" if t0 + truth < follow_up else "beyond"
        truths[f"{quantile:g} at {t0:g}, {where}"] = quantile, t0, truth
    return Cell(
        f"{name}, followed up to {follow_up}",
        partial(replicate, lifetimes=lifetimes, follow_up=follow_up, truths=truths),
        targets=dict.fromkeys(truths, Target(judged=False)),
    )


CELLS = [
    cell("Weibull", WEIBULL, 4),
    cell("Lognormal", LOGNORMAL, 4),
    cell("Two modes", TWO_MODES, 4),
    cell("Two modes", TWO_MODES, 15),
]
