"""Regression on one cause's quantile residual life."""

from typing import Any

from qrlearn.semiparametric._log_linear.inverse_weighted import IPCWEquationQRL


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
    t0 : float, default=0.0
        The time that subjects have already lasted.
    quantile : float, default=0.5
        The quantile of the remaining time.
    cause : int, default=1
        The cause of interest, as numbered by ``make_target``.
    horizon : "auto", float or None, default="auto"
        How far beyond ``t0`` follow-up can be relied on. Subjects whose quantile lies beyond it
        say nothing about the coefficients, and are left out of the estimating equation. "auto"
        takes the time at which the censoring curve falls to 0.1 or becomes imprecise. None is
        the published estimator, which short follow-up biases.
    censoring : "km", "cox" or list of columns, default="km"
        The model of censoring: one Kaplan-Meier curve, a Cox model on all covariates, or a
        curve for each combination of the listed columns. "km" biases the fit if censoring
        depends on the covariates.
    smoothing : None, "fixed" or "iterative", default=None
        Replace each step of the equation by a normal curve as wide as that fit's standard
        error. "fixed" takes a rough error from the residual scale; "iterative" updates it by
        the sandwich. Either way the answer does not depend on the covariates' units.
    n_resamples : int, default=500
        The number of bootstrap replicates.
    n_jobs : int, optional
        Parallel jobs for grids, intervals and the bootstrap. It never changes a result.
    random_state : int, optional
        The bootstrap's seed.
    verbose : int, default=0
        Show progress bars.

    Attributes
    ----------
    params_ : pandas.Series
        The intercept and the coefficients, which are log time ratios.
    coef_, intercept_ : numpy.ndarray, float
        The same, as scikit-learn has them.
    covariance_ : pandas.DataFrame
        The sandwich covariance of ``params_``.
    horizon_ : float
        The horizon, counted from ``t0``; ``inf`` if there is none. Where censoring depends on
        covariates each subject has its own, and this is the longest.
    n_survivors_, n_kept_ : int
        The rows under observation at ``t0``, and those of them in the estimating equation.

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
        censoring: Any = "km",
        smoothing: str | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.cause = cause
        self.horizon = horizon
        self.censoring = censoring
        self.smoothing = smoothing
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
