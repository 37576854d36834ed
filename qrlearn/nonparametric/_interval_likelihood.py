"""Turnbull's likelihood of interval-censored rows, and its maximum.

The bounds and entries cut time into cells; an exact time is a cell of its own. With λ the
cumulative hazard within each cell, a row adds log(1 - exp(-Σλ)) over the cells of its interval,
less Σλ over those that it is known to have outlived. That is concave, also with late entry.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from qrlearn._data.sample import Sample
from qrlearn._survival.risk import distinct_values
from qrlearn._utils import Array
from qrlearn._warnings import warn
from qrlearn.nonparametric._interval_information import Information, cell_sums, run_sums, running

_TOLERANCE = 1e-13  # of the events' weight: the gain in log-likelihood that is left at the end
_RIDGE = 1e-9  # of that weight: lets a step be found where the likelihood is straight
_ROUNDING = 1e-13  # relative: of a sum over many rows
_MOST_STEPS = 200  # a few dozen suffice, except along a constraint that curves
_HARMLESS = 1e-4  # a gain left after those that changes no test
_MOST_BACKTRACKS = 40
_ARMIJO = 0.1  # of the promised gain; the usual 1e-4 would let a step empty a cell all but fully
_CERTAIN = 700.0  # with this much hazard an interval holds the event for sure; more would overflow


class Constraint(Protocol):
    """One smooth equation in the hazards of some cells."""

    def normal(self, hazard: Array) -> Array:
        """Return its gradient, or any multiple."""

    def bent(self, information: Information, hazard: Array, multiplier: float) -> Information:
        """Add this multiple of its Hessian, if that adds to the information."""

    def restore(self, hazard: Array) -> Array:
        """Return nearby hazards that meet it; NaN if there are none."""


@dataclass(frozen=True)
class IntervalLikelihood:
    """The cells (`lower`, `upper`], the last of them without end, and the rows on them.

    A row outlives the cells from `entered` up to `start`, and has its event in those from `start`
    up to `stop`, which are none if it is censored.
    """

    lower: Array
    upper: Array
    entered: Array
    start: Array
    stop: Array
    weight: Array

    @classmethod
    def of(cls, sample: Sample) -> "IntervalLikelihood":
        """Cut time wherever the likelihood can tell the two sides apart."""
        lower = sample.time if sample.lower is None else sample.lower
        columns = np.concatenate([sample.entry, lower, sample.time, [0.0]])
        times, rank = distinct_values(columns)
        # An odd place is a time, and the even one before it is just before that time.
        entered, start, stop = places = (2 * rank[:-1] + 1).reshape(3, -1)
        failed = sample.event > 0
        start -= failed & (start == stop)
        size, weight = 2 * len(times), sample.weight
        change = np.bincount(entered, weight, size) - np.bincount(start, weight, size)
        cuts = np.abs(change) > _ROUNDING * weight.max()  # not where one row hands over to another
        cuts[start[failed]] = cuts[stop[failed]] = cuts[1] = cuts[-1] = True
        edges = times[np.flatnonzero(cuts) // 2]
        entered, start, stop = (np.cumsum(cuts) - 1)[places]
        return cls(edges, np.append(edges[1:], np.inf), entered, start, stop, weight)

    def cut(self, time: float, hazard: Array) -> tuple["IntervalLikelihood", Array]:
        """Return the likelihood with a cell's edge at this time, and the hazards on its cells."""
        cell = int(np.searchsorted(self.upper, time, "right"))
        if self.lower[cell] == time:
            return self, hazard
        entered, start, stop = (at + (at > cell) for at in (self.entered, self.start, self.stop))
        lower, upper = np.insert(self.lower, cell + 1, time), np.insert(self.upper, cell, time)
        cells = IntervalLikelihood(lower, upper, entered, start, stop, self.weight)
        return cells, np.insert(hazard, cell, 0.0)

    def events(self, finite: Array | bool = False) -> "Events":
        """Return the likelihood's terms.

        A cell that nobody outlives takes any hazard at no cost, so an event that may lie in it is
        certain and adds nothing, unless the hazard there is to stay `finite`.
        """
        size = len(self.upper)
        outlived = cell_sums(self.entered, self.start, np.ones(len(self.start)), size) > 0
        exposure = np.maximum(cell_sums(self.entered, self.start, self.weight, size), 0) * outlived
        usable = outlived | finite
        rows = (self.start < self.stop) & (run_sums(self.start, self.stop, ~usable) == 0)
        runs, index = np.unique(self.start[rows] * size + self.stop[rows], return_inverse=True)
        weight = np.bincount(index, self.weight[rows]).astype(float)
        return Events(*np.divmod(runs, size), weight, exposure, usable)

    def fit(self) -> Array:
        """Return the hazards at the maximum; inf in a cell where the curve falls to 0."""
        events = self.events()
        hazard = events.maximize(events.first_guess())[0]
        place = running(~events.usable)
        start, stop = place[self.start], place[self.stop]
        certain = _piercing(start[start < stop], stop[start < stop])
        hazard[np.flatnonzero(~events.usable)[certain]] = np.inf
        return hazard

    def influence(self, hazard: Array, gradient: Array) -> tuple[Array, float]:
        """Return the rows' influence on a function of the hazards, and its variance.

        Both take as given which cells have mass.
        """
        hazard, events = np.where(np.isfinite(hazard), hazard, 0.0), self.events()
        support, moves = hazard > 0, np.zeros(len(hazard))
        if support.any():
            moves[support] = events.derivatives(hazard)[1].within(support).solve(gradient[support])
        rows = (self.start < self.stop) & (run_sums(self.start, self.stop, ~events.usable) == 0)
        start, stop = self.start[rows], self.stop[rows]
        influence = -run_sums(self.entered, self.start, moves)
        influence[rows] += run_sums(start, stop, moves) * _odds(run_sums(start, stop, hazard))
        return influence, float(gradient @ moves)


