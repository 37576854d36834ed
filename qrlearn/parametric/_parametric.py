"""Residual life under a parametric lifetime distribution."""

from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import (
    SurvivalFunctionMixin,
)
from qrlearn._inference.statistic import Statistic
from qrlearn._optimize.newton import Optimum
from qrlearn._utils import Array, warn
from qrlearn.parametric._base import MaximumLikelihoodQRL
from qrlearn.parametric._distributions import DISTRIBUTIONS
from qrlearn.parametric._hazard import Hazard
from qrlearn.parametric._likelihood import LogLikelihood
from qrlearn.parametric._outcome import Lifetime


@fill_docstring()
class ParametricQRL(SurvivalFunctionMixin, MaximumLikelihoodQRL):
    """Quantile residual life from a lifetime distribution fitted by maximum likelihood.

    With H the cumulative hazard of a subject, the remaining time is
    ``H⁻¹(H(t0) - log(1 - quantile)) - t0``. One fit answers for every ``t0`` and quantile.

    The distribution and the form of the effect must be right: otherwise estimates are biased and
    intervals too short, most of all beyond follow-up. Censoring and entry may depend on the
    covariates, but must be independent of the lifetime given them.

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    distribution : str, default="weibull"
        One of these, with its cumulative hazard:

        - "exponential": λt
        - "weibull": λt^κ
        - "gompertz": κ(exp(ρt) - 1)/ρ; a negative ρ leaves a cured fraction
        - "gompertz3": κ(exp(η exp(ρt)) - exp(η))/(ρη)
        - "loglogistic": log(1 + λt^κ)
        - "lognormal": -log Φ((μ - log t)/σ)
        - "pareto": κ log(1 + λt)
        - "exponential_power": exp((λt)^κ) - 1
        - "linear_hazard": λt + κt²/2
    effect : {"aft", "ph"}, default="aft"
        Accelerated time, ``H(t exp(-β'z))``, where a positive coefficient means a longer life;
        or proportional hazards, ``H(t) exp(β'z)``, where it means a shorter one.
    landmark : bool, default=False
        Fit the remaining time of those who outlive ``t0``, instead of the whole lifetime. The
        model then assumes nothing about earlier times, and cannot predict from them.
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        ``intercept``, the coefficients, and then ``kappa``, ``sigma``, ``rho`` or ``eta`` as in
        the formulas above. One of those that covariates would change is that of a subject with
        the mean covariates.
    coef_ : numpy.ndarray
        Log time ratios ("aft") or log hazard ratios ("ph").
    intercept_ : float
        The log time scale ("aft") or log hazard level ("ph").
    covariance_ : pandas.DataFrame
        The covariance of ``params_``; ``nan`` for an aliased coefficient, and an infinite
        variance for a parameter without a finite estimate.
    log_likelihood_ : float
        The maximum, with densities in the unit of ``y``.
    aic_ : float
        Akaike's criterion. Landmark fits are comparable only at the same ``t0``.

    References
    ----------
    Jeong (2014), *Statistical Inference on Residual Life*, sections 3.4 and 3.6.

    Examples
    --------
    >>> from qrlearn import ParametricQRL
    >>> from qrlearn.datasets import load_channing
    >>> X, y = load_channing(return_X_y=True)
    >>> model = ParametricQRL(distribution="gompertz", effect="ph").fit(X, y)
    >>> model.predict(X[X["male"] == 1].head(2), t0=[75, 85]).round(1)
    array([9.9, 5. ])
    """

    _for_several_causes = "ParametricCompetingRisksQRL"

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        distribution: str = "weibull",
        effect: str = "aft",
        landmark: bool = False,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.distribution = distribution
        self.effect = effect
        self.landmark = landmark
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        name = options.check_choice(self.distribution, "distribution", DISTRIBUTIONS)
        effect = options.check_choice(self.effect, "effect", ("aft", "ph"))
        landmark = options.check_choice(self.landmark, "landmark", (False, True))
        self._model = Lifetime((Hazard(DISTRIBUTIONS[name], effect),))
        origin = self._estimand.t0 if landmark else 0.0
        self._fit_model(self._model, sample.survivors(origin) if origin else sample, [1], origin)

    def _maximize(self, likelihood: LogLikelihood) -> tuple[LogLikelihood, list[Optimum]]:
        return likelihood, likelihood.fit()

    @public_call
    @fill_docstring()
    def predict_mean(self, X: Any, t0: Any = None) -> Array:
        """Predict the mean remaining time. It leans on the tail far more than a quantile does.

        Parameters
        ----------
        %(X)s
        %(t0_by_row)s

        Returns
        -------
        numpy.ndarray of shape (n_samples,)
            Counted from ``t0``; ``inf`` with a cured fraction or a tail too heavy for a mean.
        """
        medians = self._residuals(*self._read_rows(X, t0), 0.5)
        with np.errstate(all="ignore"):
            parts = [
                self._model.log_mean(p.log_t0, p.inputs(self._estimate)) for p in medians.blocks()
            ]
            means = np.exp(np.concatenate(parts) + medians.log_unit)
        means[self._solution.unbounded(medians)] = np.inf
        if np.isinf(means).any():
            warn(
                "The mean is infinite for some rows: the fitted distribution has a cured "
                "fraction or too heavy a tail. Predict a quantile instead."
            )
        return means

    def _statistic(self, method: str) -> Statistic:
        if method == "wald":
            self._warn_of_rival()
        return super()._statistic(method)

    def _ratio_name(self) -> str | None:
        if not self._feature_names:
            return None
        return "time_ratio" if self._model.hazards[0].effect == "aft" else "hazard_ratio"
