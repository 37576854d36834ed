"""The map from a model's cumulative hazard to the one that held-out subjects bear out.

Under a true model, the hazard that a subject has accumulated when it fails is a unit exponential
(the Cox-Snell residual). So cut that scale into cells, and divide each cell's events by its
exposure: the ratio is 1 for a true model, and otherwise the slope of the map. Subjects are weighted
by their chance of being uncensored, since under a wrong model those who are lost would have failed
at another rate than those who stay.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qrlearn._utils import Array, divide

_LEAST_AT_RISK = 10  # subjects: the last edge leaves so many, or half of all if that is fewer
_MOST_CELLS = 50
_CELL_SHARE = 2 / 3  # of the root of the number of events: the outermost cells then have about 5
_TAIL_SHARE = 0.25  # of the cells, whose slope goes on beyond the last
_NARROWEST = 1e-9  # the width given to a jump of 0, so that one formula serves every event
_PRIOR_EVENTS = 0.5  # in each cell, at the overall ratio: keeps an empty cell's slope above 0
MOST_HAZARD = 700.0  # as good as infinite


@dataclass(frozen=True)
class Residuals:
    """Each subject's predicted cumulative hazard on entry, just before its exit, and at its exit.

    Where the curve jumps at an event, the event lies somewhere within the jump.
    """

    entry: Array
    before: Array
    exit: Array
    failed: Array
    counts: Array

    def edges(self) -> Array:
        """Return the cells' edges from 0 on, closest at both ends, where a range's ends lie."""
        wanted = min(_LEAST_AT_RISK, self.counts.sum() / 2)
        last = _reached(self.exit, self.counts, self.counts.sum() - wanted) + 2 * _NARROWEST
        inner = self.failed & (self.exit < last)
        n_events = self.counts @ inner
        n_cells = int(np.clip(_CELL_SHARE * np.sqrt(n_events), 1, _MOST_CELLS))
        shares = np.sin(np.pi / 2 * np.arange(1, n_cells) / n_cells) ** 2
        middles = (self.before + self.exit)[inner] / 2
        cuts = _reached(middles, self.counts[inner], shares * n_events) + 2 * _NARROWEST
        edges = np.r_[0.0, cuts, last]
        return edges[np.r_[True, np.diff(edges) > _NARROWEST]]

    def take(self, rows: Array) -> "Residuals":
        """Return some of the subjects."""
        return Residuals(*(column[rows] for column in vars(self).values()))

    def totals(self, edges: Array, weight: Array) -> Array:
        """Add up each cell's events, exposure and squared events. `weight` has a line for each."""
        width = np.maximum(self.exit - self.before, _NARROWEST)
        outlasting, within = np.exp(-width), np.expm1(-width)

        def up_to(edge: float) -> tuple[Array, Array]:
            """Return each subject's chance of having failed before an edge, and its exposure."""
            into = np.clip(edge - self.before, 0.0, width)
            lost = np.expm1(-into)
            lived = np.minimum(edge, self.before) + (lost + into * outlasting) / within
            reached = np.minimum(np.where(self.failed, lived, self.exit), edge)
            return self.failed * lost / within, reached - np.minimum(self.entry, edge)

        totals = []
        for (before, after), own in zip(pairwise(map(up_to, edges)), weight, strict=True):
            events, exposure = after[0] - before[0], after[1] - before[1]
            totals.append([own @ events, own @ exposure, (own**2 / self.counts) @ events])
        return np.reshape(totals, (-1, 3)).T


def _reached(values: Array, counts: Array, total: Array | float) -> Array:
    order = np.argsort(values)
    return values[order][counts[order].cumsum().searchsorted(total * (1 - 1e-12))]


@dataclass(frozen=True)
class Recalibration:
    """A rising map of cumulative hazards: linear between the edges, and of `slope` beyond."""

    edges: Array
    observed: Array
    """What the held-out subjects show at the edges."""
    mapped: Array
    slope: float

    @classmethod
    def of(cls, edges: Array, totals: Array) -> "Recalibration":
        """Estimate the map from `Residuals.totals`.

        It is shrunk towards no change by James and Stein's factor, so that a model which is
        already right gains little noise.
        """
        events, exposure, squares = totals
        overall = (events.sum() + _PRIOR_EVENTS) / (exposure.sum() + _PRIOR_EVENTS)
        prior = _PRIOR_EVENTS * np.maximum(1 - events, 0.0)
        rises = np.diff(edges) * divide(events + prior, exposure + prior / overall)
        rises = np.where(rises > 0, rises, np.diff(edges) * overall)
        observed = rises.cumsum()
        variance = (rises**2 * (squares + prior) / (events + prior) ** 2).cumsum() / observed**2
        log_ratio = np.log(observed / edges[1:])
        evidence = np.mean(log_ratio**2 / variance)
        mapped = np.r_[0.0, edges[1:] * np.exp(log_ratio * (1 - 1 / max(evidence, 1.0)))]
        first = int((1 - _TAIL_SHARE) * len(rises))
        slope = (mapped[-1] - mapped[first]) / (edges[-1] - edges[first])
        return cls(edges, np.r_[0.0, observed], mapped, float(slope))

    def forward(self, hazard: Array) -> Array:
        """Correct the model's hazards."""
        beyond = np.maximum(hazard - self.edges[-1], 0.0)
        return np.interp(hazard, self.edges, self.mapped) + self.slope * beyond

    def inverse(self, hazard: Array) -> Array:
        """Return the model's hazards that are corrected to these."""
        beyond = np.maximum(hazard - self.mapped[-1], 0.0)
        return np.interp(hazard, self.mapped, self.edges) + beyond / self.slope
