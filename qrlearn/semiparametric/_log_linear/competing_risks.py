"""Regression on one cause's quantile residual life."""

from typing import Any

from qrlearn._docstrings import fill_docstring
from qrlearn.semiparametric._log_linear.base import DOCS
from qrlearn.semiparametric._log_linear.inverse_weighted import IPCWEquationQRL


@fill_docstring(**DOCS)
class CompetingRisksQRL(IPCWEquationQRL):
    """Log-linear regression of one cause's quantile residual life, under competing risks.

    The quantile ``q`` is the time beyond ``t0`` by which that share of the survivors has failed
    of the cause, and the model is ``log q(z) = intercept + z @ coef``. The estimate solves
    ``sum z * [(event == cause) * (r <= q) / G(r-) - quantile] = 0``, with ``r`` the observed
    residual time and ``G`` the survivors' censoring curve.

    A quantile exists only if the cause's cumulative incidence reaches it, so a rare cause needs
    a low one. Otherwise ``fit`` raises an error with the largest that can be estimated.

    The inference methods are "smoothed" (a score test, the default), "dispersion", "wald" and
    "bootstrap".

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    %(cause)s
    %(horizon)s
    %(censoring)s
    %(smoothing)s
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    %(fitted)s

    See Also
    --------
    FineGrayQRL : Proportional subdistribution hazards.
    AalenJohansenQRL : The same quantile without covariates.

    References
    ----------
    Jeong (2014). Statistical Inference on Residual Life. Springer. Equation (4.46).

    Examples
    --------
    >>> from qrlearn import CompetingRisksQRL
    >>> from qrlearn.datasets import load_mgus2
    >>> X, y = load_mgus2(return_X_y=True)
    >>> model = CompetingRisksQRL(t0=5.0, quantile=0.25, cause=2).fit(X, y)
    >>> bool(model.params_["age"] < 0)
    True
    """

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        cause: int = 1,
        horizon: float | str | None = "auto",
        censoring: Any = "auto",
        smoothing: str | None = None,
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
        self.censoring = censoring
        self.smoothing = smoothing
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
