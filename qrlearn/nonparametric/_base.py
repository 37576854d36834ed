"""The one-sample engine: a curve with an influence function gives the whole interface."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np

from qrlearn._data.ages import read_ages, read_quantile
from qrlearn._data.sample import Sample
from qrlearn._data.target import ROUNDING
from qrlearn._estimators.base import BaseQRL
from qrlearn._inference.open_bootstrap import OpenBootstrap
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.step_test import plain_test, score_test
from qrlearn._inference.variance import Influence
from qrlearn._survival.curve import TOUCH, Curve
from qrlearn._utils import Array, counted, round_down, warn

_LEAST_SURVIVAL = 1e-3  # below this, conditioning on a later time would cost too many digits


class CurveQRL(BaseQRL):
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
        verbose: int = 0,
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

    def predict(self, X: Any, t0: Any = None, quantile: float | None = None) -> Array:
        """Predict the remaining time beyond ``t0``.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), or None
            Only its number of rows is used. None gives one prediction for each ``t0``.
        t0 : float or array-like of shape (n_samples,), optional
            The time already survived, one for all rows or one a row; by default as fitted.
        quantile : float, optional
            The quantile; by default as fitted.

        Returns
        -------
        numpy.ndarray of shape (n_samples,)
            In the unit of ``y``, counted from ``t0``; ``inf`` where the quantile is never reached.
        """
        fitted = super().predict(X)
        if t0 is None and quantile is None:
            return fitted
        quantile = read_quantile(quantile, self._estimand.quantile)
        starts = read_ages(t0, self._estimand.t0, None if X is None else len(fitted))
        remaining = self._quantiles_at(starts, quantile)
        if unreached := np.count_nonzero(np.isinf(remaining)):
            warn(
                f"Follow-up never reaches quantile={quantile:g} for {counted(unreached)}, which "
                "get inf. Choose a smaller quantile or an earlier t0."
            )
        return remaining

    def _quantiles_at(self, starts: Array, quantile: float) -> Array:
        """Read many starting times off one curve, and start afresh where that has run out."""
        times = np.r_[0.0, np.sort(self._sample.time)]
        nearest = times[np.searchsorted(times, starts * (1 + ROUNDING), "right") - 1]
        starts = np.maximum(starts, nearest)  # a row that ends at t0, but for rounding, is gone
        remaining, waiting = np.empty(len(starts)), np.arange(len(starts))
        while len(waiting):
            origin = starts[waiting].min()
            curve, since = self._curve(self._sample, origin), starts[waiting] - origin
            survival = curve.survival_at(since)
            needed = curve.cdf_at(since) + quantile * (1 - TOUCH) * survival
            ends = np.r_[curve.times, np.inf][np.searchsorted(curve.cdf, needed)]
            remaining[waiting] = ends - since
            waiting = waiting[survival < _LEAST_SURVIVAL]
        return remaining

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
        """Return `_influence` as it would be if the quantile had this value."""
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