@dataclass(frozen=True)
class Events:
    """The distinct runs of cells that hold events, and the weight that outlives each cell."""

    start: Array
    stop: Array
    weight: Array
    exposure: Array
    usable: Array
    """The cells whose hazard is a variable."""

    def first_guess(self) -> Array:
        """Share each event among a few cells that between them lie in every run."""
        chosen = np.zeros(len(self.exposure), dtype=bool)
        chosen[_piercing(self.start, self.stop)] = True
        shares = self.weight / run_sums(self.start, self.stop, chosen)
        failing = cell_sums(self.start, self.stop, shares, len(chosen))
        return np.log1p(np.divide(failing, self.exposure, np.zeros(len(chosen)), where=chosen))

    def value(self, hazard: Array) -> float:
        """Return the log-likelihood."""
        with np.errstate(all="ignore"):
            chances = -np.expm1(-run_sums(self.start, self.stop, hazard))
            return float(self.weight @ np.log(chances) - self.exposure @ hazard)

    def derivatives(self, hazard: Array) -> tuple[Array, Information]:
        """Return the gradient and the information."""
        odds, size = _odds(run_sums(self.start, self.stop, hazard)), len(hazard)
        pull, ridge = self.weight * odds, _RIDGE * max(self.weight.sum(), 1.0)
        gradient = cell_sums(self.start, self.stop, pull, size) - self.exposure
        return gradient, Information(self.start, self.stop, pull * (1 + odds), size, ridge)

    def maximize(self, hazard: Array, constraint: Constraint | None = None) -> tuple[Array, float]:
        """Return the best hazards and their log-likelihood, by Newton's method on an active set.

        Each step is free in the cells that have mass, and in the most promising cell between each
        two. So it ends only where no cell could gain: at the Karush-Kuhn-Tucker conditions.
        """
        restore = np.asarray if constraint is None else constraint.restore
        hazard = restore(hazard)
        value, tolerance = self.value(hazard), _TOLERANCE * max(self.weight.sum(), 1.0)
        for _ in range(_MOST_STEPS):
            gradient, information = self.derivatives(hazard)
            normal = None
            if constraint is not None:
                normal = constraint.normal(hazard)
                multiplier = (hazard @ gradient) / (hazard @ normal)
                gradient = gradient - multiplier * normal
                information = constraint.bent(information, hazard, multiplier)
            active = _promising(hazard > 0, np.where(self.usable, gradient, 0.0))
            model = _Quadratic(
                hazard[active],
                gradient[active],
                information.within(active),
                None if normal is None else normal[active],
            )
            step = np.zeros(len(hazard))
            step[active] = model.step(tolerance)
            gain, length = gradient @ step, 1.0
            for _ in range(_MOST_BACKTRACKS):
                trial = restore(np.maximum(hazard + length * step, 0.0))
                found = self.value(trial)
                if found >= value + _ARMIJO * length * gain - _ROUNDING * abs(value):
                    hazard, value = trial, found
                    break
                length /= 2
            if gain <= tolerance:
                break
        if gain > max(_HARMLESS, tolerance):
            warn(
                "The search for Turnbull's estimate did not converge, so results may be inexact. "
                "Look for weights that differ by many orders of magnitude.",
                ConvergenceWarning,
            )
        return hazard, value


