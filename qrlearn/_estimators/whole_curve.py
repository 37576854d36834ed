"""Predictions at any `t0` and quantile, for an estimator that gives each row a whole curve."""

from abc import abstractmethod
from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.vectors import check_length, read_numbers
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.base import BaseQRL
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._utils import Array, round_down, warn
from qrlearn.exceptions import ExtrapolationWarning


class WholeCurveMixin(BaseQRL):
    """A subclass supplies `_quantiles` and `_cumulative_hazard`.

    Every hook takes coded rows `X`, and `ages`: each row's own `t0`, on the clock of ``y``.
    """

    _origin: float = 0.0
    """The time before which the fit knows nothing: `t0` in a landmark fit."""

    @abstractmethod
    def _quantiles(self, X: Array, ages: Array, quantile: float) -> Array:
        """Return each row's remaining time; inf where its curve never reaches the quantile."""

    @abstractmethod
    def _cumulative_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        """Return -log(1 - p), with p each row's chance of the event within each of `times`."""

    def _vet_quantiles(self, X: Array, ages: Array, quantile: float, remaining: Array) -> Array:
        """Return `_quantiles` as the user gets them, and warn of those that are doubtful."""
        return remaining

    @public_call
    @fill_docstring()
    def predict(self, X: Any, t0: Any = None, quantile: float | None = None) -> Array:
        """Predict the remaining time beyond ``t0``.

        Parameters
        ----------
        %(X)s
        %(t0_by_row)s
        %(other_quantile)s

        Returns
        -------
        numpy.ndarray of shape (n_samples,)
            In the unit of ``y``, counted from ``t0``; ``inf``, with a warning, where the curve
            never reaches the quantile.
        """
        asked = *self._read_rows(X, t0), self._read_quantile(quantile)
        return self._vet_quantiles(*asked, self._quantiles(*asked))

    def _predict(self, X: Array) -> Array:
        return self._quantiles(*self._as_fitted(X))

    def _as_fitted(self, X: Array) -> tuple[Array, Array, float]:
        """Return the arguments of `_quantiles` for the estimator's own `t0` and quantile."""
        return X, np.full(len(X), self._estimand.t0), self._estimand.quantile

    def _read_rows(self, X: Any, t0: Any) -> tuple[Array, Array]:
        """Return the coded rows and their ages. Where `X` is None, `t0` sets their number."""
        rows = self._encode(X)
        if np.ndim(t0) == 0:
            age = self._estimand.t0 if t0 is None else np.asarray(t0)[()]
            ages = np.full(len(rows), options.check_number(age, "t0"))
        else:
            ages = read_numbers(t0, "t0")
            rows = np.empty((len(ages), 0)) if X is None else rows
            check_length("t0", len(ages), len(rows), "X")
        if (ages < self._origin).any():
            raise ValueError(
                f"This model was fitted to those who outlive {self._origin:g}, and knows nothing "
                f"of t0={ages.min():g}. Fit it again with that t0."
            )
        return rows, ages

    def _read_quantile(self, quantile: Any) -> float:
        if quantile is None:
            return self._estimand.quantile
        return options.check_probability(quantile, "quantile")

    def _hazard(self, X: Any, times: Any, t0: Any) -> Array:
        rows, ages = self._read_rows(X, t0)
        times = read_numbers(np.atleast_1d(times) if np.ndim(times) == 0 else times, "times")
        return self._cumulative_hazard(rows, ages, times)


class WholeCurveInferenceMixin(WholeCurveMixin, InferenceMixin):
    """A whole curve with inference has intervals anywhere on it, from `_quantile_intervals`."""

    @abstractmethod
    def _quantile_intervals(
        self, X: Array, ages: Array, quantile: float, level: float, method: str | None
    ) -> Array:
        """Return the two ends for each of `_quantiles`."""

    @public_call
    @fill_docstring()
    def predict_confidence_interval(
        self,
        X: Any,
        confidence_level: float = 0.95,
        method: str | None = None,
        *,
        t0: Any = None,
        quantile: float | None = None,
    ) -> Array:
        """Compute an interval for each row's quantile. It is not a range for its lifetime.

        Parameters
        ----------
        %(X)s
        %(confidence_level)s
        %(method)s
        %(t0_by_row)s
        %(other_quantile)s

        Returns
        -------
        numpy.ndarray of shape (n_samples, 2)
            The lower and upper ends, counted from ``t0``. The upper end is ``inf`` where the data
            cannot bound the quantile.
        """
        asked = *self._read_rows(X, t0), self._read_quantile(quantile)
        return self._quantile_intervals(*asked, confidence_level, method)


class SurvivalFunctionMixin(WholeCurveMixin):
    """The curve of one kind of event."""

    @public_call
    @fill_docstring()
    def predict_survival_function(self, X: Any, times: Any, t0: Any = None) -> Array:
        """Predict the chance of lasting some further times, given survival to ``t0``.

        Parameters
        ----------
        %(X)s
        %(times)s
        %(t0_by_row)s

        Returns
        -------
        numpy.ndarray of shape (n_samples, n_times)
        """
        return np.exp(-self._hazard(X, times, t0))


class CumulativeIncidenceMixin(WholeCurveMixin):
    """The curve of one among competing causes."""

    @public_call
    @fill_docstring()
    def predict_cumulative_incidence(self, X: Any, times: Any, t0: Any = None) -> Array:
        """Predict a survivor's chance of having the cause within some times after ``t0``.

        Parameters
        ----------
        %(X)s
        %(times)s
        %(t0_by_row)s

        Returns
        -------
        numpy.ndarray of shape (n_samples, n_times)
        """
        return -np.expm1(-self._hazard(X, times, t0))


def warn_beyond_follow_up(end: float) -> None:
    """Say that a curve was read after the last observed time."""
    warn(
        f"Some results lie beyond the end of follow-up, at {end:g}, where the data cannot check "
        "the curve.",
        ExtrapolationWarning,
    )


def largest_quantile_advice(reach: Array) -> str:
    """Advise on rows whose curves stop short, given the share of events that each reaches."""
    flat = reach <= 1e-100
    largest = f"{round_down(reach[~flat].min(initial=1.0)):g}"
    if not flat.any():
        return f"The largest quantile that can be estimated is {largest}."
    who = "There" if flat.all() else f"For {np.count_nonzero(flat):,} of them"
    others = "" if flat.all() else f" For the others, the largest that can be is {largest}."
    return (
        f"{who} the curve does not move after t0, so no quantile can be estimated: that takes an "
        f"earlier t0, or more events among such rows.{others}"
    )


def some_rows(picked: Array) -> str:
    """Say how many of the rows a mask picks."""
    return f"some rows ({np.count_nonzero(picked):,} of {len(picked):,})"
