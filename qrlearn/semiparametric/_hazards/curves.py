"""The curves of one proportional-hazards fit."""

from dataclasses import replace

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Scaler, Standardizer
from qrlearn._estimators.hazard_curves import Curves
from qrlearn._estimators.penalty import PenalizedFit
from qrlearn._survival.risk import scale_rows
from qrlearn._survival.strata import StratifiedTable
from qrlearn._utils import Array
from qrlearn.semiparametric._hazards.model import HazardFit
from qrlearn.semiparametric._hazards.strata import Strata
from qrlearn.semiparametric._hazards.subdistribution import SubdistributionTable


class HazardCurves(Curves):
    """`sample` holds the working covariates. Every method takes coded rows."""

    strata: Strata | None = None
    penalized: PenalizedFit | None = None

    def __init__(
        self,
        fit: HazardFit,
        sample: Sample,
        standardizer: Standardizer | Scaler,
        strata: Strata | None = None,
        penalized: PenalizedFit | None = None,
    ) -> None:
        self.fit, self.sample, self.standardizer = fit, sample, standardizer
        self.strata, self.penalized, self.params = strata, penalized, fit.coef

    def design(self, X: Array) -> Array:
        """Return the working covariates."""
        X = X if self.strata is None else self.strata.covariates(X)
        return self.standardizer.transform(X)[:, 1:]

    def reweighted(self, weight: Array) -> "HazardCurves":
        fit, table, penalized = self.fit, self.fit.table, self.penalized
        if isinstance(table, SubdistributionTable):
            table = table.extend(table, table.competing, table.censoring.reweighted(weight))
        if penalized is None:
            refit = HazardFit.of(
                table, fit.X, weight, fit.splits, None if fit.flat.size else fit.coef
            )
        else:
            penalized = penalized.reweighted(weight)
            refit = HazardFit.at(table, fit.X, weight, fit.splits, penalized.coef)
        return HazardCurves(refit, self.sample, self.standardizer, self.strata, penalized)

    def without_rows(self) -> "HazardCurves":
        nobody = np.empty(0, dtype=np.intp)
        table = replace(self.fit.table, start=None, stop=nobody, failed=nobody)
        fit = replace(self.fit, table=table, X=self.fit.X[nobody], weight=nobody, splits=None)
        return HazardCurves(fit, self._bounding_rows(), self.standardizer, self.strata)

    def follow_up(self, X: Array) -> tuple[Array, Array]:
        if self.strata is None:
            return super().follow_up(X)
        first, last = self.strata.follow_up[:, self.strata.number(X)]
        return first, last

    def span(self, X: Array) -> tuple[Array, Array]:
        """Return the first and the last index of each row's own baseline."""
        table = self.fit.table
        if self.strata is None:
            return np.zeros(len(X), dtype=np.intp), np.full(len(X), len(table.times))
        assert isinstance(table, StratifiedTable)
        number = self.strata.number(X)
        return table.bounds[number], table.bounds[number + 1]

    def index(self, X: Array, times: Array) -> Array:
        """Return where each row's own baseline stands at its entry, or its row, of `times`."""
        table = self.fit.table
        if self.strata is None:
            return table.times.searchsorted(times, "right")
        assert isinstance(table, StratifiedTable)
        return table.index(times, self.strata.number(X))

    def time(self, X: Array, index: Array) -> Array:
        """Return the time of the jump that ends at each index; inf past the row's last."""
        return np.where(index > self.span(X)[1], np.inf, self.fit.time(index))

    def crossing(self, X: Array, start: Array, quantile: float) -> Array:
        """Return the index at which each curve reaches its quantile, or one past its last."""
        crossing = self.fit.crossing(self.design(X), self.index(X, start), quantile)
        return np.minimum(crossing, self.span(X)[1] + 1)

    def hazard(self, X: Array, start: Array, stop: Array) -> Array:
        fit = self.fit
        baseline = fit.baseline[self.index(X, stop)] - fit.baseline[self.index(X, start), None]
        return scale_rows(fit.risk(self.design(X)), baseline)

    def quantiles(self, X: Array, start: Array, quantile: float) -> Array:
        return self.time(X, self.crossing(X, start, quantile)) - start

    def quantile_table(self, X: Array, start: Array, quantiles: Array) -> Array:
        design, first = self.design(X), self.index(X, start)
        crossings = np.array([self.fit.crossing(design, first, level) for level in quantiles])
        return (self.time(X, crossings) - start).T