@dataclass(frozen=True)
class _Quadratic:
    """Newton's model of the gain, for steps that keep the hazards at or above 0."""

    hazard: Array
    gradient: Array
    information: Information
    normal: Array | None

    def step(self, tolerance: float) -> Array:
        """Empty all the cells that would go negative; if that gains nothing, one at a time."""
        free = np.ones(len(self.hazard), dtype=bool)
        step = whole = self._best(free)
        while (negative := self.hazard + step < 0).any():
            unborn = negative & (self.hazard == 0)
            free &= ~(unborn if unborn.any() else negative)
            step = self._best(free)
        if free.all() or step @ (self.gradient - self.information.times(step) / 2) > tolerance:
            return step
        free[:], step, reached = True, whole, self.hazard
        while (negative := self.hazard + step < 0).any():
            change = self.hazard + step - reached
            room = np.where(negative, reached, np.inf) / np.where(negative, -change, 1.0)
            reached = np.maximum(reached + room.min() * change, 0.0)
            free &= room > room.min()
            step = self._best(free)
        return step

    def _best(self, free: Array) -> Array:
        """Return the best step that empties the cells that are not free."""
        step = np.where(free, 0.0, -self.hazard)
        if not free.any():
            return step
        within = self.information.within(free)
        step[free] = within.solve((self.gradient - self.information.times(step))[free])
        if self.normal is not None and self.normal[free].any():
            across = within.solve(self.normal[free])
            step[free] -= across * (self.normal @ step) / (self.normal[free] @ across)
        return step


def _odds(hazard: Array) -> Array:
    """Return the odds of outliving this much hazard."""
    return 1 / np.expm1(np.minimum(hazard, _CERTAIN))


def _promising(support: Array, gradient: Array) -> Array:
    """Add to the support the steepest cell of each gap in it, if mass would gain there."""
    opens = support.copy()
    opens[0] = True
    gradient = np.where(support, 0.0, gradient)
    steepest = np.maximum.reduceat(gradient, np.flatnonzero(opens))[np.cumsum(opens) - 1]
    return support | ((gradient == steepest) & (gradient > 0))


def _piercing(start: Array, stop: Array) -> Array:
    """Return the fewest cells such that each run holds one, each as late as it can be."""
    order, cells = np.argsort(stop), [-1]
    for first, past in zip(start[order].tolist(), stop[order].tolist(), strict=True):
        if first > cells[-1]:
            cells.append(past - 1)
    return np.array(cells[1:], dtype=np.intp)
