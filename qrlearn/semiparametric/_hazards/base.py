"""What the Cox and Fine-Gray estimators share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from qrlearn._data.censoring import read_censoring
from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Standardizer
from qrlearn._estimators.coefficients import CoefficientsMixin
from qrlearn._estimators.hazard_curves import CurveQuantiles, Curves, HazardCurvesQRL
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Wald, critical_value
from qrlearn._inference.variance import Influence
from qrlearn._parallel import Workers
from qrlearn._survival.risk import RiskTable, scale_rows, sorting_order
from qrlearn._utils import Array, divide, listing, warn
from qrlearn.semiparametric._hazards.model import HazardErrors, HazardFit
from qrlearn.semiparametric._hazards.subdistribution import SubdistributionTable

_LARGE, _PILOT_STRIDE = 50_000, 16  # from this many rows, a fit of every 16th saves time
_BLOCK = 8192  # rows at a time, which stay in cache
_PILOT_EVENTS = 10  # for each parameter; with fewer, a pilot is a poor start


class HazardCurves(Curves):
    """The curves of a proportional-hazards fit. `sample` holds the working covariates."""

    def __init__(self, fit: HazardFit, sample: Sample, standardizer: Standardizer) -> None:
        self.fit, self.sample, self.standardizer = fit, sample, standardizer
        self.params = fit.coef

    def design(self, X: Array) -> Array:
        """Return the working covariates of coded rows."""
        return self.standardizer.transform(X)[:, 1:]

    def reweighted(self, weight: Array) -> Curves:
        fit, table = self.fit, self.fit.table
        if isinstance(table, SubdistributionTable):
            table = table.extend(table, table.competing, table.censoring.reweighted(weight))
        start = None if fit.flat.size else fit.coef
        refit = HazardFit.of(table, fit.X, weight, fit.splits, start)
        return HazardCurves(refit, self.sample, self.standardizer)

    def hazard(self, X: Array, start: Array, stop: Array) -> Array:
        fit = self.fit
        baseline = fit.baseline[fit.index(stop)] - fit.baseline[fit.index(start), None]
        return scale_rows(fit.risk(self.design(X)), baseline)

    def quantiles(self, X: Array, start: Array, quantile: float) -> Array:
        fit = self.fit
        return fit.time(fit.crossing(self.design(X), fit.index(start), quantile)) - start


class HazardWald(Wald):
    """Wald inference for coefficients, and for a quantile by testing the curve at each time."""

    def __init__(self, errors: HazardErrors) -> None:
        super().__init__(errors.fit.coef, errors.covariance)
        self.errors = errors

    def standard_errors(self, quantities: Quantities) -> Array:
        unbounded = self.errors.fit.unbounded(quantities.jacobian(self.estimate))
        return np.where(unbounded, np.inf, super().standard_errors(quantities))

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        if not isinstance(quantities, CurveQuantiles):
            return super().intervals(quantities, level, workers)
        fit, curves = self.errors.fit, quantities.curves
        assert isinstance(curves, HazardCurves)
        X, start = curves.design(quantities.X), fit.index(quantities.start)
        share = fit.risk(X) / -np.log1p(-quantities.quantile)
        critical, last = critical_value(level), len(fit.table.times)

        def reached(rows: Array, stop: Array) -> Array:
            """Return the hazard so far, over the hazard that the quantile needs."""
            return share[rows] * (fit.baseline[stop] - fit.baseline[start[rows]])

        def accepted(rows: Array, stop: Array) -> Array:
            distance = np.log(np.maximum(reached(rows, stop), 1e-300))
            return distance**2 <= critical * self.errors.log_variance(X[rows], start[rows], stop)

        crossing = fit.crossing(X, start, quantities.quantile)
        lower = _walk(accepted, crossing, start, -1)
        upper = _walk(accepted, crossing - 1, np.full(len(X), last + 1), 1) + 1
        ends = np.column_stack([fit.time(lower), fit.time(upper)])
        ends[:, 0] = np.minimum(ends[:, 0], curves.sample.time.max())
        ends = np.maximum(ends - quantities.start[:, None], 0.0)
        # Before the first failure the log hazard is -inf. Those times stand if the failures
        # expected there are so few that seeing none is no surprise.
        rows = np.flatnonzero((lower == start + 1) & (lower <= last))
        variance = self.errors.log_variance(X[rows], start[rows], lower[rows])
        expected = divide(1.0, variance * np.maximum(reached(rows, lower[rows]), 1e-100))
        ends[rows[np.exp(-expected) > (1 - level) / 2], 0] = 0.0
        return ends


def _walk(accepted: Callable[[Array, Array], Array], inside: Array, wall: Array, way: int) -> Array:
    """Return each row's last accepted index on the way from `inside` to `wall`.

    Strides double until one is rejected, and bisection follows. Neither end is tested.
    """
    inside, wall, stride = inside.copy(), wall.copy(), 1
    while len(rows := np.flatnonzero(way * (wall - inside) > 1)):
        trial = inside[rows] + way * np.minimum(stride, way * (wall - inside)[rows] // 2)
        passed = accepted(rows, trial)
        inside[rows[passed]], wall[rows[~passed]] = trial[passed], trial[~passed]
        stride = min(2 * stride, 2**30)
    return inside


class ProportionalHazardsQRL(HazardCurvesQRL, CoefficientsMixin):
    """A subclass defines the risk sets, and passes its rows to `_fit_hazards`."""

    _methods: ClassVar[tuple[str, ...]] = ("wald", "bootstrap")
    _curves: HazardCurves

    @abstractmethod
    def _risk_sets(self, sample: Sample, **censoring: Array) -> tuple[RiskTable, Array | None]:
        """Return the risk sets and Efron's splits. The keywords are those of `fit_censoring`."""

    def _start(self, working: Sample) -> Array | None:
        """Fit a part of a large study first, which saves Newton steps on the whole."""
        if len(working) < _LARGE:
            return None
        pilot = working.take(np.arange(0, len(working), _PILOT_STRIDE))
        table, splits = self._risk_sets(pilot)
        if np.count_nonzero(table.failed) < _PILOT_EVENTS * working.X.shape[1] + _PILOT_EVENTS:
            return None
        fit = HazardFit.of(table, pilot.X, pilot.weight, splits)
        return None if fit.flat.size else fit.coef

    def _fit_hazards(self, sample: Sample, censoring: Any = "km") -> None:
        standardizer = self._standardize(sample)
        order = sorting_order(sample.time)  # risk sums then run through memory in order
        design = np.empty((len(sample), standardizer.rotation.shape[1]), order="F")
        for start in range(0, len(sample), _BLOCK):  # in blocks, to spare a sorted copy of X
            rows = slice(start, start + _BLOCK)
            design[rows] = standardizer.transform(sample.X[order[rows]])[:, 1:]
        working = sample.replace(X=design[:, :0]).take(order).replace(X=design)
        model = read_censoring(censoring, sample, self._coder)
        table, splits = self._risk_sets(working, **{k: v[order] for k, v in model.items()})
        fit = HazardFit.of(table, working.X, working.weight, splits, self._start(working))
        self._curves = HazardCurves(fit, working, standardizer)
        coefficients = Linear.of(standardizer.rotation)
        self._set_parameters(fit.coef, coefficients, self._feature_names, standardizer.aliased)
        self.coef_ = self.params_.to_numpy(copy=True)
        self.log_likelihood_ = fit.optimum.value
        if fit.flat.size:
            names = self.params_.index[fit.unbounded(standardizer.rotation)]
            warn(
                f"The partial likelihood has no maximum in {listing(names)}, so that estimate is "
                "arbitrary and its Wald interval is infinite. A level without events, a "
                "covariate that sorts the event times perfectly, or a wild outlier does this: "
                "merge, drop or correct it.",
                ConvergenceWarning,
            )
        highest = self._predictions(sample.X[[order[np.argmax(design @ fit.coef)]]])
        if np.isinf(highest.on(self._curves)).all():
            self._warn_unreached(highest, "even for the subject at the highest risk")

    def _influence(self, quantities: Quantities) -> Influence | None:
        curves, fit = self._curves, self._curves.fit
        wald = self._inference("wald")
        assert isinstance(wald, HazardWald)
        errors = wald.errors
        if isinstance(quantities, CurveQuantiles):
            X, start = curves.design(quantities.X), fit.index(quantities.start)
            stop = np.minimum(fit.crossing(X, start, quantities.quantile), len(fit.table.times))
            influence = -errors.log_influence(X, start, stop)
        else:
            influence = errors.coefficient_influence @ quantities.jacobian(fit.coef).T
        return Influence(curves.sample.rows, curves.sample.sampling, influence)
