"""Residual life read off any lifelines or scikit-survival model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qrlearn._adapters.libraries import Adapter, adapt
from qrlearn._data.options import check_choice
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.hazard_curves import Curves, HazardCurvesQRL
from qrlearn._estimators.whole_curve import (
    SurvivalFunctionMixin,
)
from qrlearn._inference.quantities import Linear
from qrlearn._survival.scoring import TOUCH, weighted_quantile
from qrlearn._utils import Array, counted, divide, warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

_CELLS = 2**22  # of curves held at a time
_TINY, _HUGE = 1e-300, 1e300  # stand for hazards of 0 and inf, so that their logs stay finite
_GRID_POINTS = 1500  # times at which a smooth curve is read: across the data, and again far beyond


@dataclass(frozen=True)
class Tabulated:
    """Cumulative hazards, one a row, at times from 0 on.

    Between the times they are constant, or with `smooth` linear on the log-log scale, which is
    exact for a Weibull curve.
    """

    times: Array
    hazard: Array
    smooth: bool

    def at(self, times: Array) -> Array:
        """Evaluate each curve at its row of `times`."""
        left = self.times.searchsorted(times, "right") - 1
        low = np.take_along_axis(self.hazard, left, axis=1)
        if not self.smooth:
            return low
        right = np.minimum(left + 1, len(self.times) - 1)
        high = np.take_along_axis(self.hazard, right, axis=1)
        return np.where(
            left, _interpolate(times, self.times[left], self.times[right], low, high), 0
        )

    def crossing(self, start: Array, quantile: float) -> Array:
        """Return the time that each curve needs from `start`; NaN if it has ended by then."""
        before = self.at(start[:, None])
        needed = before - np.log1p(-(quantile - TOUCH))
        passed = (self.hazard >= needed) & (self.times > start[:, None])
        right, rows = passed.argmax(axis=1), np.arange(len(start))
        time = self.times[right]
        if self.smooth:
            low, high = self.hazard[rows, right - 1], self.hazard[rows, right]
            time = _interpolate(needed[:, 0], low, high, self.times[right - 1], time)
        remaining = np.where(passed[rows, right], np.maximum(time - start, 0.0), np.inf)
        return np.where(before[:, 0] < _HUGE / 2, remaining, np.nan)


def _interpolate(*values: Array) -> Array:
    """Interpolate at x between (x0, y0) and (x1, y1), given as x, x0, x1, y0, y1, in logs."""
    x, x0, x1, y0, y1 = (np.log(np.clip(value, _TINY, _HUGE)) for value in values)
    return np.exp(y0 + (y1 - y0) * np.clip(divide(x - x0, x1 - x0), 0.0, 1.0))


@dataclass(frozen=True)
class WrappedCurves(Curves):
    """A foreign model's curves. Its one parameter is the quantile of the `reference` row."""

    adapter: Adapter
    model: Any
    sample: Sample
    used: Array
    reference: tuple[Array, Array, float]

    @cached_property
    def params(self) -> Array:  # type: ignore[override]
        return self.quantiles(*self.reference)

    def reweighted(self, weight: Array) -> Curves:
        return replace(self, model=self.adapter.fit(self.sample.replace(weight=weight)))

    def _tables(self, X: Array) -> Iterator[tuple[slice, Tabulated]]:
        first, last, smooth = self.sample.time.min(), self.sample.time.max(), self.adapter.smooth
        wide = np.geomspace(1e-6 * first, 1e6 * last, _GRID_POINTS)
        grid = np.unique(np.r_[wide, np.geomspace(first / 2, 2 * last, _GRID_POINTS)])
        size = max(1, _CELLS // (len(grid) if smooth else len(self.sample)))
        for row in range(0, len(X), size):
            rows = slice(row, row + size)
            times, hazard = self.adapter.hazards(self.model, X[rows][:, self.used], grid)
            if np.isnan(hazard).all(axis=1).any():
                raise NotIdentifiedError(
                    f"{type(self.model).__name__} gives curves of NaN, so no quantile can be "
                    "estimated. Check that its fit converged, and that X is within its range."
                )
            # A formula that overflows far in the tail gives NaN where the curve has ended.
            hazard = np.nan_to_num(hazard[:, times > 0], nan=_HUGE, posinf=_HUGE)
            hazard = np.column_stack([np.zeros(len(hazard)), hazard])
            yield rows, Tabulated(np.r_[0.0, times[times > 0]], hazard, smooth)

    def hazard(self, X: Array, start: Array, stop: Array) -> Array:
        hazard = np.empty(stop.shape)
        for rows, table in self._tables(X):
            before = table.at(start[rows, None])
            hazard[rows] = np.where(before < _HUGE / 2, table.at(stop[rows]) - before, np.inf)
        return np.maximum(hazard, 0.0)

    def quantiles(self, X: Array, start: Array, quantile: float) -> Array:
        remaining = np.empty(len(X))
        for rows, table in self._tables(X):
            remaining[rows] = table.crossing(start[rows], quantile)
        if np.isnan(remaining).any():
            warn(
                f"{type(self.model).__name__} gives some rows no chance of surviving to t0, "
                "so their remaining time is 0. Use landmark=True or a smoother model.",
                ExtrapolationWarning,
            )
        return np.where(np.isnan(remaining), 0.0, remaining)


@fill_docstring()
class SurvivalCurveQRL(SurvivalFunctionMixin, HazardCurvesQRL):
    """Quantile residual life read off any lifelines or scikit-survival model.

    A prediction is the smallest time at which ``S(t0 + time | x) / S(t0 | x)`` falls to
    ``1 - quantile``, where S is the wrapped model's survival curve. It is as good as that
    model's assumptions.

    The only inference method is ``"bootstrap"``, which resamples rows and refits the model
    ``n_resamples`` times at each request for predictions. It measures variance, not the bias of
    a penalised or smoothed model such as a forest, whose intervals can therefore cover less.

    Parameters
    ----------
    estimator : object, optional
        An unfitted lifelines fitter, or a scikit-survival model or pipeline that has
        ``predict_survival_function``; by default ``lifelines.CoxPHFitter()``. A copy is fitted
        to a data frame of the coded columns. If its own ``random_state`` is None, it gets a seed
        from this estimator's.
    %(t0)s
    %(quantile)s
    landmark : bool, default=False
        Fit the survivors at ``t0`` alone, with time counted from there. With late entry, a model
        that cannot allow for it is fitted so to those under observation at ``t0``, with a warning.
    fit_params : dict, optional
        Further keywords of the model's ``fit``, such as lifelines' ``formula``.
    %(resampling)s

    Attributes
    ----------
    estimator_ : object
        The fitted model, with its own coefficients if it has any.
    params_ : pandas.Series
        The one entry ``residual_life``: the prediction at the survivors' median covariates.

    Examples
    --------
    >>> from lifelines import WeibullAFTFitter
    >>> from qrlearn import SurvivalCurveQRL
    >>> from qrlearn.datasets import load_lung
    >>> X, y = load_lung(return_X_y=True)
    >>> model = SurvivalCurveQRL(WeibullAFTFitter(), t0=0.5).fit(X, y)
    >>> model.predict(X.head(2)).shape
    (2,)
    """

    _methods = ("bootstrap",)
    _whole_counts = True

    def __init__(
        self,
        estimator: Any = None,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        landmark: bool = False,
        fit_params: dict[str, Any] | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.t0 = t0
        self.quantile = quantile
        self.landmark = landmark
        self.fit_params = fit_params
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        t0, landmark = self._estimand.t0, check_choice(self.landmark, "landmark", (False, True))
        adapter = adapt(self.estimator, self.fit_params, self._feature_names, self._seed)
        if sample.entry.any() and not adapter.takes_entry:
            sample, landmark = self._observed_at_t0(sample, adapter, landmark), True
            self._uses_late_entrants = False
        sample = self._rows_to_fit(sample, landmark)
        # With as many columns as events the model must be penalised, and may need them all.
        used = np.ones(sample.X.shape[1], dtype=bool)
        if len(used) < np.count_nonzero(sample.event) or self.estimator is None:
            used = ~self._standardize(sample).aliased
        alive = sample.take(sample.time > t0 - self._origin)
        median = np.array([[weighted_quantile(column, alive.weight, 0.5) for column in alive.X.T]])
        reference = median, np.array([t0 - self._origin]), self._estimand.quantile

        first, group = sample.distinct()  # a forest would otherwise depend on row order
        sample = sample.take(first).replace(weight=np.bincount(group, sample.weight))
        sample = sample.replace(X=sample.X[:, used])
        adapter = replace(adapter, columns=np.array(adapter.columns)[used].tolist())
        is_same_fit = self._neighbour is not None and self._neighbour._origin == self._origin
        self.estimator_ = self._neighbour.estimator_ if is_same_fit else adapter.fit(sample)
        self._curves = WrappedCurves(adapter, self.estimator_, sample, used, reference)
        self._set_parameters(self._curves.params, Linear.of(np.eye(1)), ["residual_life"])
        if np.isinf(self._estimate).all():
            typical = self._predictions(median)
            self._warn_unreached(typical, "at the survivors' median covariates")

    def _observed_at_t0(self, sample: Sample, adapter: Adapter, landmark: bool) -> Sample:
        t0, name = self._estimand.t0, type(adapter.estimator).__name__
        late = sample.entry > t0
        cause = f"The curves of {name} cannot allow for late entry"
        remedy = "CoxQRL and ParametricQRL use late entrants in full."
        if late.all():
            raise NotIdentifiedError(f"{cause}, and every row enters after t0={t0:g}. {remedy}")
        if late.any() or not landmark:
            warn(
                f"{cause}, so it is fitted to those under observation at t0={t0:g}, without the "
                f"{counted(late.sum())} that entered later. {remedy}"
            )
        return sample.take(~late)

    def _no_effect(self) -> dict[str, float]:
        return {}
