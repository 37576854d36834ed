"""The one-sample engine: a curve with an influence function gives the whole interface."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._data.times import ROUNDING
from qrlearn._estimators.whole_curve import WholeCurveInferenceMixin, warn_beyond_follow_up
from qrlearn._inference.open_bootstrap import OpenBootstrap
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.step_test import plain_test, score_test
from qrlearn._inference.variance import Influence
from qrlearn._parallel import Workers
from qrlearn._survival.curve import TOUCH, Curve
from qrlearn._utils import Array, counted, divide, round_down
from qrlearn._warnings import first_of_each_kind, held_warnings, warn

_LEAST_SURVIVAL = 1e-3  # below this, conditioning on a later time would cost too many digits


class CurveQRL(WholeCurveInferenceMixin):
    """A quantile read off one curve. A subclass supplies `_curve`."""

    _methods: ClassVar[tuple[str, ...]] = ("score", "bootstrap", "plain")
    _covariates = "ignored"
    _for_several_causes = "AalenJohansenQRL"

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @abstractmethod
    def _curve(self, sample: Sample, t0: float) -> Curve:
        """Estimate the distribution of residual life at `t0`, which nobody may have outlived."""

    def _fit(self, sample: Sample) -> None:
        self._sample = sample
        self._fitted_curve = curve = self._curve(sample, self._estimand.t0)
        estimate = np.array([curve.quantile(self._estimand.quantile)])
        self._set_parameters(estimate, Linear.of(np.ones((1, 1))), ["residual_life"])
        if np.isinf(estimate[0]):
            warn(unreached_message(curve, self._estimand.t0, self._estimand.quantile))

    def _quantiles(self, X: Array, ages: Array, quantile: float) -> Array:
        if self._is_as_fitted(ages, quantile):
            return np.full(len(ages), self._estimate[0])
        remaining = np.empty(len(ages))
        for rows, curve, since, survival in self._curves_from(ages):
            needed = curve.cdf_at(since) + quantile * (1 - TOUCH) * survival
            remaining[rows] = np.r_[curve.times, np.inf][np.searchsorted(curve.cdf, needed)] - since
        return remaining

    def _vet_quantiles(self, X: Array, ages: Array, quantile: float, remaining: Array) -> Array:
        unreached = np.count_nonzero(np.isinf(remaining))
        if unreached and not self._is_as_fitted(ages, quantile):  # or else the fit has said it
            warn(
                f"Follow-up never reaches quantile={quantile:g} for {counted(unreached)}, which "
                "get inf. Choose a smaller quantile or an earlier t0."
            )
        return remaining

    def _cumulative_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        times = np.broadcast_to(times, (len(ages), times.shape[-1]))
        share, last = np.empty(times.shape), self._sample.time.max()
        if (ages + times.max(axis=1, initial=0.0) > last * (1 + ROUNDING)).any():
            warn_beyond_follow_up(last)
        for rows, curve, since, survival in self._curves_from(ages):
            # The margin keeps a jump at exactly t0 + time from being lost to rounding.
            stop = since[:, None] + times[rows] + ROUNDING * (ages[rows, None] + times[rows])
            gained = curve.cdf_at(stop) - curve.cdf_at(since)[:, None]
            share[rows] = divide(gained, survival[:, None])
        with np.errstate(divide="ignore"):
            return -np.log1p(-np.minimum(share, 1.0))

    def _jumps(self) -> Array:
        return np.unique(np.r_[self._curve(self._sample, 0.0).times, self._sample.time])

    def _curve_end(self, X: Array) -> Array:
        return np.full(len(X), self._sample.time.max())

    def _quantile_intervals(
        self, X: Array, ages: Array, quantile: float, level: float, method: str | None
    ) -> Array:
        distinct, index = np.unique(ages, return_inverse=True)

        def at(index: int) -> Array:
            model = self._refitted(distinct[[index]], quantile)
            return model._intervals(model._parameters, level, method)

        with held_warnings() as notes:
            ends = Workers(1, self.verbose).map(at, range(len(distinct)), "Times")
        for note in first_of_each_kind(notes):
            note.relay()
        return np.reshape(ends, (-1, 2))[index]

    def _is_as_fitted(self, ages: Array, quantile: float) -> bool:
        return quantile == self._estimand.quantile and bool((ages == self._estimand.t0).all())

    def _refitted(self, age: Array, quantile: float) -> "CurveQRL":
        """Return the fit of the same rows at another `t0` and quantile, which its tests need."""
        if self._is_as_fitted(age, quantile):
            return self
        other, t0 = copy.copy(self), float(self._past_rounding(age)[0])
        other._estimand = replace(self._estimand, t0=t0, quantile=quantile)
        other._fit(self._sample)
        return other

    def _past_rounding(self, ages: Array) -> Array:
        """Raise the ages so that a row which ends at one, but for rounding, is gone."""
        times = np.r_[0.0, np.sort(self._sample.time)]
        return np.maximum(ages, times[np.searchsorted(times, ages * (1 + ROUNDING), "right") - 1])

    def _curves_from(self, ages: Array) -> Iterator[tuple[Array, Curve, Array, Array]]:
        """Yield rows, a curve, their ages on its clock, and its survival there.

        Many ages share one curve. The rows for which it has run out come again with a later one.
        """
        ages, waiting = self._past_rounding(ages), np.arange(len(ages))
        while len(waiting):
            origin = ages[waiting].min()
            curve, since = self._curve(self._sample, origin), ages[waiting] - origin
            survival = curve.survival_at(since)
            yield waiting, curve, since, survival
            waiting = waiting[survival < _LEAST_SURVIVAL]

    def _resolution(self) -> float:
        times = np.r_[0.0, self._fitted_curve.times]
        step = int(np.searchsorted(times, self._estimate[0]))
        return float(np.diff(times[max(step - 1, 0) : step + 2]).max(initial=0.0))

    def _predictions(self, X: Array) -> Quantities:
        return Linear.of(np.ones((len(X), 1)))

    def _statistic(self, method: str) -> Statistic:
        curve, quantile = self._fitted_curve, self._estimand.quantile
        if method != "bootstrap":
            return (plain_test if method == "plain" else score_test)(curve, quantile)
        draws = np.full((self._n_resamples, 1), np.inf)
        if len(curve.times):
            draws = self._resampler.run(partial(_refit, curve, quantile), curve.sample, 1)
        return OpenBootstrap(self._estimate, np.minimum(draws, curve.end), draws)

    def _influence(self, quantities: Quantities) -> Influence:
        found = self._influence_at(self._estimate[0])
        return found._replace(values=np.repeat(found.values, len(quantities), axis=1))

    def _influence_at(self, value: float) -> Influence:
        curve = self._fitted_curve
        step = int(np.searchsorted(curve.times, value, "right")) - 1
        influence = -curve.influence(step) if step >= 0 else np.zeros(len(curve.sample))
        return Influence(curve.sample.rows, curve.sample.sampling, influence[:, None])


def _refit(curve: Curve, quantile: float, weight: Array) -> Array:
    return np.array([curve.reweighted(weight).quantile(quantile)])


def unreached_message(curve: Curve, t0: float, quantile: float) -> str:
    """Say why a quantile is infinite, and what can be estimated instead."""
    if not len(curve.survivors):
        return (
            f"Nobody is under observation beyond t0={t0:g}, so no quantile can be estimated and "
            "the residual life is inf. Choose an earlier t0, and check that it is in the unit of y."
        )
    reached = curve.cdf.max(initial=0.0)
    if reached == 0:
        return (
            f"No event of interest follows t0={t0:g}, so no quantile can be estimated and the "
            "residual life is inf. Choose an earlier t0, and check how events are coded."
        )
    largest = round_down(reached * (1 + TOUCH / 2))
    return (
        f"The curve never reaches quantile={quantile:g} after t0={t0:g}, so the residual life is "
        f"inf. The largest quantile that can be estimated is {largest:g}."
    )
