"""What the log-linear regressions share: the survivors, the horizon and the predictions."""

from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from qrlearn._data import options
from qrlearn._data.censoring import read_censoring
from qrlearn._data.sample import Sample
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._inference.bootstrap import Bootstrap
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic, Wald, mahalanobis
from qrlearn._inference.variance import Influence, influence_covariance
from qrlearn._survival.censoring import fit_censoring
from qrlearn._survival.risk import scale_rows
from qrlearn._utils import Array, counted, warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.semiparametric._log_linear.advice import (
    not_identified,
    other_censoring_model,
    short_groups,
)
from qrlearn.semiparametric._log_linear.dispersion import Dispersion
from qrlearn.semiparametric._log_linear.equations import (
    ON_FIT,
    Cohort,
    CompleteCaseEquation,
    IPCWEquation,
)
from qrlearn.semiparametric._log_linear.horizon import keep_identified_rows, largest_quantile
from qrlearn.semiparametric._log_linear.jung_jeong_equation import JungJeongEquation
from qrlearn.semiparametric._log_linear.residual_process import residual_process
from qrlearn.semiparametric._log_linear.smoothed_score import SmoothedScore
from qrlearn.semiparametric._log_linear.smoothing import Sandwich

DOCS = {
    "horizon": """
        horizon : "auto", float or None, default="auto"
            How far beyond ``t0`` follow-up can be relied on. Subjects whose quantile lies
            beyond it say nothing about the coefficients, and are left out of the estimating
            equation. "auto" takes the time at which the censoring curve falls to 0.1 or becomes
            imprecise. None is the published estimator, which short follow-up biases.""",
    "smoothing": """
        smoothing : None, "fixed" or "iterative", default=None
            Replace each step of the equation by a normal curve as wide as that fit's standard
            error. "fixed" takes a rough error from the residual scale; "iterative" updates it
            by the sandwich. Either way the answer does not depend on the covariates' units.""",
    "fitted": """
        params_ : pandas.Series
            The intercept and the coefficients, which are log time ratios.
        coef_, intercept_ : numpy.ndarray, float
            The same, as scikit-learn has them.
        covariance_ : pandas.DataFrame
            The sandwich covariance of ``params_``.
        horizon_ : float
            The horizon, counted from ``t0``; ``inf`` if there is none. Where censoring depends
            on covariates each subject has its own, and this is the longest.
        n_survivors_, n_kept_ : int
            The rows under observation at ``t0``, and those of them in the estimating equation.""",
}
"""The entries that the docstrings of this family share."""


