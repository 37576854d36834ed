"""Predictions at any `t0` and quantile, for an estimator that gives each row a whole curve."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np

from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.vectors import check_length, read_numbers
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.base import BaseQRL
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._survival.moments import smooth_moments, step_moments, thin
from qrlearn._utils import Array, round_down
from qrlearn._warnings import first_of_each_kind, held_warnings, warn
from qrlearn.exceptions import ExtrapolationWarning

_BLOCK = 512  # rows whose curves are integrated at once
_ROUNDING = 1e-9


class WholeCurveMixin(BaseQRL):
    """A subclass supplies `_quantiles` and `_cumulative_hazard`.

    Every hook takes coded rows `X`, and `ages`: each row's own `t0`, on the clock of ``y``.
    """

    # Where scikit-learn routes metadata, a pipeline passes these on as it does without routing.
    __metadata_request__predict: ClassVar[dict[str, bool]] = {"t0": True, "quantile": True}

    _origin: float = 0.0
    """The time before which the fit knows nothing: `t0` in a landmark fit."""

    _takes_levels_by_row: ClassVar[bool] = False
    """Whether `_quantiles` also takes an array, with a quantile for each row."""

    @abstractmethod
    def _quantiles(self, X: Array, ages: Array, quantile: float) -> Array:
        """Return each row's remaining time; inf where its curve never reaches the quantile."""

    @abstractmethod
    def _cumulative_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        """Return -log(1 - p), with p each row's chance of the event within each of `times`."""

    def _total_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        """Return `_cumulative_hazard` for an event of any cause."""
        return self._cumulative_hazard(X, ages, times)

    def _vet_quantiles(self, X: Array, ages: Array, quantile: float, remaining: Array) -> Array:
        """Return `_quantiles` as the user gets them, and warn of those that are doubtful."""
        return remaining

    def _quantile_table(self, X: Array, ages: Array, quantiles: Array) -> Array:
        """Return `_quantiles` with a column for each. A model may share work between them."""
        return np.column_stack([self._quantiles(X, ages, float(level)) for level in quantiles])

    def _jumps(self) -> Array:
        """Return the sorted times at which the curves jump. After the last they are smooth.

        A model that has jumps, or a finite `_curve_end`, also takes a row of `times` for each row
        in `_cumulative_hazard`.
        """
        return np.empty(0)

    def _curve_end(self, X: Array) -> Array:
        """Return the time after which each row's curve is unknown."""
        return np.full(len(X), np.inf)

    def _moments(self, X: Array, ages: Array, horizon: Array) -> Array:
        """Return the mean and the mean square of each row's remaining life, cut at its horizon."""
        jumps, moments = thin(self._jumps()), np.zeros((2, len(X)))
        for first in range(0, len(X), _BLOCK):
            rows = slice(first, first + _BLOCK)
            hazard = partial(self._hazard_by_row, X[rows], ages[rows])
            start, stop = np.zeros(1), horizon[rows]
            if len(jumps):
                edges = np.clip(np.r_[0.0, jumps] - ages[rows, None], 0.0, stop[:, None])
                moments[:, rows], start = step_moments(hazard, edges), edges[:, -1]
            elif (stop == stop[0]).all():
                stop = stop[:1]
            if (start < stop).any():
                typical = self._typical_life(X[rows], ages[rows], stop)
                moments[:, rows] += smooth_moments(hazard, start, stop, typical)
        return moments

    def _hazard_by_row(self, X: Array, ages: Array, times: Array) -> Array:
        return self._cumulative_hazard(X, ages, times[0] if len(times) == 1 else times)

    def _typical_life(self, X: Array, ages: Array, horizon: Array) -> float:
        """Return a time on the scale of the rows' lives, around which a quadrature starts."""
        with held_warnings():
            lives = np.minimum(self._quantiles(X, ages, 0.5), horizon)
        lives = lives[np.isfinite(lives) & (lives > 0)]
        return float(np.median(lives)) if len(lives) else 1.0

    @public_call
    @fill_docstring()
    def predict(self, X: Any, t0: Any = None, quantile: Any = None) -> Array:
        """Predict the remaining time beyond ``t0``.

        Parameters
        ----------
        %(X)s
        %(t0_by_row)s
        quantile : float or sequence of float, optional
            The quantile, or several; by default as fitted.

        Returns
        -------
        numpy.ndarray of shape (n_samples,) or (n_samples, n_quantiles)
            In the unit of ``y``, counted from ``t0``; ``inf``, with a warning, where the curve
            never reaches the quantile.
        """
        rows, ages = self._read_rows(X, t0)
        if np.ndim(quantile) == 0:
            return self._vetted(rows, ages, np.array([self._read_quantile(quantile)]))[:, 0]
        return self._vetted(rows, ages, options.check_probabilities(quantile, "quantile"))

    @public_call
    @fill_docstring()
    def predict_interval(self, X: Any, coverage: float = 0.8, t0: Any = None) -> Array:
        """Predict the central range of each row's own remaining life.

        Unlike a confidence interval, it does not shrink as the study grows. It takes the fitted
        curve as true: ``CalibratedQRL`` checks and corrects that.

        Parameters
        ----------
        %(X)s
        coverage : float, default=0.8
            The share of lives that should end within their range. The others fall equally on
            either side.
        %(t0_by_row)s

        Returns
        -------
        numpy.ndarray of shape (n_samples, 2)
            The lower and upper ends, counted from ``t0``; ``inf``, with a warning, for an end that
            the curve never reaches. Among competing causes, they bound the time to ``cause``.
        """
        coverage = options.check_probability(coverage, "coverage")
        tails = np.round([(1 - coverage) / 2, (1 + coverage) / 2], 15)
        return self._vetted(*self._read_rows(X, t0), tails)

    @public_call
    @fill_docstring()
    def predict_mean(
        self, X: Any, t0: Any = None, horizon: float | None = None, return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        """Predict the mean remaining time. It leans on the tail far more than a quantile does.

        Parameters
        ----------
        %(X)s
        %(t0_by_row)s
        horizon : float, optional
            Cut each life this long after ``t0``, which gives the restricted mean. A curve that
            stops sooner, as a Kaplan-Meier or Cox curve does at the end of follow-up, is cut there
            with a warning. Among competing causes, this is the time spent without ``cause``.
        return_std : bool, default=False
            Also return the standard deviation of each row's remaining life, cut in the same way.
            It is not the standard error of the mean.

        Returns
        -------
        mean : numpy.ndarray of shape (n_samples,)
            Counted from ``t0``. With a warning, it is ``inf`` for a cured fraction or a tail too
            heavy for a mean, and ``nan`` where the curve has stopped by ``t0``.
        std : numpy.ndarray of shape (n_samples,)
            Only with ``return_std``.
        """
        rows, ages = self._read_rows(X, t0)
        options.check_choice(return_std, "return_std", (False, True))
        limit = np.inf
        if horizon is not None and not (np.ndim(horizon) == 0 and horizon == np.inf):
            limit = options.check_number(horizon, "horizon", positive=True)
        cut = np.clip(self._curve_end(rows) - ages, 0.0, limit)
        mean, square = moments = np.full((2, len(rows)), np.nan)
        known = cut > 0
        moments[:, known] = self._moments(rows[known], ages[known], cut[known])
        self._vet_means(rows, ages, cut, limit, mean)
        if not return_std:
            return mean
        variance = square - np.where(np.isinf(mean), 0.0, mean) ** 2
        return mean, np.sqrt(np.maximum(variance, 0.0))

    def _vet_means(self, X: Array, ages: Array, cut: Array, limit: float, mean: Array) -> None:
        if (unknown := np.isnan(mean)).any():
            warn(
                f"The curve has stopped by t0 for {some_rows(unknown)}, whose mean is nan. Use an "
                "earlier t0, or a model with a tail, such as ParametricQRL.",
                ExtrapolationWarning,
            )
        if (short := ~unknown & (cut < limit * (1 - _ROUNDING))).any():
            left = np.exp(-self._hazard_by_row(X[short], ages[short], cut[short, None]))
            short[short] = left[:, 0] > _ROUNDING
        if short.any():
            warn(
                f"The curve stops short of 0 for {some_rows(short)}, so theirs is a restricted "
                "mean: that of the remaining life cut at the end of follow-up. Set a horizon of at "
                f"most {round_down(cut[short].min()):g} to choose the cut, or predict a quantile.",
                ExtrapolationWarning,
            )
        if np.isinf(mean).any():
            warn(
                "The mean is infinite for some rows: the fitted distribution has a cured "
                "fraction, a competing cause or too heavy a tail. Set a horizon, or predict a "
                "quantile instead."
            )

    def _vetted(self, X: Array, ages: Array, quantiles: Array) -> Array:
        """Return the table of quantiles, with each kind of warning for the first that earns it."""
        table = self._quantile_table(X, ages, quantiles)
        with held_warnings() as notes:
            for level, remaining in zip(quantiles, table.T, strict=True):
                remaining[:] = self._vet_quantiles(X, ages, float(level), remaining)
        for note in first_of_each_kind(notes):
            note.relay()
        return table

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

    def _read_times(self, X: Any, times: Any, t0: Any) -> tuple[Array, Array, Array]:
        rows, ages = self._read_rows(X, t0)
        times = read_numbers(np.atleast_1d(times) if np.ndim(times) == 0 else times, "times")
        return rows, ages, times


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
    """The chance of no event of any kind."""

    @public_call
    @fill_docstring()
    def predict_survival_function(self, X: Any, times: Any, t0: Any = None) -> Array:
        """Predict the chance of lasting some further times, given survival to ``t0``.

        Where causes compete, it is the chance of having none of them.

        Parameters
        ----------
        %(X)s
        %(times)s
        %(t0_by_row)s

        Returns
        -------
        numpy.ndarray of shape (n_samples, n_times)
        """
        return np.exp(-self._total_hazard(*self._read_times(X, times, t0)))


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
        return -np.expm1(-self._cumulative_hazard(*self._read_times(X, times, t0)))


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
