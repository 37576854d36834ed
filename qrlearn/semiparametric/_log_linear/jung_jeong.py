"""The regression of Jung, Jeong and Bandos (2009)."""

from functools import partial
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._optimize.grid_search import search_grid
from qrlearn._utils import Array, warn
from qrlearn.semiparametric._log_linear.advice import other_censoring_model
from qrlearn.semiparametric._log_linear.base import DOCS, LogLinearQRL
from qrlearn.semiparametric._log_linear.equations import Cohort, IPCWEquation
from qrlearn.semiparametric._log_linear.horizon import MARGIN
from qrlearn.semiparametric._log_linear.jung_jeong_equation import JungJeongEquation
from qrlearn.semiparametric._log_linear.precision import low_variance_subsets
from qrlearn.semiparametric._log_linear.smoothing import Sandwich


@fill_docstring(**DOCS)
class JungJeongQRL(LogLinearQRL):
    """Log-linear regression of the quantile residual life, by Jung, Jeong and Bandos.

    The model is ``log q(z) = intercept + z @ coef`` for the quantile ``q`` of ``T - t0`` among
    those who last beyond ``t0``. With ``r`` the observed residual time and ``G`` the survivors'
    censoring curve, the estimate solves ``sum z * [(r > q) / G(q) - (1 - quantile)] = 0``.
    Nothing is assumed about the rest of the distribution.

    The inference methods are "smoothed" (a score test, the default), "dispersion" (the
    published test, which is conservative), "wald" and "bootstrap".

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    %(horizon)s
    %(censoring)s
    solver : "newton" or "grid", default="newton"
        "newton" takes damped steps from the inverse-weighted estimate, each a linear program.
        "grid" is the published shrinking grid, centred on that solution, and is far slower.
    %(resampling)s

    Attributes
    ----------
    %(fitted)s
    equation_norm_ : float
        ``S' inv(Z'Z) S`` for the estimating function ``S`` at the estimate: 0 at an exact root.
        The fit warns if it is large.

    See Also
    --------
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
        censoring: Any = "km",
        solver: str = "newton",
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.horizon = horizon
        self.censoring = censoring
        self.solver = solver
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        options.check_choice(self.solver, "solver", ("newton", "grid"))
        super()._fit(sample)

    def _solve_kept(
        self, cohort: Cohort, pilot: Array, *, automatic: bool
    ) -> tuple[IPCWEquation, Array] | None:
        """Drop more rows if need be: where few are still followed, this equation is noisy."""
        for rows in low_variance_subsets(cohort, pilot) if automatic else ():
            if found := _with_root(cohort.replace(kept=rows), pilot):
                return found
        equation = JungJeongEquation(cohort)
        if (root := equation.solve(pilot)) is None:
            return None
        if equation.is_solved(root):
            return equation, root
        safe = cohort.kept & (cohort.Z @ pilot < cohort.horizon - MARGIN)
        return _with_root(cohort.replace(kept=safe), pilot) or (equation, root)

    def _solve(self, equation: JungJeongEquation, root: Array) -> Array:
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
                "Follow-up may be too short: try a lower quantile, or InverseWeightedQRL. Or the "
                f"model of censoring may be wrong: try {remedy}.",
                ConvergenceWarning,
            )
        return root


def _with_root(cohort: Cohort, guess: Array) -> tuple[JungJeongEquation, Array] | None:
    equation = JungJeongEquation(cohort)
    root = equation.solve(guess)
    return (equation, root) if root is not None and equation.is_solved(root) else None


def _norms(equation: JungJeongEquation, points: Array) -> Array:
    return equation.norm(equation.value(points.T))
