"""What the maximum-likelihood estimators share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from qrlearn._data.sample import Sample
from qrlearn._data.times import ROUNDING
from qrlearn._estimators.coefficients import CoefficientsMixin
from qrlearn._estimators.whole_curve import (
    WholeCurveInferenceMixin,
    largest_quantile_advice,
    some_rows,
    warn_beyond_follow_up,
)
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic, critical_value
from qrlearn._inference.variance import Influence
from qrlearn._optimize.newton import Optimum
from qrlearn._survival.effective_size import subject_weight
from qrlearn._utils import Array, counted, listing
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.parametric._adjusted import Adjusted
from qrlearn.parametric._hazard import Hazard
from qrlearn.parametric._likelihood import LogLikelihood
from qrlearn.parametric._outcome import OutcomeModel
from qrlearn.parametric._quantities import ReportedParameters, ResidualQuantiles
from qrlearn.parametric._spline import Spline
from qrlearn.parametric._statistics import DeltaMethod, Fit, LikelihoodRatio, Refits, Uninformed

_EVENTS_A_PARAMETER = 10  # with fewer, a variance is typically a tenth too small
_BULK = 0.9  # every tail is endless, so a mean is extrapolated only if this quantile is too
_WELL_KNOWN = 0.15  # the relative error up to which a skewed estimate is still nearly normal
_BLOCK = 2**13  # rows times times at once: a quadrature multiplies the memory of each


class MaximumLikelihoodQRL(WholeCurveInferenceMixin, CoefficientsMixin):
    """A subclass hands an `OutcomeModel` to `_fit_model`, and says how to maximise it."""

    _methods = ("adjusted", "wald", "likelihood", "bootstrap")
    _covariates = "optional"
    _takes_df_from_influence = True

    @abstractmethod
    def _maximize(self, likelihood: LogLikelihood) -> tuple[LogLikelihood, list[Optimum]]:
        """Return the likelihood that was maximised and the ends of the searches, best first."""

    def _fit_model(
        self, model: OutcomeModel, sample: Sample, causes: list[int], origin: float = 0.0
    ) -> None:
        """Fit one hazard to each of `causes`. The sample's clock starts at `origin`."""
        unit = subject_weight(sample)
        sample = sample.replace(weight=sample.weight / unit)
        standardizer = self._standardize(sample, model.hazards[0].n_inputs - 1)
        design = standardizer.transform(sample.X)[:, 1:]
        self._standardizer, self._sample = standardizer, sample.replace(X=design)
        self._origin, self._last_time = origin, origin + sample.time.max()

        log_unit = float(
            np.log(np.average(sample.time, weights=sample.weight * (sample.event > 0)))
        )
        pairs = zip(model.hazards, causes, strict=True)
        hazards = tuple(self._placed(hazard, sample, cause, log_unit) for hazard, cause in pairs)
        model = replace(model, hazards=hazards)
        likelihood = _likelihood_of(model, self._sample, causes, log_unit)
        robust = None if sample.cluster is None else sample.sampling
        with np.errstate(all="ignore"):
            self._solution = fit = Fit(*self._maximize(likelihood), log_unit, robust)
        if not np.isfinite(fit.best.value):
            raise NotIdentifiedError(
                "The likelihood overflows at every starting value: the times span too many orders "
                "of magnitude for this distribution. Check the largest times, or try 'lognormal'."
            )

        # A column may have a Greek name too, as the kappa light chain does.
        features, shapes = self._feature_names, model.hazards[0].names
        own = ["intercept", *features, *(f"shape:{s}" if s in features else s for s in shapes)]
        names = own + [f"cause{cause}:{name}" for cause in causes[1:] for name in own]
        aliased = [False, *standardizer.aliased, *[False] * len(shapes)] * len(causes)
        layout = fit.likelihood.layout
        parameters = ReportedParameters.of(
            fit.likelihood.model, layout, log_unit, standardizer.to_original
        )
        self._set_parameters(fit.best.point, parameters, names, np.array(aliased))
        self.intercept_ = float(self.params_.iloc[0])
        self.coef_ = self.params_.to_numpy()[1 : 1 + len(self._feature_names)].copy()
        at_edge = likelihood.is_at_edge(self._estimate)
        penalized = at_edge or fit.likelihood is not likelihood
        value = sample.weight @ likelihood.values(self._estimate) if penalized else fit.best.value
        self.log_likelihood_ = unit * float(value - _timed(sample) @ sample.weight * log_unit)
        self.aic_ = 2 * (layout.size - self.log_likelihood_)
        if isinstance(spline := model.hazards[0].distribution, Spline):
            self.knots_ = origin + np.exp(np.array(spline.knots) + log_unit)
        if at_edge:
            warn(model.hazards[0].distribution.edge)
        self._warn_of_divergence()
        if self._estimand.t0 >= self._last_time:
            warn(
                f"Nobody is under observation beyond t0={self._estimand.t0:g}: follow-up ends at "
                f"{self._last_time:g}. Predictions rest on the distribution's tail alone; check "
                "that t0 is in the unit of y.",
                ExtrapolationWarning,
            )

    def _placed(self, hazard: Hazard, sample: Sample, cause: int, log_unit: float) -> Hazard:
        """Give a hazard what it needs in the working unit of time: knots, and the estimand."""
        if isinstance(hazard.distribution, Spline):
            events = sample.take(sample.event == cause)
            # The likelihood reads the curve at both ends of an interval, unless one is the entry.
            lower = events.time if events.lower is None else events.lower
            ends = np.r_[events.time, np.where(lower > events.entry, lower, events.time)]
            spline = hazard.distribution.placed(np.log(ends) - log_unit, np.tile(events.weight, 2))
            hazard = replace(hazard, distribution=spline)
        log_t0 = float(_log(np.array(self._estimand.t0 - self._origin))) - log_unit
        return replace(hazard, log_t0=log_t0, needed=-np.log1p(-self._estimand.quantile))

    def _warn_of_divergence(self) -> None:
        if self._solution.best.divergence is None:
            return
        heading = self._solution.heading(self._parameters)
        n_causes = len(self._solution.likelihood.model.hazards)
        moves = [
            f"{name!r} keeps {'rising' if side > 0 else 'falling'}"
            for name, side in zip(self.params_.index, heading, strict=True)
            if side
        ]
        if self._solution.is_lost:
            advice = (
                "It was still rising when the search stopped, so all intervals are open. Look for "
                "events that all share one time, that the covariates fit exactly, or that are "
                "the only ones of their cause; or try a distribution with fewer parameters."
            )
        else:
            advice = self._divergence_advice(np.abs(heading).reshape(n_causes, -1).max(axis=0)) + (
                " Such a parameter's value is only where the search stopped. Wald intervals take "
                "its limit as known; method='likelihood' does not."
            )
        warn(
            f"The likelihood has no maximum, or is flat: {', '.join(moves) or 'the fit drifts'}. "
            + advice,
            ConvergenceWarning,
        )

    def _divergence_advice(self, diverges: Array) -> str:
        """Suggest a remedy, given which of a hazard's parameters diverge for any cause."""
        features = [name for name, d in zip(self._feature_names, diverges[1:], strict=False) if d]
        if features:
            return f"Look for a group without events in {listing(features)}, and merge or drop it."
        return "The data favour a limit of this family: try a distribution with fewer parameters."

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of ``params_``, from the observed information.

        With clusters or sampling weights it is the robust one, as R's ``survreg`` gives it.
        """
        check_is_fitted(self)
        gradient = self._parameters.jacobian(self._estimate)
        with np.errstate(all="ignore"):
            gradient *= np.where(self._parameters.log, self.params_, 1.0)[:, None]
            matrix = gradient @ self._solution.covariance @ gradient.T
        diverging = (self._solution.heading(self._parameters) != 0) | self._solution.is_lost
        unknown = self._aliased | diverging
        matrix[unknown] = matrix[:, unknown] = np.nan
        matrix[diverging, diverging] = np.inf
        return pd.DataFrame(matrix, index=self.params_.index, columns=self.params_.index)

    def _quantiles(self, X: Array, ages: Array, quantile: float) -> Array:
        return self._remaining(self._residuals(X, ages, quantile))

    def _vet_quantiles(self, X: Array, ages: Array, quantile: float, remaining: Array) -> Array:
        never = np.isinf(remaining)
        if never.any():
            residuals = self._residuals(X[never], ages[never], quantile)
            self._warn_unreached(residuals, quantile, some_rows(never))
        if (~never & (ages + remaining > self._last_time)).any():
            warn(
                "Some predictions reach beyond the end of follow-up at "
                f"{self._last_time:g}, where the data cannot check the distribution.",
                ExtrapolationWarning,
            )
        return remaining

    def _vet_means(self, X: Array, ages: Array, cut: Array, limit: float, mean: Array) -> None:
        super()._vet_means(X, ages, cut, limit, mean)
        ends = ages + np.minimum(self._quantiles(X, ages, _BULK), cut)
        if (leaning := np.isfinite(mean) & (ends > self._last_time * (1 + ROUNDING))).any():
            warn(
                f"For {some_rows(leaning)}, over {1 - _BULK:.0%} of the lives outlast follow-up, "
                f"which ends at {self._last_time:g}. Their mean rests on a tail that the data "
                "cannot check: set a horizon, or predict a low quantile.",
                ExtrapolationWarning,
            )

    def _read_times(self, X: Any, times: Any, t0: Any) -> tuple[Array, Array, Array]:
        rows, ages, times = super()._read_times(X, times, t0)
        if (ages + times.max(initial=0.0) > self._last_time * (1 + ROUNDING)).any():
            warn_beyond_follow_up(self._last_time)
        return rows, ages, times

    def _summary_notes(self) -> list[str]:
        if self._feature_names:
            return []
        (remaining,) = self._predict(self._encode(None))
        return [
            f"These are the distribution's parameters. The residual life is {remaining:.4g}, and "
            "predict_confidence_interval(None) gives its interval."
        ]

    def _quantile_intervals(
        self, X: Array, ages: Array, quantile: float, level: float, method: str | None
    ) -> Array:
        distinct, index = np.unique(np.column_stack([X, ages]), axis=0, return_inverse=True)
        residuals = self._residuals(distinct[:, :-1], distinct[:, -1], quantile)
        ends = self._intervals(residuals, level, method)[index.ravel()]
        self._vetted(X, ages, np.array([quantile]))  # an interval is as doubtful as its estimate
        return ends

    def _residuals(self, rows: Array, ages: Array, quantile: float) -> ResidualQuantiles:
        fit = self._solution
        return ResidualQuantiles(
            fit.likelihood.model,
            fit.likelihood.layout,
            fit.log_unit,
            design=self._standardizer.transform(rows)[:, 1:],
            log=np.ones(len(rows), dtype=bool),
            log_t0=_log(ages - self._origin) - fit.log_unit,
            log_needed=np.full(len(rows), np.log(-np.log1p(-quantile))),
        )

    def _remaining(self, residuals: ResidualQuantiles) -> Array:
        """Evaluate quantiles. One that the divergence carries upwards has the limit inf."""
        values = residuals.to_user(residuals.evaluate(self._estimate))
        return np.where(self._solution.unbounded(residuals), np.inf, values)

    def _warn_unreached(self, residuals: ResidualQuantiles, quantile: float, who: str) -> None:
        """Say that these quantiles are infinite, and which ones would not be."""
        limits = residuals.limits(self._estimate) * ~self._solution.unbounded(residuals)
        cause = self._estimand.cause
        curve = f"cumulative incidence of cause {cause}" if cause else "distribution"
        warn(
            f"The fitted {curve} never reaches quantile={quantile:g} for {who}, so the prediction "
            f"is inf. {largest_quantile_advice(limits)}",
            ExtrapolationWarning,
        )

    def _cumulative_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        residuals = self._residuals(X, ages, self._estimand.quantile)
        ahead = _log(times)[:, None] - residuals.log_unit
        with np.errstate(all="ignore"):
            parts = [
                part.model.residual_hazard(part.log_t0, ahead, part.inputs(self._estimate))
                for part in residuals.blocks(1 + _BLOCK // max(len(ahead), 1))
            ]
        return np.where(ahead > -np.inf, np.maximum(np.hstack(parts), 0.0), 0.0).T

    def _moments(self, X: Array, ages: Array, horizon: Array) -> Array:
        unbounded = self._solution.unbounded(self._residuals(X, ages, 0.5)) & np.isinf(horizon)
        return np.where(unbounded, np.inf, super()._moments(X, ages, horizon))

    def _row_likelihoods(self, sample: Sample, causes: list[int]) -> Array:
        """Return the log-likelihood of other rows, whose clock starts at the fit's origin."""
        fit = self._solution
        if unseen := sorted(set(np.unique(sample.event).tolist()) - {0, *causes}):
            raise ValueError(f"The model was fitted without any event of cause {listing(unseen)}.")
        rows = sample.replace(X=self._standardizer.transform(sample.X)[:, 1:])
        likelihood = _likelihood_of(fit.likelihood.model, rows, causes, fit.log_unit)
        values = likelihood.values(self._estimate) - _timed(sample) * fit.log_unit
        return np.where(np.isnan(values), -np.inf, values)

    def _method(self, method: str | None) -> str:
        as_released = method is None and self._answers_as_stored
        return super()._method("wald" if as_released else method)

    def _predictions(self, X: Array) -> ResidualQuantiles:
        return self._residuals(*self._as_fitted(X))

    def _statistic(self, method: str) -> Statistic:
        fit = self._solution
        if fit.is_lost:
            return Uninformed(fit)
        events, size = fit.likelihood.n_events, len(self._estimate)
        if self._feature_names and events < _EVENTS_A_PARAMETER * size:
            worth = "" if fit.sampling is None else "the worth of "
            warn(
                f"With {worth}{counted(events, 'event')} for {size} parameters, maximum likelihood "
                "understates the spread, and intervals cover somewhat less than they claim. Use "
                "fewer covariates, or a higher confidence_level."
            )
        if method == "bootstrap":
            return Refits(fit, self._resampler.run(fit.refit, self._sample, len(self._estimate)))
        if method == "likelihood":
            return LikelihoodRatio(fit)
        if method == "adjusted":
            return Adjusted(fit)
        self._warn_of_eta()
        return DeltaMethod(fit)

    def _warn_of_eta(self) -> None:
        """Warn unless the three-parameter Gompertz law's shapes are well known."""
        hazards = self._solution.likelihood.model.hazards
        if "eta" not in hazards[0].names:
            return
        precise = np.sqrt(np.diag(self.covariance_)) < _WELL_KNOWN * np.abs(self.params_.to_numpy())
        first = hazards[0].names.index("rho") - len(hazards[0].names)
        if not precise.reshape(len(hazards), -1)[:, [first, first + 1]].all():
            warn(
                "The likelihood of 'eta' is too lopsided for a Wald interval or test, which would "
                "be too confident. Use the default method for that parameter."
            )

    def _warn_of_rival(self) -> None:
        if (drop := self._solution.rival_drop()) < critical_value(0.95):
            warn(
                f"The likelihood is flat: it has a second maximum only {drop / 2:.2g} lower, so "
                "the data do not settle the parameters. Wald intervals overlook it; use "
                "method='likelihood', or a simpler model."
            )

    def _influence(self, quantities: Quantities) -> Influence:
        fit = self._solution
        gradient = np.nan_to_num(quantities.jacobian(self._estimate), posinf=0.0, neginf=0.0)
        influence = fit.influence(gradient)
        return Influence(self._sample.rows, self._sample.sampling, influence)


def _likelihood_of(
    model: OutcomeModel, sample: Sample, causes: list[int], log_unit: float
) -> LogLikelihood:
    """Return the likelihood of rows whose covariates are in working coordinates."""
    numbers = np.zeros(max(causes) + 1, dtype=np.int16)
    numbers[causes] = np.arange(1, len(causes) + 1)
    return LogLikelihood(
        model,
        _log(sample.time) - log_unit,
        numbers[sample.event],
        _log(sample.entry) - log_unit if sample.entry.any() else None,
        sample.weight,
        sample.X,
        None if sample.lower is None else _log(sample.lower) - log_unit,
    )


def _timed(sample: Sample) -> Array:
    """Tell which rows add a density, whose value depends on the unit of time."""
    return (sample.event > 0) & (True if sample.lower is None else sample.lower == sample.time)


def _log(times: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(times)
