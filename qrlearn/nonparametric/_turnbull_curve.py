"""Turnbull's estimate, and the distribution of residual life that it gives at some t0."""

from dataclasses import dataclass

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._survival.curve import TOUCH, Curve
from qrlearn._utils import Array
from qrlearn.nonparametric._interval_information import running
from qrlearn.nonparametric._interval_likelihood import IntervalLikelihood

_PIECES = 2.0  # times the cube root of the rows, which is how a histogram's bins should grow


@dataclass(frozen=True)
class Turnbull:
    """The nonparametric maximum likelihood estimate: a cumulative hazard within each cell."""

    sample: Sample
    likelihood: IntervalLikelihood
    hazard: Array

    @classmethod
    def of(cls, sample: Sample) -> "Turnbull":
        """Fit it."""
        likelihood = IntervalLikelihood.of(sample)
        return cls(sample, likelihood, likelihood.fit())

    def log_likelihoods(self, rows: Sample) -> Array:
        """Return the log-likelihood of other rows, under a smoothed estimate.

        The estimate itself has no density, and gives most times no chance at all. So its cumulative
        hazard is joined by straight lines, through the middles of some of its flat stretches.
        """
        cells, sample = self.likelihood, self.sample
        atoms = np.flatnonzero(self.hazard > 0)
        finite = np.isfinite(self.hazard[atoms])
        middles = (cells.upper[atoms] + np.append(cells.lower[atoms[1:]], cells.lower[-1])) / 2
        knots, heights = np.r_[0.0, middles[finite]], running(self.hazard[atoms[finite]])
        if len(knots) == 1:  # all that is left is a crude rate, with half an event if there is none
            knots = np.r_[0.0, sample.weight @ (sample.time - sample.entry)]
            heights = np.r_[0.0, max(sample.weight @ sample.event, 0.5)]
        most = 1 + int(np.ceil(_PIECES * np.cbrt(sample.weight.sum())))
        kept = np.unique(np.rint(np.linspace(0, len(knots) - 1, min(most, len(knots)))).astype(int))
        knots, heights = knots[kept], heights[kept]
        rates = np.diff(heights) / np.diff(knots)

        def cumulative(times: Array) -> Array:
            return np.interp(times, knots, heights) + rates[-1] * np.maximum(times - knots[-1], 0)

        lower = rows.time if rows.lower is None else rows.lower
        rate = rates[np.clip(np.searchsorted(knots, rows.time) - 1, 0, len(rates) - 1)]
        within = -np.expm1(cumulative(lower) - cumulative(rows.time))
        chance = np.where(rows.event == 0, 1.0, np.where(lower < rows.time, within, rate))
        return np.log(chance) - cumulative(lower) + cumulative(rows.entry)


class TurnbullCurve(Curve):
    """The curve beyond `t0`, with each cell's mass at its upper end.

    `cells` has an edge at `t0`, `first` is the cell that starts there, and `atoms` are those behind
    `times`.
    """

    def __init__(self, fit: Turnbull, t0: float) -> None:
        self.t0, self.sample, self.survivors = t0, fit.sample, fit.sample.survivors(t0)
        self.cells, self.hazard = fit.likelihood.cut(t0, fit.hazard)
        self.first = int(np.searchsorted(self.cells.upper, t0, "right"))
        self.fit = fit
        atoms = self.first + np.flatnonzero(self.hazard[self.first :])
        self.atoms = atoms[running(np.isinf(self.hazard[atoms]))[:-1] == 0]
        cumulative = np.cumsum(self.hazard[self.atoms])
        # A cell with mass may end just before an exact time, which then takes both steps.
        distinct = np.diff(self.cells.upper[self.atoms], append=np.inf) > 0
        self.atoms, self.cdf = self.atoms[distinct], -np.expm1(-cumulative[distinct])
        self.times = self.cells.upper[self.atoms] - t0

    def bounds(self, quantile: float) -> tuple[float, float]:
        """Return the least and the most that the quantile is, wherever a cell's mass lies in it."""
        needed, hazard = -np.log1p(-quantile * (1 - TOUCH)), self.hazard[self.first :].copy()
        early = int(np.searchsorted(np.cumsum(hazard), needed))
        if self.cells is not self.fit.likelihood:  # the mass around t0 may all lie before it
            hazard[0] = 0.0
        late = int(np.searchsorted(np.cumsum(hazard), needed))
        early, late = (min(self.first + cell, len(self.hazard) - 1) for cell in (early, late))
        return float(self.cells.lower[early] - self.t0), float(self.cells.upper[late] - self.t0)

    def up_to(self, cell: int) -> Array:
        """Return a mask of the cells from t0 up to this one, which is left out."""
        number = np.arange(len(self.hazard))
        return (self.first <= number) & (number < cell)

    def influence(self, step: int) -> Array:
        gradient = (1 - self.cdf[step]) * self.up_to(self.atoms[step] + 1)
        return self.cells.influence(self.hazard, gradient)[0]

    def reweighted(self, weight: Array) -> "TurnbullCurve":
        return TurnbullCurve(Turnbull.of(self.sample.replace(weight=weight)), self.t0)
