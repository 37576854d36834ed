"""What the log-linear regressions share: the survivors, the horizon and the predictions."""

from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from qrlearn._data import options
from qrlearn._data.censoring import read_censoring
from qrlearn._data.formula import FormulaCoder
from qrlearn._data.sample import Sample
from qrlearn._estimators.coefficients import CoefficientsMixin
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic, mahalanobis
from qrlearn._inference.variance import Influence, influence_covariance
from qrlearn._survival.censoring import CoxCensoring, fit_censoring, name_of
from qrlearn._survival.effective_size import at_effective_size
from qrlearn._survival.risk import scale_rows
from qrlearn._utils import Array, brief, counted, divide
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.semiparametric._log_linear import advice
from qrlearn.semiparametric._log_linear.dispersion import Dispersion
from qrlearn.semiparametric._log_linear.equations import ON_FIT, Cohort, IPCWEquation
from qrlearn.semiparametric._log_linear.jung_jeong_equation import JungJeongEquation
from qrlearn.semiparametric._log_linear.reach import (
    censoring_near,
    closing_times,
    fit_pilot,
    solve_within_reach,
)
from qrlearn.semiparametric._log_linear.residual_process import residual_process
from qrlearn.semiparametric._log_linear.sandwich import Sandwich
from qrlearn.semiparametric._log_linear.smoothed_score import SmoothedScore
from qrlearn.semiparametric._log_linear.statistics import EquationBootstrap, SandwichWald, refit

DOCS = {
    "horizon": """
        horizon : "auto", float or None, default="auto"
            How far beyond ``t0`` follow-up can be relied on. A pilot fit says where each subject's
            quantile lies, and its weight falls to 0 as that nears the horizon. The equation is
            then smoothed, and pulled slightly towards the pilot. "auto" takes the time at which
            the censoring curve falls to 0.1 or becomes imprecise. None, with ``censoring="km"``,
            is the published estimator, which short follow-up biases.""",
    "smoothing": """
        smoothing : None, "fixed" or "iterative", default=None
            The width of the normal curves that replace the equation's steps. "fixed" takes each
            fit's rough standard error from the residual scale, and "iterative" updates it by the
            sandwich. None takes it from the pilot, and with ``horizon=None`` keeps the steps.""",
    "fitted": """
        params_ : pandas.Series
            The intercept and the coefficients, which are log time ratios.
        coef_, intercept_ : numpy.ndarray, float
            The same, as scikit-learn has them.
        covariance_ : pandas.DataFrame
            The sandwich covariance of ``params_``.
        rests_on_pilot_ : pandas.Series
            True for a parameter that follow-up does not determine, such as that of a group without
            events. Its estimate is a lognormal extrapolation, and its interval is open.
        censoring_ : "km", "cox" or list of columns
            The model of censoring that was used.
        horizon_ : float
            The horizon, counted from ``t0``; ``inf`` if there is none. Where censoring depends
            on covariates each subject has its own, and this is the longest.
        n_survivors_, n_kept_ : int
            The survivors at ``t0`` that the fit could use, and those of them with some weight in
            the estimating equation.
        n_effective_ : float
            The number of independent, equally weighted subjects that those weights are worth.""",
}
"""The entries that the docstrings of this family share."""

_MOST_UNREACHED = 0.5  # of the survivors: beyond that, the fit describes a minority
_ALARM = 0.01  # a p-value; every analysis runs the test, so false alarms must be rare
_HARMFUL = 4.0  # a squared bias in standard errors, which would cost half of the coverage


