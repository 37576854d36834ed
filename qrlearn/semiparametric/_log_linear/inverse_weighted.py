"""Regression on the events, weighted for censoring."""

from functools import partial
from typing import Any

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.base import LogLinearQRL
from qrlearn.semiparametric._log_linear.equations import IPCWEquation
from qrlearn.semiparametric._log_linear.smoothing import induced_bandwidth, smoothed_root


class IPCWEquationQRL(LogLinearQRL):
    """A regression that solves the IPCW equation, with or without smoothing."""

    _equation_type = IPCWEquation

    def _fit(self, sample: Sample) -> None:
        options.check_choice(self.smoothing, "smoothing", (None, "fixed", "iterative"))
        super()._fit(sample)

    def _solve(self, equation: IPCWEquation, root: Array) -> Array:
        self._bandwidth = None
        if self.smoothing is None:
            return root
        self._bandwidth = induced_bandwidth(equation, root, iterate=self.smoothing == "iterative")
        return smoothed_root(equation, root, self._bandwidth)

    def _refit(self) -> Any:
        if self._bandwidth is None:
            return super()._refit()
        return partial(_smoothed_refit, self._sandwich.equation, self._estimate, self._bandwidth)


def _smoothed_refit(
    equation: IPCWEquation, guess: Array, bandwidth: Array, weight: Array
) -> Array | None:
    equation = IPCWEquation(equation.cohort.reweighted(weight))
    root = equation.solve(guess)
    return None if root is None else smoothed_root(equation, root, bandwidth)


class InverseWeightedQRL(IPCWEquationQRL):
    """Log-linear regression of the quantile residual life, by inverse censoring weights.

    The model is ``log q(z) = intercept + z @ coef`` for the quantile ``q`` of ``T - t0`` among
    those who last beyond ``t0``. With ``r`` the observed residual time and ``G`` the survivors'
    censoring curve, the estimate solves ``sum z * [event * (r <= q) / G(r-) - quantile] = 0``,
    exactly, as a linear program. Without censoring it is ordinary quantile regression.

    The inference methods are "smoothed" (a score test, the default), "dispersion", "wald" and
    "bootstrap".

    Parameters
    ----------
    t0 : float, default=0.0
        The time that subjects have already lasted.
    quantile : float, default=0.5
        The quantile of the remaining time.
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
    JungJeongQRL : The same model, from the survivors of each fitted quantile.
    CompetingRisksQRL : The same equation for one of several causes.

    References
    ----------
    Jeong (2014). Statistical Inference on Residual Life. Springer. Equation (4.46).

    Examples
    --------
    >>> from qrlearn import InverseWeightedQRL
    >>> from qrlearn.datasets import make_regression
    >>> X, y = make_regression(5000, coef=[0.5], t0=1.0, random_state=0, return_X_y=True)
    >>> InverseWeightedQRL(t0=1.0).fit(X, y).coef_.round(1)
    array([0.5])
    """

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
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
        self.horizon = horizon
        self.censoring = censoring
        self.smoothing = smoothing
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
