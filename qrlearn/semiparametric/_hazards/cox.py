"""Residual life read off a Cox model."""

from typing import Any

import numpy as np

from qrlearn._data.options import check_choice
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import (
    SurvivalFunctionMixin,
)
from qrlearn._inference.statistic import Statistic
from qrlearn._survival.partial_likelihood import efron_splits
from qrlearn._survival.risk import RiskTable
from qrlearn._utils import Array
from qrlearn.semiparametric._hazards.base import HazardWald, ProportionalHazardsQRL
from qrlearn.semiparametric._hazards.model import HazardErrors, RobustErrors


@fill_docstring()
class CoxQRL(SurvivalFunctionMixin, ProportionalHazardsQRL):
    """Quantile residual life read off Cox's proportional hazards model.

    The cumulative hazard is ``H(t) * exp(coef @ x)``, with H unspecified, so a positive
    coefficient means a shorter life. A prediction is the time that the hazard needs to grow by
    ``-log(1 - quantile)`` from ``t0``. Ties follow Efron's rule, and late entrants count in full.

    Censoring and entry may depend on the covariates. The hazard ratios must be constant over
    time: where an effect fades, the early events exaggerate it for those who have reached
    ``t0``. Then use ``landmark=True`` or ``JungJeongQRL``.

    The inference methods are ``"wald"``, from the information matrix, and ``"bootstrap"``. With
    clusters or sampling weights, ``"wald"`` takes the robust variance. Start/stop rows fit
    covariates that change; a prediction holds them fixed from ``t0`` on.

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    landmark : bool, default=False
        Fit the survivors at ``t0`` alone, so that the hazards need be proportional only from
        then on.
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The log hazard ratios, by feature name.
    coef_ : numpy.ndarray
        The same as an array.
    log_likelihood_ : float
        The log partial likelihood.

    References
    ----------
    Jeong, J.-H. (2014). *Statistical Inference on Residual Life*. Springer.

    Examples
    --------
    >>> from qrlearn import CoxQRL
    >>> from qrlearn.datasets import load_lung
    >>> X, y = load_lung(return_X_y=True)
    >>> model = CoxQRL().fit(X, y)
    >>> model.params_.round(3).to_dict()
    {'age': 0.017, 'sex': -0.513}
    >>> model.predict(X.head(2), t0=[0.0, 1.0]).shape
    (2,)
    """

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        landmark: bool = False,
        formula: str | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.landmark = landmark
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        landmark = check_choice(self.landmark, "landmark", (False, True))
        self._fit_hazards(self._rows_to_fit(sample, landmark))

    def _risk_sets(self, sample: Sample, **censoring: Array) -> tuple[RiskTable, Array | None]:
        table = RiskTable.build(sample.time, sample.event > 0, sample.entry)
        counts = sample.weight if sample.cluster is None else np.ones(len(sample))
        return table, efron_splits(table, counts)

    def _statistic(self, method: str) -> Statistic:
        if method == "bootstrap":
            return super()._statistic(method)
        sampling = self._curves.sample.sampling
        errors = HazardErrors if sampling.cluster is None else RobustErrors
        return HazardWald(errors(self._curves.fit, sampling))

    def _ratio_name(self) -> str:
        return "hazard_ratio"