class LogLinearQRL(CoefficientsMixin):
    """The model log(quantile residual life) = intercept + X @ coef.

    A subclass names its `_equation_type`, and may refine `_solve`. After the fit, `_sandwich`
    holds the equation (with its cohort) and the estimate.
    """

    _equation_type: ClassVar[type[IPCWEquation]]
    _methods: ClassVar[tuple[str, ...]] = ("smoothed", "dispersion", "wald", "bootstrap")
    _is_published: ClassVar[bool] = True
    """Whether ``horizon=None`` means an estimator without a pilot."""

    _bandwidth: Array | None = None
    """Where `_solve` chooses its own."""

    def _fit(self, sample: Sample) -> None:
        sample = self._within_horizon(sample)
        self._standardizer = self._standardize(sample)
        everyone, equation, root = self._weighted_equation(sample, sample.X)
        self._sandwich, self._rows = Sandwich(equation, self._solve(equation, root)), sample.rows
        self._set_parameters(
            self._sandwich.beta,
            Linear.of(self._standardizer.to_original),
            ["intercept", *self._feature_names],
            np.r_[False, self._standardizer.aliased],
        )
        self._report(equation.cohort, everyone, sample)

    def _within_horizon(self, sample: Sample) -> Sample:
        return at_effective_size(_cut(self._survivors(sample), _check_horizon(self.horizon)))

    def _weighted_equation(self, sample: Sample, X: Array) -> tuple[Cohort, IPCWEquation, Array]:
        """Return all survivors, their equation in the columns `X`, and its root."""
        horizon, censoring = _check_horizon(self.horizon), getattr(self, "censoring", "auto")
        everyone = self._cohort(sample.replace(X=X), horizon, censoring)
        attempt = partial(self._attempt, everyone, horizon, _is_auto(censoring))
        found = attempt(everyone.quantile)
        if found is None:
            largest = advice.largest_quantile(lambda q: _is_sound(attempt(q)), everyone.quantile)
            groups = self._reach_by_group(everyone, sample)
            raise NotIdentifiedError(
                advice.not_identified(self._estimand, horizon, largest, groups)
            )
        return everyone, *found

    def _report(self, c: Cohort, everyone: Cohort, sample: Sample) -> None:
        """Set the public attributes, and warn of what is doubtful."""
        self.intercept_ = float(self.params_.iloc[0])
        self.coef_ = self.params_.to_numpy()[1:].copy()
        self.censoring_ = name_of(c.censoring, getattr(self, "censoring", "auto"))
        self.horizon_ = float(np.exp(c.horizon.max()))
        self.n_survivors_, self.n_kept_ = len(c.kept), int(np.count_nonzero(c.kept))
        if c.pilot is None:
            self._warn_of_published_flaws(everyone)
        else:
            self._warn_of_short_follow_up(c, sample)

    def _survivors(self, sample: Sample) -> Sample:
        """Return the rows that the equation can use, on the clock that starts at t0."""
        return sample.observed_at(self._estimand.t0)

    def _cohort(self, sample: Sample, horizon: float | str | None, censoring: Any) -> Cohort:
        """Fit the model of censoring, and find each row's horizon by it."""
        Z, log_time, log_entry = self._standardizer.transform(sample.X), np.log(sample.time), None
        if sample.entry.any():
            with np.errstate(divide="ignore"):
                log_entry = np.log(sample.entry)
        model = read_censoring(censoring, sample, self._coder, design=Z[:, 1:])
        curve = fit_censoring(log_time, sample.event == 0, sample.weight, entry=log_entry, **model)
        limit = curve.horizon()
        if horizon != "auto":  # the end of follow-up, for the rows whose curve runs out
            limit = np.where(np.isinf(limit), np.inf, curve.last(log_time))
            limit = limit if horizon is None else np.minimum(limit, np.log(horizon) + ON_FIT / 10)
        cohort = Cohort(
            Z=Z,
            log_time=log_time,
            log_entry=log_entry,
            event=sample.event,
            sampling=sample.sampling,
            censoring=curve,
            horizon=limit,
            kept=np.ones(len(sample)),
            quantile=self._estimand.quantile,
            cause=self._estimand.cause or 1,
        )
        if horizon == "auto" and isinstance(curve, CoxCensoring):
            return cohort.replace(horizon=np.minimum(limit, closing_times(cohort)))
        return cohort

    def _attempt(
        self, everyone: Cohort, horizon: Any, is_auto: bool, quantile: float
    ) -> tuple[IPCWEquation, Array] | None:
        """Weight the rows for a quantile and solve their equation; None if they cannot tell."""
        cohort = everyone.replace(quantile=quantile)
        unlimited = np.full(len(cohort.Z), np.inf)
        if horizon is None and self._is_published:
            equation = self._equation_type(cohort.replace(horizon=unlimited))
            root = equation.solve(self._warm_start())
            return None if root is None else (equation, root)
        pilot = fit_pilot(cohort)
        if is_auto:
            margin = self._equation_type.margin
            cohort = cohort.replace(censoring=censoring_near(pilot, cohort, margin))
        if horizon == "auto":
            cohort = cohort.replace(horizon=np.minimum(cohort.horizon, cohort.censoring.horizon()))
        elif horizon is None:
            cohort = cohort.replace(horizon=unlimited)
        return solve_within_reach(self._equation_type, cohort, pilot)

    def _solve(self, equation: Any, root: Array) -> Array:
        """Return the estimate, given the equation's root."""
        return root

    def _warm_start(self) -> Array | None:
        """Return a neighbouring fit on a path, in this fit's working coordinates."""
        if self._neighbour is None:
            return None
        return np.linalg.lstsq(self._standardizer.to_original, self._neighbour.params_, None)[0]

    def _reach_by_group(self, cohort: Cohort, sample: Sample) -> str:
        assert self._coder is not None
        return advice.reach_by_group(cohort, *self._coder.given(sample.X, sample.rows))

    def _warn_of_short_follow_up(self, cohort: Cohort, sample: Sample) -> None:
        if len(names := self.params_.index[self._resting]):
            groups = self._reach_by_group(cohort, sample)
            warn(advice.resting_on_pilot(list(names), groups), ExtrapolationWarning)
        elif (share := cohort.share_within_reach) < 1 - _MOST_UNREACHED:
            warn(
                f"The fit rests on {share:.0%} of the {counted(self.n_survivors_, 'survivor')}: "
                "for the others this quantile lies near or beyond the end of their follow-up. A "
                "lower quantile would use more of them.",
                ExtrapolationWarning,
            )

    def _warn_of_published_flaws(self, everyone: Cohort) -> None:
        if (
            np.isfinite(everyone.horizon).any()
            and (fit_pilot(everyone).fit > everyone.horizon).any()
        ):
            warn(
                "Some subjects' quantiles lie beyond follow-up. With horizon=None they stay in "
                "the estimating equation and bias it. Use horizon='auto'.",
                ExtrapolationWarning,
            )

    @property
    def _resting(self) -> Array:
        return self._sandwich.rests_on_pilot(self._standardizer.to_original)

    @property
    def rests_on_pilot_(self) -> pd.Series:
        """Which parameters follow-up does not determine."""
        check_is_fitted(self)
        return pd.Series(self._resting, index=self.params_.index, name="rests_on_pilot")

    @property
    def n_effective_(self) -> float:
        """Kish's effective number of subjects in the estimating equation."""
        check_is_fitted(self)
        c = self._sandwich.equation.cohort
        return float(divide(c.kept_weight.sum() ** 2, c.kept_weight @ c.kept))

    def predict(self, X: Any) -> Array:
        """Predict the remaining time beyond ``t0``.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        numpy.ndarray of shape (n_samples,)
            In the unit of ``y``, counted from ``t0``.

        Warns
        -----
        ExtrapolationWarning
            If a prediction lies beyond ``horizon_``.
        """
        prediction = super().predict(X)
        if (prediction > self.horizon_ * (1 + ON_FIT)).any():
            warn(
                f"Some predictions lie beyond the horizon of {self.horizon_:.4g}, where the data "
                "cannot check the model.",
                ExtrapolationWarning,
            )
        return prediction

    @property
    def covariance_(self) -> pd.DataFrame:
        """The sandwich covariance of ``params_``, computed when first asked for."""
        check_is_fitted(self)
        to_original = self._standardizer.to_original
        matrix = to_original @ self._sandwich.covariance @ to_original.T
        resting = self._resting
        matrix[self._aliased | resting] = matrix[:, self._aliased | resting] = np.nan
        matrix[resting, resting] = np.inf
        return pd.DataFrame(matrix, index=self.params_.index, columns=self.params_.index)

    def _predictions(self, X: Array) -> Quantities:
        return Linear.of(self._standardizer.transform(X), log=True)

    def _marked_parameters(self) -> list[str]:
        return list(self.params_.index[self._resting])

    def _summary_notes(self) -> list[str]:
        notes = [f"Effective rows used: {self.n_effective_:.0f}"]
        if self._resting.any():
            notes.append("* Beyond follow-up: the estimate rests on a lognormal pilot fit.")
        return notes

    def _ratio_name(self) -> str:
        return "time_ratio"

    def _statistic(self, method: str) -> Statistic:
        if not self._statistics:
            self._check_censoring_model()
        if method == "wald":
            return SandwichWald(self._sandwich)
        if method != "bootstrap":
            return self._own_statistic(method)
        c = self._sandwich.equation.cohort
        sample = c.log_sample.replace(time=np.exp(c.log_time), entry=np.exp(c.log_sample.entry))
        task = partial(refit, self._sandwich.equation, self._estimate, self._bandwidth)
        return EquationBootstrap(self._sandwich, self._resampler.run(task, sample, len(c.Z.T)))

    def _check_censoring_model(self) -> None:
        """Warn if censoring before the fits depends on the covariates, enough to move them."""
        sandwich, c = self._sandwich, self._sandwich.equation.cohort
        if c.event.all() or c.Z.shape[1] == 1 or not self._is_published:
            return
        any_cause = JungJeongEquation(c.replace(event=np.minimum(c.event, 1), cause=1))
        terms = c.kept * any_cause.steady_part(sandwich.fit)
        imbalance = ((c.weight * terms) @ c.Z)[None]
        noise = influence_covariance(scale_rows(terms, c.Z), c.sampling) + 0.01 * sandwich.variance
        pvalue = chdtrc(c.Z.shape[1] - 1, mahalanobis(imbalance, noise)[0])
        if pvalue < _ALARM and mahalanobis(imbalance, sandwich.variance)[0] > _HARMFUL:
            warn(
                f"Censoring depends on the covariates beyond what its model allows for (p = "
                f"{pvalue:.1g}), which biases the estimates. Try "
                f"DoublyRobustQRL, or {advice.other_censoring_model(c.censoring)}."
            )

    def _own_statistic(self, method: str) -> Statistic:
        """Build an inference method other than "wald" and "bootstrap"."""
        if method == "smoothed":
            return SmoothedScore(self._sandwich)
        return Dispersion(cast(SmoothedScore, self._inference("smoothed")))

    def _residual_process(self, by: str | None) -> tuple[pd.Series, Array]:
        given = self._coder.named(self._rows) if isinstance(self._coder, FormulaCoder) else {}
        return residual_process(self._sandwich, self._standardizer, self._feature_names, given, by)

    def _influence(self, quantities: Quantities) -> Influence | None:
        sandwich = self._sandwich
        slope = sandwich.inverse_slope @ quantities.jacobian(self._estimate).T
        c = sandwich.equation.cohort
        influence = -sandwich.equation.influence(self._estimate, c.Z @ slope)
        return Influence(self._rows, c.sampling, influence)


def _is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def _is_sound(found: tuple[IPCWEquation, Array] | None) -> bool:
    """Tell whether a fit holds most of the survivors, and every group that has enough events."""
    if found is None:
        return False
    sandwich, c = Sandwich(*found), found[0].cohort
    at_best = Sandwich(found[0].with_kept(np.ones(len(c.Z)) * c.precision), found[1])
    is_whole = len(sandwich.supported.T) >= len(at_best.supported.T)
    return is_whole and c.share_within_reach >= 1 - _MOST_UNREACHED


def _cut(sample: Sample, horizon: float | str | None) -> Sample:
    """Censor the rows at a horizon that the user has set, so that nothing later is used."""
    if not isinstance(horizon, float):
        return sample
    sample, end = sample.take(sample.entry < horizon), horizon * (1 + ON_FIT / 20)
    return sample.replace(
        time=np.minimum(sample.time, end), event=sample.event * (sample.time < end)
    )


def _check_horizon(horizon: Any) -> float | str | None:
    if horizon is None or _is_auto(horizon):
        return horizon
    if not options.is_number(horizon) or horizon <= 0:
        raise ValueError(
            "horizon must be 'auto', None or a positive time counted from t0, "
            f"not {brief(horizon)}."
        )
    return float(horizon)
