"""Log-linear regression with empirical-likelihood inference."""

from typing import Any

import numpy as np

from qrlearn._docstrings import fill_docstring
from qrlearn._inference.statistic import Statistic
from qrlearn._survival.censoring import KaplanMeierCensoring
from qrlearn._utils import listing
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.semiparametric._log_linear.base import DOCS, LogLinearQRL
from qrlearn.semiparametric._log_linear.equations import Cohort, CompleteCaseEquation
from qrlearn.semiparametric._log_linear.likelihood_ratio import ScoreRatio, SmoothedRatio, StepRatio
from qrlearn.semiparametric._log_linear.regression_likelihood import RegressionLikelihood

_LEAST_EXPECTED = 5  # subjects on each side of the quantile: the usual rule for a chi-squared test


@fill_docstring(**DOCS)
class EmpiricalLikelihoodQRL(LogLinearQRL):
    """Log-linear regression of the quantile residual life, with empirical-likelihood inference.

    The model is ``log q(z) = intercept + z @ coef`` for the quantile ``q`` of ``T - t0`` among
    those who last beyond ``t0``. The estimate is a quantile regression of the complete rows,
    each weighted by its inverse chance of being uncensored. A test asks how much likelihood the
    rows' masses must give up for the null to solve the same equation, so a region takes its shape
    from the data. The fit is biased if the model of censoring is wrong.

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    %(horizon)s
    %(censoring)s
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    %(fitted)s

    See Also
    --------
    DoublyRobustQRL, JungJeongQRL, InverseWeightedQRL : The same model, from other equations.

    Notes
    -----
    The inference methods are "smoothed" (the default), "likelihood" and "bootstrap".
    "likelihood" is the published ratio, a step function whose minimum over the untested
    parameters is conservative. "smoothed" evens out the steps. The likelihood is that of the
    censored data with ``horizon=None, censoring="km"``, and otherwise that of the rows' influences.
    With clusters or sampling weights, "smoothed" takes the likelihood of the clusters' influences,
    and "likelihood" is divided by the design effect.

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
        censoring: Any = "auto",
        formula: str | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.horizon = horizon
        self.censoring = censoring
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _warn_of_published_flaws(self, everyone: Cohort) -> None:
        super()._warn_of_published_flaws(everyone)
        weight = everyone.weight * self._sandwich.equation.level / everyone.quantile
        tail = weight @ (everyone.event == 0)
        if tail**2 > weight.sum():  # the last row alone outweighs the sampling error
            warn(
                f"Follow-up ends with {tail / weight.sum():.0%} of the lifetimes unobserved. "
                "With horizon=None the last row stands for them all, which biases the fit "
                "and its intervals. Use horizon='auto'.",
                ExtrapolationWarning,
            )

    def _own_statistic(self, method: str) -> Statistic:
        self._warn_of_few_subjects()
        sandwich, c = self._sandwich, self._sandwich.equation.cohort
        is_published = c.pilot is None and type(c.censoring) is KaplanMeierCensoring
        if is_published and (c.sampling.cluster is None or method == "likelihood"):
            problem = RegressionLikelihood.of_complete_rows(sandwich.equation)
            return (SmoothedRatio if method == "smoothed" else StepRatio)(sandwich, problem)
        if method == "smoothed":
            return ScoreRatio(sandwich)
        return StepRatio(sandwich, RegressionLikelihood.of_influences(sandwich))

    def _warn_of_few_subjects(self) -> None:
        """Name the coefficients that rest on too few subjects for the chi-squared limit."""
        c = self._sandwich.equation.cohort
        weight, sizes = c.kept_weight, np.full(len(self.params_), np.inf)
        for j, row in enumerate(self._standardizer.to_original @ c.inverse_gram):
            if row.any():
                # For an indicator of a rare level this is about the number who have it.
                share = (c.Z @ (row / np.abs(row).max())) ** 2
                sizes[j] = (weight @ share) ** 2 / (weight @ share**2)
        few = (sizes * min(c.quantile, 1 - c.quantile) < _LEAST_EXPECTED) & ~self._resting
        if few.any():
            warn(
                f"Inference on {listing(self.params_.index[few])} rests in effect on fewer than "
                f"{_LEAST_EXPECTED} subjects on one side of the quantile, where empirical "
                "likelihood is too confident. Use DoublyRobustQRL; or merge rare levels, take the "
                "log of a skewed covariate, or choose a quantile nearer 0.5."
            )
