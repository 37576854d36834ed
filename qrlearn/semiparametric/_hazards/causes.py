"""A Cox model for each cause, joined into the cumulative incidence of the first."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from qrlearn._estimators.hazard_curves import CurveQuantiles, Curves
from qrlearn._inference.variance import influence_covariance
from qrlearn._survival.cause_specific import CauseSpecificHazards
from qrlearn._survival.strata import StratifiedTable
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._hazards.curves import HazardCurves
from qrlearn.semiparametric._hazards.model import HazardErrors
from qrlearn.semiparametric._hazards.wald import CurveWald, Reading

_MOST_CELLS = 1024  # up to so many event times the incidence is exact, and beyond to about 1e-6
_BLOCK = 2**20  # rows times event times at once


class IncidenceCurves(Curves):
    """`parts` has the curves of each cause-specific hazard, with the cause of interest first."""

    def __init__(self, parts: list[HazardCurves]) -> None:
        self.parts, self.sample = parts, parts[0].sample
        self.params = np.concatenate([part.params for part in parts])

    def reweighted(self, weight: Array) -> Curves:
        return IncidenceCurves([part.reweighted(weight) for part in self.parts])

    def without_rows(self) -> Curves:
        return IncidenceCurves([part.without_rows() for part in self.parts])

    def follow_up(self, X: Array) -> tuple[Array, Array]:
        return self.parts[0].follow_up(X)

    def _hazards(self, stratum: int) -> tuple[CauseSpecificHazards, list[Array]]:
        """Put one stratum's baselines on common times, and find the causes' own among them."""
        own_times, jumps = [], []
        for fit in (part.fit for part in self.parts):
            table = fit.table
            bounds = table.bounds if isinstance(table, StratifiedTable) else [0, len(table.times)]
            first, last = bounds[stratum], bounds[stratum + 1]
            own_times.append(table.times[first:last])
            jumps.append(fit.baseline[first : last + 1] - fit.baseline[first])
        times = np.unique(np.concatenate([[0.0], *own_times]))  # never empty
        baselines = [
            np.r_[0.0, baseline[own.searchsorted(times, "right")]]
            for own, baseline in zip(own_times, jumps, strict=True)
        ]
        model = CauseSpecificHazards(times, np.array(baselines), np.r_[0, len(times)], _MOST_CELLS)
        return model, [times.searchsorted(own) for own in own_times]

    def by_stratum(self, X: Array) -> Iterator[tuple[Array, CauseSpecificHazards, Array, list]]:
        """Yield the rows of each stratum, its hazards, the rows' rates, and `_hazards`' places."""
        strata = self.parts[0].strata
        number = np.zeros(len(X), dtype=np.intp) if strata is None else strata.number(X)
        rates = np.column_stack([part.fit.risk(part.design(X)) for part in self.parts])[..., None]
        for stratum in np.unique(number):
            rows, (model, places) = np.flatnonzero(number == stratum), self._hazards(stratum)
            yield rows, model, rates[rows], places

    def hazard(self, X: Array, start: Array, stop: Array) -> Array:
        hazard = np.empty(stop.shape)
        for rows, model, rates, _ in self.by_stratum(X):
            hazard[rows] = model.hazard(rates, start[rows], stop[rows])
        return hazard

    def total_hazard(self, X: Array, start: Array, stop: Array) -> Array:
        return np.sum([part.hazard(X, start, stop) for part in self.parts], axis=0)

    def quantiles(self, X: Array, start: Array, quantile: float) -> Array:
        return self.quantile_table(X, start, np.reshape(quantile, (-1, 1)))[:, 0]

    def quantile_table(self, X: Array, start: Array, quantiles: Array) -> Array:
        levels = np.broadcast_to(quantiles, (len(X), quantiles.shape[-1]))
        table = np.empty(levels.shape)
        for rows, model, rates, _ in self.by_stratum(X):
            table[rows] = model.quantiles(rates, start[rows], levels[rows])
        return table

    def log_slopes(self, X: Array, start: Array, stop: Array) -> list[Array]:
        """Differentiate the log of each row's `hazard` by each jump of each cause's baseline.

        Each cause gets a matrix, with a row for each of its jumps and a column for each row of X.
        """
        slopes = [np.zeros((len(part.fit.table.times), len(X))) for part in self.parts]
        firsts = [part.span(X)[0] for part in self.parts]
        for rows, model, rates, places in self.by_stratum(X):
            within = (start[rows, None] < model.times) & (model.times <= stop[rows, None])
            jumps = rates * np.diff(model.baselines) * within[:, None]
            total = jumps.sum(axis=1)
            share, lasting = divide(jumps[:, 0], total), np.exp(total - total.cumsum(axis=1))
            failing = lasting * -np.expm1(-total)
            incidence = (failing * share).cumsum(axis=1)
            reached = np.minimum(incidence[:, -1:], 1 - 1e-16)
            # More of any hazard takes more of those left, dilutes the share, and leaves fewer.
            by_own = divide(failing, total)
            by_any = share * (lasting * np.exp(-total) - by_own) - (reached - incidence)
            scale = within * divide(1.0, (reached - 1) * np.log1p(-reached))
            for cause, (slope, first, own) in enumerate(zip(slopes, firsts, places, strict=True)):
                by_jump = (by_any + by_own * (cause == 0)) * scale * rates[:, cause]
                slope[first[rows[0]] + np.arange(len(own))[:, None], rows] = by_jump[:, own].T
        return slopes


class IncidenceWald(CurveWald):
    """Wald inference for all causes' coefficients, and by the delta method for the incidence."""

    def __init__(self, parts: list[HazardErrors]) -> None:
        self.parts, self.sampling = parts, parts[0].sampling
        if self.sampling.cluster is None:  # the likelihood factors by cause
            covariance = block_diag(*(part.covariance for part in parts))
        else:
            covariance = influence_covariance(self.coefficient_influence, self.sampling)
        super().__init__(np.concatenate([part.fit.coef for part in parts]), covariance)

    @cached_property
    def coefficient_influence(self) -> Array:
        return np.hstack([part.coefficient_influence for part in self.parts])

    def _unbounded(self, gradient: Array) -> Array:
        blocks = zip(self.parts, np.hsplit(gradient, len(self.parts)), strict=True)
        return np.any([part.fit.unbounded(block) for part, block in blocks], axis=0)

    def _reading(self, asked: CurveQuantiles) -> Reading:
        curves = asked.curves
        assert isinstance(curves, IncidenceCurves)
        own, needed = curves.parts[0], -np.log1p(-asked.quantile)

        def reached(rows: Array, stop: Array) -> Array:
            times = own.fit.time(stop)[:, None]
            return curves.hazard(asked.X[rows], asked.start[rows], times)[:, 0] / needed

        def log_variance(rows: Array, stop: Array) -> Array:
            variance, size = np.empty(len(rows)), 1 + _BLOCK // len(curves.sample)
            for block in (slice(first, first + size) for first in range(0, len(rows), size)):
                terms = self._terms(asked.take(rows[block]), stop[block])
                variance[block] = self._variance(terms)
            return variance

        time = (asked.start + asked.on(curves)) * (1 + 1e-12)
        crossing = own.index(asked.X, time) + np.isinf(time)
        return Reading(own, crossing, reached, log_variance)

    def _terms(self, asked: CurveQuantiles, stop: Array) -> list[tuple[HazardErrors, Array, Array]]:
        """Return each cause's errors, with the derivatives by its jumps and by its coefficients."""
        curves = asked.curves
        assert isinstance(curves, IncidenceCurves)
        slopes = curves.log_slopes(asked.X, asked.start, curves.parts[0].fit.time(stop))
        design = curves.parts[0].design(asked.X)
        return [
            (part, slope, part.by_coefficients(design, slope))
            for part, slope in zip(self.parts, slopes, strict=True)
        ]

    def _variance(self, terms: list[tuple[HazardErrors, Array, Array]]) -> Array:
        if self.sampling.cluster is None:
            variance = sum(part.variance_of(*slopes) for part, *slopes in terms)
        else:
            influence = sum(part.influence_of(*slopes) for part, *slopes in terms)
            variance = influence_covariance(np.asarray(influence), self.sampling, diagonal=True)
        loose = np.any([part.is_loose(contrast) for part, _, contrast in terms], axis=0)
        return np.where(loose, np.inf, variance)

    def log_influence(self, asked: CurveQuantiles, stop: Array) -> Array:
        return np.sum([part.influence_of(*slopes) for part, *slopes in self._terms(asked, stop)], 0)