class LogLinearQRL(InferenceMixin):
    """The model log(quantile residual life) = intercept + X @ coef.

    A subclass names its `_equation_type`, and may refine `_solve`. After the fit, `_sandwich`
    holds the equation (with its cohort) and the estimate.
    """

    _equation_type: ClassVar[type[IPCWEquation]]
    _methods: ClassVar[tuple[str, ...]] = ("smoothed", "dispersion", "wald", "bootstrap")

    def _fit(self, sample: Sample) -> None:
        horizon = _check_horizon(self.horizon)
        sample = sample.observed_at(self._estimand.t0)
        self._standardizer = self._standardize(sample)
        model = read_censoring(getattr(self, "censoring", "km"), sample, self._coder)
        log_time = np.log(sample.time)
        everyone = Cohort(
            Z=self._standardizer.transform(sample.X),
            log_time=log_time,
            event=sample.event,
            sampling=sample.sampling,
            censoring=fit_censoring(log_time, sample.event == 0, sample.weight, **model),
            horizon=np.full(len(sample), np.inf),
            kept=np.ones(len(sample), dtype=bool),
            quantile=self._estimand.quantile,
            cause=self._estimand.cause or 1,
        )
        found = self._attempt(everyone, horizon, self._warm_start())
        if found is None:
            raise NotIdentifiedError(self._why_not(everyone, horizon, sample.X))
        equation, start = found
        self._report_horizon(everyone, equation.cohort, horizon)
        beta = self._solve(equation, start)
        self._sandwich = Sandwich(equation, beta)
        self._rows = sample.rows
        self._set_parameters(
            beta,
            Linear.of(self._standardizer.to_original),
            ["intercept", *self._feature_names],
            np.r_[False, self._standardizer.aliased],
        )
        self.intercept_ = float(self.params_.iloc[0])
        self.coef_ = self.params_.to_numpy()[1:].copy()

    def _solve(self, equation: Any, root: Array) -> Array:
        """Return the estimate, given the equation's root."""
        return root

    def _warm_start(self) -> Array | None:
        """Return a neighbouring fit on a path, in this fit's working coordinates."""
        if self._neighbour is None:
            return None
        return np.linalg.lstsq(self._standardizer.to_original, self._neighbour.params_, None)[0]

    def _attempt(
        self, everyone: Cohort, horizon: Any, guess: Array | None = None
    ) -> tuple[IPCWEquation, Array] | None:
        """Choose the rows and solve the equation on them."""
        if horizon is None:
            equation = self._equation_type(everyone)
            root = equation.solve(guess)
            return None if root is None else (equation, root)
        for limit in _horizons(everyone, horizon):
            found = keep_identified_rows(everyone.replace(horizon=limit), guess)
            if found and (solved := self._solve_kept(*found, automatic=horizon == "auto")):
                return solved
        return None

    def _solve_kept(
        self, cohort: Cohort, pilot: Array, *, automatic: bool
    ) -> tuple[IPCWEquation, Array] | None:
        """Solve the estimator's own equation, given the IPCW equation's root on these rows."""
        equation = self._equation_type(cohort)
        root = pilot if self._equation_type is IPCWEquation else equation.solve(pilot)
        return None if root is None else (equation, root)

    def _why_not(self, everyone: Cohort, horizon: Any, X: Array) -> str:
        largest = largest_quantile(
            lambda quantile: bool(self._attempt(everyone.replace(quantile=quantile), horizon)),
            everyone.quantile,
        )
        limit = everyone.horizon if horizon is None else _horizons(everyone, horizon)[-1]
        groups = short_groups(everyone.replace(horizon=limit), X, self._feature_names)
        return not_identified(self._estimand, horizon, largest, groups)

    def _report_horizon(self, everyone: Cohort, cohort: Cohort, horizon: Any) -> None:
        self.horizon_ = float(np.exp(cohort.horizon.max()))
        self.n_survivors_, self.n_kept_ = len(cohort.kept), int(cohort.kept.sum())
        if horizon is None:
            self._warn_of_published_flaws(everyone)
        elif horizon == "auto" and (cohort.horizon > everyone.censoring.horizon()).any():
            warn(
                "This quantile is reached only late in follow-up, where few subjects remain, so "
                "the fit rests on large censoring weights. A lower quantile is more reliable.",
                ExtrapolationWarning,
            )
        elif 2 * cohort.kept_weight.sum() < cohort.weight.sum():
            warn(
                f"The fit uses {self.n_kept_:,} of {counted(self.n_survivors_, 'survivor')}: for "
                f"the others this quantile lies near or beyond the horizon of {self.horizon_:.4g}. "
                "A lower quantile would use more of them.",
                ExtrapolationWarning,
            )

    def _warn_of_published_flaws(self, everyone: Cohort) -> None:
        follow_up = _follow_up(everyone)
        if np.isinf(follow_up).all():
            return
        found = keep_identified_rows(everyone.replace(horizon=follow_up))
        if found is None or (everyone.Z @ found[1] > follow_up + ON_FIT).any():
            warn(
                "Some subjects' quantiles lie beyond follow-up. With horizon=None they stay in "
                "the estimating equation and bias it. Use horizon='auto'.",
                ExtrapolationWarning,
            )
        elif self._equation_type is CompleteCaseEquation:
            weight = everyone.weight * CompleteCaseEquation(everyone).complete
            tail = weight @ (everyone.event == 0)
            if tail**2 > weight.sum():  # the last row alone outweighs the sampling error
                warn(
                    f"Follow-up ends with {tail / weight.sum():.0%} of the lifetimes unobserved. "
                    "With horizon=None the last row stands for them all, which biases the fit "
                    "and its intervals. Use horizon='auto'.",
                    ExtrapolationWarning,
                )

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
        matrix[self._aliased] = matrix[:, self._aliased] = np.nan
        return pd.DataFrame(matrix, index=self.params_.index, columns=self.params_.index)

    def _predictions(self, X: Array) -> Quantities:
        return Linear.of(self._standardizer.transform(X), log=True)

    def _ratio_name(self) -> str:
        return "time_ratio"

    def _statistic(self, method: str) -> Statistic:
        if not self._statistics:
            self._check_censoring_model()
        if method == "wald":
            return Wald(self._estimate, self._sandwich.covariance)
        if method != "bootstrap":
            return self._own_statistic(method)
        c = self._sandwich.equation.cohort
        time = np.exp(c.log_time)
        sample = Sample(time, c.event, np.zeros(len(time)), c.weight, c.Z, self._rows)
        draws = self._resampler.run(self._refit(), sample, len(self._estimate))
        return Bootstrap(self._estimate, draws)

    def _check_censoring_model(self) -> None:
        """Warn if censoring before the fits depends on the covariates, enough to move them."""
        sandwich, c = self._sandwich, self._sandwich.equation.cohort
        if c.event.all() or c.Z.shape[1] == 1:
            return
        any_cause = JungJeongEquation(c.replace(event=np.minimum(c.event, 1), cause=1))
        terms = any_cause.martingales(sandwich.fit)
        imbalance = ((c.weight * terms) @ c.Z)[None]
        noise = influence_covariance(scale_rows(terms, c.Z), c.sampling) + 0.01 * sandwich.variance
        pvalue = chdtrc(c.Z.shape[1] - 1, mahalanobis(imbalance, noise)[0])
        if pvalue < 0.01 and mahalanobis(imbalance, sandwich.variance)[0] > 4:
            warn(
                f"Censoring depends on the covariates beyond what its model allows for (p = "
                f"{pvalue:.1g}), which biases the estimates. Try "
                f"{other_censoring_model(c.censoring)}."
            )

    def _own_statistic(self, method: str) -> Statistic:
        """Build an inference method other than "wald" and "bootstrap"."""
        if method == "smoothed":
            return SmoothedScore(self._sandwich)
        return Dispersion(cast(SmoothedScore, self._inference("smoothed")))

    def _residual_process(self, by: str | None) -> tuple[pd.Series, Array]:
        return residual_process(self._sandwich, self._standardizer, self._feature_names, by)

    def _refit(self) -> Any:
        """Return the function from bootstrap weights to an estimate."""
        return partial(_solve_reweighted, self._sandwich.equation, self._estimate)

    def _influence(self, quantities: Quantities) -> Influence:
        sandwich = self._sandwich
        slope = sandwich.inverse_slope @ quantities.jacobian(self._estimate).T
        c = sandwich.equation.cohort
        influence = -sandwich.equation.influence(self._estimate, c.Z @ slope)
        return Influence(self._rows, c.sampling, influence)


def _solve_reweighted(equation: IPCWEquation, guess: Array, weight: Array) -> Array | None:
    return type(equation)(equation.cohort.reweighted(weight)).solve(guess)


def _check_horizon(horizon: Any) -> float | str | None:
    if horizon is None or (isinstance(horizon, str) and horizon == "auto"):
        return horizon
    if not options.is_number(horizon) or horizon <= 0:
        raise ValueError(
            f"horizon must be 'auto', None or a positive time counted from t0, not {horizon!r}."
        )
    return float(horizon)


def _follow_up(cohort: Cohort) -> Array:
    """Return the last time, for the rows whose censoring curve runs out."""
    curve = cohort.censoring
    return np.where(np.isinf(curve.horizon()), np.inf, curve.last(cohort.log_time))


def _horizons(cohort: Cohort, horizon: float | str) -> list[Array]:
    """List the horizons to try, in log time."""
    follow_up = _follow_up(cohort)
    if not isinstance(horizon, str):
        return [np.minimum(np.log(horizon) + ON_FIT / 10, follow_up)]
    reliable = cohort.censoring.horizon()
    return [reliable, follow_up] if (follow_up > reliable).any() else [reliable]
