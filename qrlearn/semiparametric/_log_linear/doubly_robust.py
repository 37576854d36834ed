"""Regression by the augmented estimating equation."""

from typing import Any

from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn.semiparametric._log_linear.augmented_equation import AugmentedEquation
from qrlearn.semiparametric._log_linear.base import DOCS, LogLinearQRL


@fill_docstring(**DOCS)
class DoublyRobustQRL(LogLinearQRL):
    """Log-linear regression of the quantile residual life, with two chances to be right.

    The model is ``log q(z) = intercept + z @ coef`` for the quantile ``q`` of ``T - t0`` among
    those who last beyond ``t0``, so ``exp(coef)`` is a time ratio. Events are weighted by a Cox
    model of censoring, and a Cox model of the outcome says what the censored would have done. The
    estimate is consistent if either of the two is right. Without censoring it is smoothed quantile
    regression.

    Censoring and entry must be independent of the lifetime given the covariates. So if follow-up
    depends on the year of entry or the centre, and the lifetime does too, put them in ``X``. Late
    entrants count in full.

    The inference methods are "smoothed" (a score test, the default), "dispersion", "wald" and
    "bootstrap". All allow for both working models having been estimated.

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    cause : int, optional
        Under competing risks, the cause of interest, numbered as in ``make_target``. The quantile
        is then that of its cumulative incidence.
    horizon : "auto", float or None, default="auto"
        How far beyond ``t0`` follow-up can be relied on. A subject's weight falls to 0 as its
        quantile nears that time. "auto" takes the time at which its censoring curve falls to 0.1
        or becomes imprecise. With None the model of the outcome is trusted to the end of the data.
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    %(fitted)s

    See Also
    --------
    InverseWeightedQRL, JungJeongQRL : The same model, by the published equations.
    CoxQRL : Every ``t0`` and quantile from one fit, if hazards are proportional.

    References
    ----------
    Robins and Rotnitzky (1992). Recovery of information and adjustment for dependent censoring
    using surrogate markers. In AIDS Epidemiology, 297-331.

    Examples
    --------
    >>> from qrlearn import DoublyRobustQRL
    >>> from qrlearn.datasets import make_regression
    >>> X, y = make_regression(5000, coef=[0.5], t0=1.0, random_state=0, return_X_y=True)
    >>> DoublyRobustQRL(t0=1.0).fit(X, y).coef_.round(1)
    array([0.5])
    """

    _equation_type = AugmentedEquation
    _for_several_causes = "DoublyRobustQRL(cause=...)"
    _is_published = False

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        cause: int | None = None,
        horizon: float | str | None = "auto",
        formula: str | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.cause = cause
        self.horizon = horizon
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _survivors(self, sample: Sample) -> Sample:
        return sample.survivors(self._estimand.t0).joined()
