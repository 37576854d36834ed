"""One cause's quantile residual life under a parametric model of all causes."""

from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import (
    CumulativeIncidenceMixin,
)
from qrlearn._optimize.newton import Optimum
from qrlearn._utils import Array
from qrlearn._warnings import warn
from qrlearn.parametric._base import MaximumLikelihoodQRL
from qrlearn.parametric._catalogue import choose_distribution
from qrlearn.parametric._hazard import Hazard
from qrlearn.parametric._incidence import CauseSpecific, Direct
from qrlearn.parametric._joint import fit_causes
from qrlearn.parametric._likelihood import LogLikelihood
from qrlearn.parametric._outcome import Lifetime
from qrlearn.parametric._quantities import ResidualQuantiles

_FORMS = {"direct": Direct, "cause_specific": CauseSpecific}
_REMEDY = "parameterization='cause_specific' cannot have this fault."


@fill_docstring()
class ParametricCompetingRisksQRL(CumulativeIncidenceMixin, MaximumLikelihoodQRL):
    """The time by which a share of the survivors will have had one of several competing causes.

    With F the cumulative incidence of the cause and S all-cause survival, that is the θ at which
    ``(F(t0 + θ) - F(t0)) / S(t0)`` reaches the quantile. It is infinite if the cause is too rare.

    Every cause is modelled, and a wrong model for any of them biases the result. Censoring and
    entry may depend on the covariates, but must be independent of the outcome given them. The
    causes need not be independent of each other.

    Parameters
    ----------
    t0 : float, default=0.0
        The time already survived free of every cause, in the unit of ``y``.
    %(quantile)s
    %(cause)s
    distribution : str, default="gompertz"
        Each cause's baseline H, from those of `ParametricQRL`. The direct form needs incidences
        that can level off below 1, as "gompertz" and "gompertz3" do.
    parameterization : {"direct", "cause_specific"}, default="direct"
        "direct" gives each cause the incidence ``1 - (1 + α exp(β'z) H(t))^(-1/α)``, so a positive
        coefficient means more of that cause. "cause_specific" models each cause's hazard among
        those still free of all events, and integrates.
    link : {"ph", "po", "odds_rate"}, default="ph"
        Proportional hazards (α → 0), proportional odds (α = 1), or an estimated α for each cause.
        In the cause-specific form it gives the cumulative hazard ``log(1 + α exp(β'z) H(t)) / α``.
    n_knots : int, default=2
        The number of inner knots of each cause's "spline".
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The parameters of ``cause``, named as in `ParametricQRL` with ``effect="ph"`` and followed
        by ``alpha`` if it is estimated. Then come the other causes', named like ``cause2:age``.
    coef_ : numpy.ndarray
        The coefficients of ``cause``.
    intercept_ : float
        The log level of its hazard.
    covariance_ : pandas.DataFrame
        The covariance of ``params_``.
    log_likelihood_ : float
        The maximum, with densities in the unit of ``y``.
    aic_ : float
        Akaike's criterion, comparable between the two forms.

    References
    ----------
    Jeong (2014), *Statistical Inference on Residual Life*, chapter 4, (4.24) to (4.34).

    Examples
    --------
    >>> from qrlearn import ParametricCompetingRisksQRL
    >>> from qrlearn.datasets import load_mgus2
    >>> X, y = load_mgus2(return_X_y=True)
    >>> model = ParametricCompetingRisksQRL(t0=5, quantile=0.05).fit(None, y)
    >>> model.predict(None).round(1)
    array([5.7])
    """

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        cause: int = 1,
        distribution: str = "gompertz",
        parameterization: str = "direct",
        link: str = "ph",
        n_knots: int = 2,
        formula: str | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.cause = cause
        self.distribution = distribution
        self.parameterization = parameterization
        self.link = link
        self.n_knots = n_knots
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        distribution = choose_distribution(self.distribution, self.n_knots)
        form = options.check_choice(self.parameterization, "parameterization", _FORMS)
        link = options.check_choice(self.link, "link", ("ph", "po", "odds_rate"))
        causes = sample.causes(self._estimand.cause or 1)
        hazards = (Hazard(distribution, "ph", link),) * len(causes)
        self._fit_model((_FORMS[form] if len(causes) > 1 else Lifetime)(hazards), sample, causes)
        self._warn_of_rival()

        typical = self._predictions(self._standardizer.mean[None])
        if np.isinf(self._remaining(typical)).all():
            who = "a subject with the mean covariates" if self._feature_names else "the survivors"
            self._warn_unreached(typical, self._estimand.quantile, who)

    def _maximize(self, likelihood: LogLikelihood) -> tuple[LogLikelihood, list[Optimum]]:
        maximized, optima = fit_causes(likelihood)
        if maximized is not likelihood:
            warn(
                "Too few rows are censored late to keep the causes' incidences from adding up to "
                "more than 1, so the fit is constrained and its intervals are approximate. "
                + _REMEDY
            )
        return maximized, optima

    def _log_likelihoods(self, sample: Sample) -> Array:
        return self._row_likelihoods(sample, self._sample.causes(self._estimand.cause or 1))

    def _cumulative_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        hazard = super()._cumulative_hazard(X, ages, times)
        _warn_of_no_survivors(np.isnan(hazard).any(axis=1))
        return hazard

    def _vet_quantiles(self, X: Array, ages: Array, quantile: float, remaining: Array) -> Array:
        remaining = self._vet_direct(self._residuals(X, ages, quantile), remaining)
        return super()._vet_quantiles(X, ages, quantile, remaining)

    def _vet_direct(self, residuals: ResidualQuantiles, remaining: Array) -> Array:
        """Catch the rows for which directly modelled incidences add up to more than 1."""
        if not isinstance(residuals.model, Direct):
            return remaining
        _warn_of_no_survivors(remaining == 0)
        answered = (remaining > 0) & np.isfinite(remaining)
        rows = residuals.take(answered)
        with np.errstate(all="ignore"):
            log_end = np.logaddexp(rows.log_t0, np.log(remaining[answered]) - rows.log_unit)
            survival = residuals.model.survival(log_end, rows.inputs(self._estimate))
        if (survival < 0).any():
            warn(
                "For some rows the causes' fitted incidences add up to more than 1 by "
                f"the predicted time, so the model does not hold there. {_REMEDY}"
            )
        return np.where(remaining == 0, np.nan, remaining)

    def _divergence_advice(self, diverges: Array) -> str:
        if diverges[-1] and self._solution.likelihood.model.hazards[0].link == "odds_rate":
            return "The data say little about the odds rate: try link='ph' or link='po'."
        return super()._divergence_advice(diverges)

    def _no_effect(self) -> dict[str, float]:
        model, size = self._solution.likelihood.model, len(self._feature_names)
        by_cause = self.params_.index.to_numpy().reshape(len(model.hazards), -1)
        return dict.fromkeys(by_cause[:, 1 : 1 + size].ravel(), 0.0)

    def _ratio_name(self) -> str | None:
        model = self._solution.likelihood.model
        hazard = "subhazard_ratio" if isinstance(model, Direct) else "hazard_ratio"
        names = {"ph": hazard, "po": "odds_ratio"}
        return names.get(model.hazards[0].link) if self._feature_names else None


def _warn_of_no_survivors(impossible: Any) -> None:
    if impossible.any():
        warn(
            "For some rows the causes' fitted incidences already add up to 1 at t0: the "
            f"model has no such survivor, so the result is nan. {_REMEDY}"
        )
