"""Residual life read off Fine and Gray's model."""

from typing import Any

import numpy as np

from qrlearn._data.censoring import read_censoring
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import (
    CumulativeIncidenceMixin,
)
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic, mahalanobis
from qrlearn._inference.variance import independent_terms
from qrlearn._survival.censoring import fit_censoring, name_of
from qrlearn._survival.effective_size import subject_weight
from qrlearn._survival.risk import RiskTable
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._hazards.base import (
    ProportionalHazardsQRL,
    fit_hazard,
    working_rows,
)
from qrlearn.semiparametric._hazards.curves import HazardCurves
from qrlearn.semiparametric._hazards.model import RobustErrors
from qrlearn.semiparametric._hazards.subdistribution import SubdistributionTable
from qrlearn.semiparametric._hazards.wald import HazardWald

# A variance from fewer than about 30 terms is unreliable. The guard fades out around there.
_FEW_TERMS, _ENOUGH_TERMS = 25.0, 35.0


class GuardedWald(HazardWald):
    """The robust variance, kept from falling below the model's where few rows make it up.

    For a rare or skewed covariate the robust variance is noisy, and tends to be small in just
    those samples whose estimate is far off. The information matrix is stable there.
    """

    def _covariance_of(self, quantities: Quantities) -> Array:
        gradient = quantities.jacobian(self.estimate)
        robust = gradient @ self.covariance @ gradient.T
        model = gradient @ self.errors.inverse_information @ gradient.T
        scaled = gradient.T * divide(1.0, np.sqrt(np.abs(robust.diagonal())))
        influence, weight = independent_terms(
            self.errors.coefficient_influence @ scaled, self.errors.sampling
        )
        shares = np.square(influence)
        terms = divide(1.0, weight @ np.square(shares, out=shares))  # Satterthwaite's count
        shortfall = np.maximum(1 - divide(robust.diagonal(), model.diagonal()), 0.0)
        added = np.sqrt(shortfall * np.interp(terms, [_FEW_TERMS, _ENOUGH_TERMS], [1.0, 0.0]))
        return robust + model * np.outer(added, added)

    def standard_errors(self, quantities: Quantities) -> Array:
        plain = super().standard_errors(quantities)
        guarded = np.sqrt(np.maximum(self._covariance_of(quantities).diagonal(), 0.0))
        return np.where(np.isinf(plain), np.inf, guarded)

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        if np.isinf(super().standard_errors(quantities)).any():
            return np.zeros(len(points))
        differences = points - quantities.evaluate(self.estimate)
        return mahalanobis(differences, self._covariance_of(quantities))


@fill_docstring()
class FineGrayQRL(CumulativeIncidenceMixin, ProportionalHazardsQRL):
    """Proportional subdistribution hazards of one cause, among the survivors at ``t0``.

    The cumulative incidence is ``1 - exp(-H(t) * exp(coef @ x))``, with H unspecified and t
    counted from ``t0``, so a positive coefficient makes the cause more frequent. A prediction is
    the time that it needs to reach ``quantile``. At ``t0=0`` this is Fine and Gray's model as
    usually fitted. Ties follow Breslow's rule.

    A row stays at risk after a competing event, weighted by its chance of being uncensored. The
    estimates are biased if censoring depends on covariates in a way that ``censoring`` leaves
    out. Rows that enter after ``t0`` are left out, with a warning.

    The inference methods are ``"wald"``, with a robust variance that allows for the fitted
    censoring model, ``"bootstrap"`` and ``"plain"``. The last is Fine and Gray's variance as
    published; ``"wald"`` differs from it only for a coefficient that rests on fewer than about
    30 rows, whose variance it does not let fall below that of the information matrix.

    Parameters
    ----------
    t0 : float, default=0.0
        The time already survived, free of all causes. The model holds at this time alone.
    quantile : float, default=0.5
        The share of survivors who have the cause within the predicted time. A rare cause needs
        a small one; the coefficients do not depend on it.
    %(cause)s
    %(censoring)s
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The log subdistribution hazard ratios, by feature name.
    coef_ : numpy.ndarray
        The same as an array.
    covariance_ : pandas.DataFrame
        The robust covariance of ``params_``, which ``method="plain"`` uses as it is.
    censoring_ : "km", "cox" or list of columns
        The model of censoring that was used.
    log_likelihood_ : float
        The weighted log partial likelihood. Its differences are not chi-squared.

    References
    ----------
    Jeong, J.-H. (2014). *Statistical Inference on Residual Life*, section 4.1.2. Springer.

    Examples
    --------
    >>> from qrlearn import FineGrayQRL
    >>> from qrlearn.datasets import load_mgus2
    >>> X, y = load_mgus2(return_X_y=True)
    >>> model = FineGrayQRL(quantile=0.05, censoring="km").fit(X, y)
    >>> print(model.params_["age"].round(3))
    -0.017
    >>> model.predict_cumulative_incidence(X.head(3), [5, 10]).shape
    (3, 2)
    """

    _methods = ("wald", "bootstrap", "plain")
    _uses_late_entrants = False

    _curves: HazardCurves

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        cause: int = 1,
        censoring: Any = "auto",
        formula: str | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.cause = cause
        self.censoring = censoring
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        self._origin = self._estimand.t0
        rows = sample.observed_at(self._origin)
        unit = subject_weight(rows)
        rows = rows.replace(weight=rows.weight / unit)
        standardizer = self._standardize(rows)
        working, order = working_rows(rows, standardizer)
        model = read_censoring(self.censoring, rows, self._coder, design=working.X)
        model = {key: part if part is working.X else part[order] for key, part in model.items()}
        table, _ = self._risk_sets(working, **model)
        fit = fit_hazard(working, table, None, self._risk_sets)
        self._curves = HazardCurves(fit, working, standardizer)
        coefficients = Linear.of(standardizer.rotation)
        self._set_parameters(fit.coef, coefficients, self._feature_names, standardizer.aliased)
        self._report([fit], standardizer.rotation, rows.X, order)
        events = working.weight @ table.failed  # the likelihood is reported under the given weights
        self.log_likelihood_ = unit * (self.log_likelihood_ - events * float(np.log(unit)))
        self.censoring_ = name_of(table.censoring, self.censoring)

    def _risk_sets(self, sample: Sample, **censoring: Array) -> tuple[SubdistributionTable, None]:
        failed, censored = sample.event == self._estimand.cause, sample.event == 0
        table = SubdistributionTable.extend(
            RiskTable.build(sample.time, failed),
            ~failed & ~censored,
            fit_censoring(sample.time, censored, sample.weight, **censoring),
        )
        return table, None

    def _read_rows(self, X: Any, t0: Any) -> tuple[Array, Array]:
        rows, ages = super()._read_rows(X, t0)
        if (ages > self._origin).any():
            raise ValueError(
                f"FineGrayQRL was fitted at t0={self._origin:g}. It has no model of the other "
                "causes, and so cannot tell who survives to a later t0: fit it again there, or "
                "use CoxQRL(cause=...) or ParametricCompetingRisksQRL."
            )
        return rows, ages

    def _statistic(self, method: str) -> Statistic:
        if method == "bootstrap":
            return super()._statistic(method)
        errors = RobustErrors(self._curves.fit, self._curves.sample.sampling)
        # The information is a floor for the variance only among independent subjects.
        is_guarded = method == "wald" and self._is_simple_sample
        return GuardedWald(errors) if is_guarded else HazardWald(errors)

    def _ratio_name(self) -> str:
        return "subhazard_ratio"
