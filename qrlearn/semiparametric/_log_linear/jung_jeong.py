"""The regression of Jung, Jeong and Bandos (2009)."""

from functools import partial
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._optimize.grid_search import search_grid
from qrlearn._utils import Array
from qrlearn._warnings import warn
from qrlearn.semiparametric._log_linear.advice import other_censoring_model
from qrlearn.semiparametric._log_linear.base import DOCS, LogLinearQRL
from qrlearn.semiparametric._log_linear.jung_jeong_equation import JungJeongEquation
from qrlearn.semiparametric._log_linear.sandwich import Sandwich
from qrlearn.semiparametric._log_linear.smoothing import PulledEquation


@fill_docstring(**DOCS)
class JungJeongQRL(LogLinearQRL):
    """Log-linear regression of the quantile residual life, by Jung, Jeong and Bandos.

    The model is ``log q(z) = intercept + z @ coef`` for the quantile ``q`` of ``T - t0`` among
    those who last beyond ``t0``. With ``r`` the observed residual time and ``G`` the survivors'
    censoring curve, the estimate solves ``sum z * [(r > q) / G(q) - (1 - quantile)] = 0``.
    Nothing is assumed about the rest of the distribution. The estimate is biased if the model of
    censoring is wrong, and noisy where ``G`` is small.

    The inference methods are "smoothed" (a score test, the default), "dispersion" (the
    published test, which is conservative), "wald" and "bootstrap".

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    %(horizon)s
    %(censoring)s
    solver : "newton" or "grid", default="newton"
        "newton" takes damped steps. "grid" is the published shrinking grid on the unsmoothed
        equation, centred on that solution, and is far slower.
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    %(fitted)s
    equation_norm_ : float
        ``S' inv(Z'Z) S`` for the function ``S`` that the solver works on: 0 at an exact root.
        The fit warns if it is large.

    See Also
    --------
    DoublyRobustQRL : The same model, with a second chance if that of censoring is wrong.
    InverseWeightedQRL : The same model, from a monotone equation.

    References
    ----------
    Jung, Jeong and Bandos (2009). Regression on quantile residual life. Biometrics 65, 1203-1212.

    Examples
    --------
    >>> from qrlearn import JungJeongQRL
    >>> from qrlearn.datasets import load_rotterdam
    >>> X, y = load_rotterdam(return_X_y=True)
    >>> model = JungJeongQRL(t0=2.0, quantile=0.25).fit(X, y)
    >>> bool(model.hypothesis_test({"nodes": 0}).pvalue < 0.001)
    True
    """

    _equation_type = JungJeongEquation

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        horizon: float | str | None = "auto",
        censoring: Any = "auto",
        solver: str = "newton",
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
        self.solver = solver
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        options.check_choice(self.solver, "solver", ("newton", "grid"))
        super()._fit(sample)

    def _solve(self, equation: JungJeongEquation, root: Array) -> Array:
        if (pilot := equation.cohort.pilot) is not None:
            value = PulledEquation(equation, pilot.beta).value(root)
            equation.root_norm = float(equation.norm(value))
        if self.solver == "grid":
            run = partial(self._workers.map, label="Grid")
            covariance = Sandwich(equation, root).covariance
            norms = partial(_norms, equation)
            root, equation.root_norm = search_grid(norms, len(equation.jump), root, covariance, run)
        self.equation_norm_ = norm = equation.root_norm
        if not equation.is_solved(root):
            remedy = other_censoring_model(equation.cohort.censoring)
            warn(
                f"The estimating equation has no root near this fit (its norm is {norm:.3g}). "
                "Follow-up may be too short: try a lower quantile, or DoublyRobustQRL. Or the "
                f"model of censoring may be wrong: try {remedy}.",
                ConvergenceWarning,
            )
        return root


def _norms(equation: JungJeongEquation, points: Array) -> Array:
    return equation.norm(equation.value(points.T))
