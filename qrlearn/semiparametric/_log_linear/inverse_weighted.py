"""Regression on the events, weighted for censoring."""

from typing import Any

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.base import DOCS, LogLinearQRL
from qrlearn.semiparametric._log_linear.equations import IPCWEquation
from qrlearn.semiparametric._log_linear.smoothing import induced_bandwidth, smoothed_root


class IPCWEquationQRL(LogLinearQRL):
    """A regression that solves the IPCW equation, with or without smoothing."""

    _equation_type = IPCWEquation

    def _fit(self, sample: Sample) -> None:
        options.check_choice(self.smoothing, "smoothing", (None, "fixed", "iterative"))
        super()._fit(sample)

    def _solve(self, equation: IPCWEquation, root: Array) -> Array:
        if self.smoothing is None:
            return root
        self._bandwidth = induced_bandwidth(equation, root, iterate=self.smoothing == "iterative")
        return smoothed_root(equation, root, self._bandwidth)


@fill_docstring(**DOCS)
class InverseWeightedQRL(IPCWEquationQRL):
    """Log-linear regression of the quantile residual life, by inverse censoring weights.

    The model is ``log q(z) = intercept + z @ coef`` for the quantile ``q`` of ``T - t0`` among
    those who last beyond ``t0``. With ``r`` the observed residual time and ``G`` the survivors'
    censoring curve, the estimate solves ``sum z * [event * (r <= q) / G(r-) - quantile] = 0``.
    Without censoring it is quantile regression. It is biased if the model of censoring is wrong.

    The inference methods are "smoothed" (a score test, the default), "dispersion", "wald" and
    "bootstrap".

    Parameters
    ----------
    %(t0)s
    %(quantile)s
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
    DoublyRobustQRL : The same equation, augmented by a model of the outcome.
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
        self.horizon = horizon
        self.censoring = censoring
        self.smoothing = smoothing
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
