"""Log-linear regression with empirical-likelihood inference."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from qrlearn._docstrings import fill_docstring
from qrlearn._inference.statistic import Statistic, mahalanobis
from qrlearn._inference.variance import influence_covariance
from qrlearn._survival.risk import scale_rows
from qrlearn._utils import Array, counted, listing, warn
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.semiparametric._log_linear.base import DOCS, LogLinearQRL
from qrlearn.semiparametric._log_linear.equations import Cohort, CompleteCaseEquation, IPCWEquation
from qrlearn.semiparametric._log_linear.horizon import keep_identified_rows
from qrlearn.semiparametric._log_linear.likelihood_ratio import SmoothedRatio, StepRatio
from qrlearn.semiparametric._log_linear.precision import earlier_horizon, effective_size
from qrlearn.semiparametric._log_linear.regression_likelihood import RegressionLikelihood

_LEAST_SHARE = 0.08  # of the survivors, as an effective size: the usual horizon keeps over 0.1
_LEAST_EXPECTED = 5  # subjects on each side of the quantile: the usual rule for a chi-squared test
_ALARM = 0.01  # a p-value; every analysis runs the test, so false alarms must be rare


@fill_docstring(**DOCS)
class EmpiricalLikelihoodQRL(LogLinearQRL):
    """Log-linear regression of the quantile residual life, with empirical-likelihood inference.

    The model is ``log q(z) = intercept + z @ coef`` for the quantile ``q`` of ``T - t0`` among
    those who last beyond ``t0``. The estimate is a quantile regression of the complete rows,
    each weighted by its jump in the Kaplan-Meier curve. A test asks how much likelihood those
    jumps must give up for the null to solve the same equation, so a region takes its shape from
    the data.

    Censoring must be independent of the lifetime and of the covariates. If it depends on the
    covariates the fit is biased: use `JungJeongQRL` with ``censoring="cox"``.

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    horizon : "auto", float or None, default="auto"
        Where times are cut, counted from ``t0``. A subject still at risk there is complete, and
        one whose quantile lies beyond it is left out of the equation. "auto" takes the time at
        which the censoring curve falls to 0.1 or becomes imprecise, or an earlier one that makes
        the fit clearly more precise. None is the published estimator: its last row stands for the
        whole unobserved tail, so that its regions cover less and less often as a study with
        limited follow-up grows.
    %(resampling)s

    Attributes
    ----------
    %(fitted)s

    See Also
    --------
    JungJeongQRL, InverseWeightedQRL : The same model, from other equations.

    Notes
    -----
    The inference methods are "smoothed" (the default), "likelihood" and "bootstrap".
    "likelihood" is the published ratio, a step function whose minimum over the untested
    parameters is conservative. "smoothed" evens out the steps in those parameters alone, so on
    untied data the two agree when all parameters are tested.

    References
    ----------
    Jeong, J.-H. (2014). Statistical Inference on Residual Life, section 5.2. Springer.

    Examples
    --------
    >>> from qrlearn import EmpiricalLikelihoodQRL
    >>> from qrlearn.datasets import load_lung
    >>> X, y = load_lung(return_X_y=True)
    >>> model = EmpiricalLikelihoodQRL(t0=0.25).fit(X, y)
    >>> model.hypothesis_test({"age": 0, "sex": 0}).df
    2
    """

    _equation_type = CompleteCaseEquation
    _methods = ("smoothed", "likelihood", "bootstrap")

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        horizon: float | str | None = "auto",
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.horizon = horizon
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _attempt(
        self, everyone: Cohort, horizon: Any, guess: Array | None = None
    ) -> tuple[IPCWEquation, Array] | None:
        found = super()._attempt(everyone, horizon, guess)
        if found is None or horizon != "auto":
            return found
        # The IPCW equation's fit is not swayed by the large weights that are in question.
        pilot = IPCWEquation(found[0].cohort).solve(found[1])
        limit = None if pilot is None else earlier_horizon(found[0].cohort, pilot)
        if limit is not None and (
            cut := keep_identified_rows(everyone.replace(horizon=limit), pilot)
        ):
            equation = CompleteCaseEquation(cut[0])
            if (root := equation.solve(cut[1])) is not None:
                return equation, root
        return found

    def _solve(self, equation: CompleteCaseEquation, root: Array) -> Array:
        c, inverse = equation.cohort, equation.complete
        effective = effective_size(c.Z[:, :1], c.weight * inverse, inverse)
        if effective < _LEAST_SHARE * c.kept_weight.sum():
            warn(
                "The last few rows stand for all who were censored before them, so this fit is "
                f"worth only {counted(effective, 'subject')} and can be far off, even in sign. "
                "Choose a lower quantile, or use InverseWeightedQRL.",
                ExtrapolationWarning,
            )
        return root

    def _check_censoring_model(self) -> None:
        """Warn if the weighted complete rows misrepresent the covariates, enough to move the fit.

        This equation needs independent censoring up to the horizon, and not just up to each fit.
        """
        equation = self._sandwich.equation
        c = equation.cohort
        excess = equation.level - c.quantile * c.kept
        imbalance = (c.weight * excess) @ c.Z
        if imbalance @ c.inverse_gram @ imbalance <= 4 * c.quantile * (1 - c.quantile):
            return  # within two standard errors of uncensored data
        # Taking the censoring curve as known errs on the side of silence.
        noise = influence_covariance(scale_rows(excess, c.Z), c.sampling)
        if (pvalue := chdtrc(len(noise), mahalanobis(imbalance[None], noise)[0])) < _ALARM:
            warn(
                f"Censoring depends on the covariates (p = {pvalue:.1g}), which biases the "
                "estimates. Use JungJeongQRL or InverseWeightedQRL with censoring='cox'."
            )

    def _own_statistic(self, method: str) -> Statistic:
        self._warn_of_few_subjects()
        problem = RegressionLikelihood.of(self._sandwich.equation)
        return (SmoothedRatio if method == "smoothed" else StepRatio)(self._sandwich, problem)

    def _warn_of_few_subjects(self) -> None:
        """Name the coefficients that rest on too few subjects for the chi-squared limit."""
        c = self._sandwich.equation.cohort
        weight, sizes = c.kept_weight, np.full(len(self.params_), np.inf)
        for j, row in enumerate(self._standardizer.to_original @ c.inverse_gram):
            if row.any():
                # For an indicator of a rare level this is about the number who have it.
                share = (c.Z @ (row / np.abs(row).max())) ** 2
                sizes[j] = (weight @ share) ** 2 / (weight @ share**2)
        if (few := sizes * min(c.quantile, 1 - c.quantile) < _LEAST_EXPECTED).any():
            warn(
                f"Inference on {listing(self.params_.index[few])} rests in effect on fewer than "
                f"{_LEAST_EXPECTED} subjects on one side of the quantile, where empirical "
                "likelihood is too confident. Use JungJeongQRL; or merge rare levels, take the "
                "log of a skewed covariate, or choose a quantile nearer 0.5."
            )
