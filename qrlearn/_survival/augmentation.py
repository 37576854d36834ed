"""What makes a censoring-weighted distribution function doubly robust.

Each row gets a pseudo distribution function: its event, if it had one, weighted by the inverse of
its chance of being observed, plus the augmentation

    A(t) = integral up to t of P(event of the cause by t | event-free at u) dB(u).

B is the mass that the weights have lost or gained by u: 1 less the row's weighted count, as at
risk or as failed. A working model of the outcome supplies P. If the weights are right then B has
mean 0, and if P is right it puts the lost mass back where it belongs. Either way the pseudo
distribution function has the true one for its mean (Robins and Rotnitzky, 1992).

All times are logs of the time since t0.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrlearn._survival.censoring import KaplanMeierCensoring, fit_working_model
from qrlearn._survival.risk import RiskTable, column_blocks, scale_rows, sum_beyond, sum_by
from qrlearn._utils import Array, blocks, divide

LEAST_OBSERVED = 0.1  # no row stands for more than ten; the outcome's model supplies the rest

_N_NODES = 32  # where A is tabulated. If the weights are right, any number leaves it unbiased
_EVEN_SHARE = 0.15  # of the nodes are spread evenly, so that no gap in the data is left bare
CURVE_ROWS = 1024  # rows at a time, so that a block of curves stays in cache
_SINGLE_PRECISION = 2**17  # rows: from here on a table is large, and its rounding averages out
_ENTRY_ROUNDS = 5  # of the fixed point for the entry times, which settles to a percent by then
_NUDGE = 1e-9  # keeps a computed time after the tie that it equals


def choose_nodes(first: float, last: float, samples: list[Array], weight: Array) -> Array:
    """Return times from just before `first` to `last`, densest where the `samples` are."""
    fine = np.linspace(first - 1e-6, max(first, last) + _NUDGE, 16 * _N_NODES)
    share = _EVEN_SHARE * np.linspace(0, 1, len(fine))
    for times in samples:
        cell = np.clip(np.ceil((times - fine[0]) / (fine[1] - fine[0])), 0, len(fine))
        counts = np.bincount(cell.astype(np.intp), weight, len(fine))[: len(fine)]
        share += (1 - _EVEN_SHARE) / len(samples) * counts.cumsum() / weight.sum()
    return np.interp(np.linspace(share[0], share[-1], _N_NODES), share, fine)


class RowCurves:
    """A function of time for each row: linear between the nodes, and level outside them.

    `values` tabulates some rows, with one line for each node. Only running sums are kept, from
    which both the values and their integrals follow.
    """

    def __init__(self, nodes: Array, n_rows: int, values: Callable[[slice], Array]) -> None:
        self.nodes, padded = nodes, np.r_[nodes[0], nodes, nodes[-1]]
        self._before, self._width = np.diff(padded)[:-1] / 2, (padded[2:] - padded[:-2]) / 2
        kind = np.float64 if n_rows < _SINGLE_PRECISION else np.float32
        self._sums = np.empty((n_rows, len(nodes) + 1), dtype=kind)
        adding = np.triu(np.ones((len(nodes), len(nodes) + 1)), 1) * self._width[:, None]
        for rows in blocks(n_rows, CURVE_ROWS):
            self._sums[rows] = values(rows).T @ adding

    def at(self, times: Array) -> tuple[Array, Array, Array]:
        """Return each row's integral, value and slope at its own entry, or row, of `times`."""
        found = np.empty((3, *times.T.shape))
        for rows in blocks(len(times), 8 * CURVE_ROWS):
            own = times[rows].T
            within, cell, before, left, slope = self._locate(rows, own)
            ahead = within - self.nodes.take(cell)
            value = left + slope * ahead
            integral = before + left * self._before.take(cell) + (left + value) / 2 * ahead
            found[..., rows] = integral + value * (own - within), value, slope * (own == within)
        return found[0].T, found[1].T, found[2].T

    def value(self, times: Array) -> Array:
        """Return the values alone."""
        found = np.empty(times.T.shape)
        for rows in blocks(len(times), 8 * CURVE_ROWS):
            within, cell, _, left, slope = self._locate(rows, times[rows].T)
            found[..., rows] = left + slope * (within - self.nodes.take(cell))
        return found.T

    def _locate(self, rows: slice, times: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return the clipped times, and their cells' number, sum, first value and slope."""
        nodes, sums = self.nodes, self._sums[rows].ravel()
        within = times.clip(nodes[0], nodes[-1])
        passed = np.zeros(within.shape, dtype=np.uint8)
        for node in nodes[1:-1]:  # for so few nodes, faster than a binary search
            passed += (within >= node).view(np.uint8)
        cell = passed.astype(np.intp)
        place = cell + np.arange(0, len(sums), len(nodes) + 1)
        before, here, after = (sums[k:].take(place).astype(float, copy=False) for k in range(3))
        left = (here - before) / self._width.take(cell)
        rise = (after - here) / self._width[1:].take(cell) - left
        return within, cell, before, left, rise / np.diff(nodes).take(cell)

    def mean(self, weight: Array) -> "RowCurves":
        """Return the one curve that is the rows' weighted mean."""
        total = sum(weight[rows] @ self._sums[rows] for rows in blocks(len(weight), CURVE_ROWS))
        values = np.diff(total) / self._width / weight.sum()
        return RowCurves(self.nodes, 1, lambda _: values[:, None])


class _Outlook(NamedTuple):
    """What the outcome's models expect of those event-free at the start of each interval."""

    hazard: Array
    """Of all causes. Like the others, it has a line for each interval and a column for each row."""
    share: Array | float
    """The part of it that belongs to the cause."""
    lasting: Array
    incidence: Array


class Augmentation:
    """The augmentation of some survivors, with the working models behind it.

    Parameters
    ----------
    log_time, log_entry : numpy.ndarray
        When each row leaves and enters. `log_entry` is None if nobody enters late.
    event, cause
        Each row's outcome, and the one whose distribution is wanted.
    X : numpy.ndarray
        Standardised covariates, for a Cox model of the cause and one of all other causes.
    censoring : KaplanMeierCensoring
        The fitted model of censoring, which holds the rows' weights.
    nodes : numpy.ndarray
        From `choose_nodes`.
    """

    def __init__(
        self,
        log_time: Array,
        log_entry: Array | None,
        event: Array,
        cause: int,
        X: Array,
        censoring: KaplanMeierCensoring,
        nodes: Array,
    ) -> None:
        self.log_time, self.log_entry, self.nodes = log_time, log_entry, nodes
        self.censoring, weight = censoring, censoring.weight
        kinds = [event == cause, (event > 0) & (event != cause)]
        self.outcomes = [
            fit_working_model(RiskTable.build(log_time, failed, log_entry), weight, X)
            for failed in kinds[: 1 + int(kinds[1].any())]
        ]
        # Each cell is split where its mass is lost, so an interval ends there and at each node.
        self.times = np.column_stack([self._losses(event == 0), nodes]).ravel()
        own = censoring.risk * censoring.finite_cumulative[censoring.own_position]
        observed = np.exp(self._hazard_at_entry(slice(None)) - own)
        if log_entry is not None:
            self._fit_entry(log_entry)
            observed *= self._entered(log_time) / self._sampled
        self._own_is_free = observed > LEAST_OBSERVED
        self.inverse = (event > 0) / np.maximum(observed, LEAST_OBSERVED)
        self.jump = self.inverse * kinds[0]

    def _losses(self, censored: Array) -> Array:
        """Return the mean time at which rows are censored or enter, in each cell up to a node."""
        times, weight = self.log_time[censored], self.censoring.weight[censored]
        if self.log_entry is not None:
            late = self.log_entry > -np.inf
            times = np.r_[times, self.log_entry[late]]
            weight = np.r_[weight, self.censoring.weight[late]]
        cell, size = self.nodes.searchsorted(times), len(self.nodes)
        total, moment = (sum_by(cell, w, size + 1)[:size] for w in (weight, weight * times))
        middle = (self.nodes + np.r_[self.nodes[0], self.nodes[:-1]]) / 2
        return np.minimum(np.where(total > 0, divide(moment, total), middle) + _NUDGE, self.nodes)

    def _hazard_at_entry(self, rows: slice) -> Array | float:
        curve, start = self.censoring, self.censoring.table.start
        return 0.0 if start is None else curve.risk[rows] * curve.finite_cumulative[start[rows]]

    def _fit_entry(self, log_entry: Array) -> None:
        """Estimate when the population enters, and each row's chance of living to enter.

        Late entries are seen less often than they are scheduled, by the chance of lasting so long.
        Entry is taken to be independent of the covariates.
        """
        weight, size = self.censoring.weight, len(self.times)
        interval = self.times.searchsorted(log_entry)
        seen = sum_by(interval, weight, size + 1)
        chance = np.ones(size + 1)
        self._sampled = np.empty(len(weight))
        for _ in range(_ENTRY_ROUNDS):
            scheduled, expected = seen / chance, np.zeros(size + 1)
            for rows in blocks(len(weight), CURVE_ROWS):
                lasting = self._outlook(rows).lasting.cumprod(axis=0)
                edges = np.vstack([np.ones(lasting.shape[1]), lasting, lasting[-1]])
                midway = np.maximum((edges[:-1] + edges[1:]) / 2, LEAST_OBSERVED**2)
                self._sampled[rows] = scheduled @ midway
                expected += midway @ (weight[rows] / self._sampled[rows])
            used, chance = chance, expected
        order = np.argsort(log_entry)
        self._entries = log_entry[order]
        self._scheduled = np.r_[0.0, np.cumsum((weight / used[interval])[order])]

    def _entered(self, times: Array) -> Array:
        """Return the population that enters before these times, on the scale of `_sampled`."""
        return self._scheduled[self._entries.searchsorted(times)]

    def _outlook(self, rows: slice) -> _Outlook:
        own, *others = (
            np.outer(steps, model.risk[rows])
            for model, steps in zip(self.outcomes, self._baseline_steps, strict=True)
        )
        hazard = own + others[0] if others else own
        share, lasting = divide(own, hazard) if others else 1.0, np.exp(-hazard)
        return _Outlook(hazard, share, lasting, share * (1 - lasting))

    @cached_property
    def _baseline_steps(self) -> list[Array]:
        return [
            np.diff(model.finite_cumulative[model.position(self.times)], prepend=0.0)
            for model in self.outcomes
        ]

    def _at_risk(self, rows: slice) -> tuple[Array, Array]:
        """Return the rows' weighted counts as at risk after each node, and where G sets them."""
        hazard, nodes = self.censoring.hazard(self.nodes, rows), self.nodes[:, None]
        at_risk = self.log_time[rows] > nodes
        if self.log_entry is None:
            observed = np.exp(-hazard)
        else:
            at_risk &= self.log_entry[rows] < nodes
            observed = np.exp(np.minimum(self._hazard_at_entry(rows) - hazard, 0.0))
            observed *= self._entered(nodes) / self._sampled[rows]
        return at_risk / np.maximum(observed, LEAST_OBSERVED), observed > LEAST_OBSERVED

    def _carried(self, rows: slice, at_risk: Array, outlook: _Outlook) -> Array:
        """Return the lost mass that the outcome's models take to be event-free at each start."""
        counted = at_risk + self.inverse[rows] * (self.log_time[rows] <= self.nodes[:, None])
        carried, before = np.zeros(outlook.hazard.shape), 1.0
        for interval in range(1, len(carried)):
            np.multiply(carried[interval - 1], outlook.lasting[interval - 1], carried[interval])
            if interval % 2:
                carried[interval] += before - counted[interval // 2]
                before = counted[interval // 2]
        return carried

    def values(self, rows: slice) -> Array:
        """Return the augmentation of some rows, with a line for each node."""
        outlook = self._outlook(rows)
        failing = self._carried(rows, self._at_risk(rows)[0], outlook) * outlook.incidence
        return np.tri(len(failing))[1::2] @ failing

    @cached_property
    def curves(self) -> RowCurves:
        """Each row's augmentation."""
        return RowCurves(self.nodes, len(self.log_time), self.values)

    def influence(self, times: Array, below: Array, factor: Array, columns: Array) -> Array:
        """Differentiate the sum of ``factor * columns * (jump * below + A(times))`` by the models.

        The result has the derivatives by each row's weight, through the hazards of censoring and
        of the outcome. With late entry, the distribution of the entry times counts as known.
        """

        def before(rows: slice) -> Array:
            share = np.ones((len(self.nodes), len(times[rows])))
            share[1:] = (times[rows] - self.nodes[:-1, None]) / np.diff(self.nodes)[:, None]
            return share.clip(0, 1)

        return self.sum_influence(before, below, factor, columns)

    def sum_influence(
        self, by_cell: Callable[[slice], Array], own: Array, factor: Array, columns: Array
    ) -> Array:
        """Do as `influence` does, for any integral against the pseudo distribution functions.

        The integrand is `own` at a row's event. `by_cell` gives its means over the cells that end
        at the nodes, with a line for each cell and a column for each of some rows, or for all.
        """
        derivatives = self._derivatives(by_cell, own, factor, columns)
        influence = np.zeros(columns.shape, order="F")
        while derivatives:  # each is let go when done, which lowers the peak of memory
            derivative = derivatives.pop(0)
            for which in column_blocks(columns):
                influence[:, which] += derivative.influence(which)
        return influence

    def _derivatives(
        self, by_cell: Callable[[slice], Array], own: Array, factor: Array, columns: Array
    ) -> list["_Derivative"]:
        """Return that sum's derivatives by each working model's hazards, censoring's first."""
        of_censoring = _Derivative(self.censoring, self.nodes, factor, columns)
        of_outcomes = [_Derivative(model, self.times, factor, columns) for model in self.outcomes]
        by_own, by_nodes = self.jump * own, np.empty(len(own))
        for rows in blocks(len(own), CURVE_ROWS):
            outlook, (at_risk, is_free) = self._outlook(rows), self._at_risk(rows)
            carried, lasting = self._carried(rows, at_risk, outlook), outlook.lasting
            counted = by_cell(rows).repeat(2, axis=0)
            # What a unit of mass at the end of each interval adds to A. After the last it is 0.
            gain, worth = (
                counted * outlook.incidence,
                np.zeros((len(counted) + 1, len(carried.T))),
            )
            for interval in range(len(counted) - 1, 0, -1):
                worth[interval - 1] = gain[interval] + lasting[interval] * worth[interval]

            # A row at risk at a node takes mass from the cell before it to the cell after it.
            by_node = at_risk * is_free * np.diff(worth[::2], axis=0)
            cell = self.nodes.searchsorted(self.log_time[rows])
            by_own[rows] -= self.inverse[rows] * worth[2 * cell, np.arange(len(cell))]
            by_nodes[rows] = by_node.sum(axis=0)
            of_censoring.add(rows, by_node)

            # More hazard in an interval brings more of the cause there, and leaves less to come.
            if len(of_outcomes) == 1:
                slopes = [carried * lasting * (counted - worth[:-1])]
            else:
                rate = divide(1 - lasting, outlook.hazard)
                by_other = counted * outlook.share * (lasting - rate) - lasting * worth[:-1]
                slopes = [carried * (by_other + counted * rate), carried * by_other]
            for derivative, slope in zip(of_outcomes, slopes, strict=True):
                slope[:-1] -= slope[1:]  # by the cumulative hazard at the interval's end
                derivative.add(rows, slope)
        by_own *= self._own_is_free
        of_censoring.add_own(by_own, self.censoring.own_position)
        if (entry := self.censoring.table.start) is not None:
            of_censoring.add_own(-by_own - by_nodes, entry)
        return [of_censoring, *of_outcomes]


class _Derivative:
    """Collects the derivatives of some sums by one working model's cumulative hazards."""

    def __init__(
        self, model: KaplanMeierCensoring, times: Array, factor: Array, columns: Array
    ) -> None:
        self.model, self.columns, self.position = model, columns, model.position(times)
        self.mass = factor * model.weight * model.risk
        self.by_time = np.zeros((len(times), columns.shape[1]))
        self.by_log_risk = np.zeros(len(columns))
        self.own: list[tuple[Array, Array]] = []

    def add(self, rows: slice, slope: Array) -> None:
        """Take the derivatives by some rows' hazards at the times that all share."""
        self.by_time += slope @ scale_rows(self.mass[rows], self.columns[rows])
        self.by_log_risk[rows] += self.model.finite_cumulative[self.position] @ slope

    def add_own(self, slope: Array, position: Array) -> None:
        """Take the derivatives by each row's hazard at a position of its own."""
        self.own.append((slope * self.mass, position))
        self.by_log_risk += slope * self.model.finite_cumulative[position]

    def influence(self, which: slice) -> Array:
        """Return the derivatives of some of the sums by each row's weight."""
        columns, size = self.columns[:, which], len(self.model.steps)
        by_step = sum_beyond(self.position, self.by_time[:, which], size)
        for slope, position in self.own:
            by_step += sum_beyond(position, scale_rows(slope, columns), size)
        return self.model.propagate(by_step, scale_rows(self.mass * self.by_log_risk, columns))
