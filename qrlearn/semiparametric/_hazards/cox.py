"""Residual life read off a Cox model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from qrlearn._data.options import check_choice
from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Scaler, Standardizer
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.penalty import PENALTY_DOCS, Penalty, ShrunkenMixin, folds_of
from qrlearn._estimators.whole_curve import CumulativeIncidenceMixin, SurvivalFunctionMixin
from qrlearn._inference.quantities import Linear, Quantities, Scaled
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.variance import Influence
from qrlearn._survival.cox_loss import CoxLoss, cox_risk_sets
from qrlearn._utils import Array
from qrlearn.semiparametric._hazards.base import (
    ProportionalHazardsQRL,
    fit_hazard,
    working_rows,
)
from qrlearn.semiparametric._hazards.causes import IncidenceCurves, IncidenceWald
from qrlearn.semiparametric._hazards.curves import HazardCurves
from qrlearn.semiparametric._hazards.model import (
    HazardErrors,
    HazardFit,
    RobustErrors,
    StratifiedRobustErrors,
)
from qrlearn.semiparametric._hazards.strata import Strata
from qrlearn.semiparametric._hazards.wald import HazardWald


@fill_docstring(**PENALTY_DOCS)
class CoxQRL(
    SurvivalFunctionMixin, CumulativeIncidenceMixin, ShrunkenMixin, ProportionalHazardsQRL
):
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
    cause : int, optional
        Under competing risks, the cause of interest, numbered as in ``make_target``. Every cause
        gets a Cox model of its own hazard, and the quantile is that of this cause's cumulative
        incidence, which depends on them all.
    landmark : bool, default=False
        Fit the survivors at ``t0`` alone, so that the hazards need be proportional only from
        then on.
    strata : column or list of columns, optional
        Each combination of their values gets a baseline H of its own, and they get no
        coefficients. Hazards then need be proportional only within a stratum.
    %(penalty)s
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The log hazard ratios, by feature name. Those of competing causes follow, as
        ``cause2:age``.
    coef_ : numpy.ndarray
        Those of the cause of interest, as an array.
    covariance_ : pandas.DataFrame
        The covariance of ``params_``: the inverse of the information, or with clusters or sampling
        weights the robust one, as R's ``coxph`` gives them. A penalised fit has none.
    log_likelihood_ : float
        The log partial likelihood, summed over the causes and without any penalty.
    %(penalized)s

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

    _for_several_causes = "CoxQRL(cause=...) or FineGrayQRL"
    _strata: Strata | None = None

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        cause: int | None = None,
        landmark: bool = False,
        strata: Any = None,
        alpha: float | str = 0.0,
        l1_ratio: float = 0.0,
        formula: str | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.cause = cause
        self.landmark = landmark
        self.strata = strata
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        landmark = check_choice(self.landmark, "landmark", (False, True))
        penalty, rows = Penalty.of(self, self._seed), self._rows_to_fit(sample, landmark)
        assert self._coder is not None
        self._strata = strata = Strata.learn(self.strata, self._coder, rows)
        within = rows if strata is None else rows.replace(X=strata.covariates(rows.X))
        standardizer = Scaler.learn(within.X, rows.weight) if penalty else self._standardize(within)
        working, order = working_rows(within, standardizer)
        number = None if strata is None else strata.number(rows.X)[order]
        own = self._estimand.cause or 1
        causes = rows.causes(own)
        held_out = None
        if penalty and penalty.alpha is None:
            held_out = folds_of(rows, penalty.seed, own)[order]

        parts = []
        for cause in causes:
            table, splits = cox_risk_sets(working, cause, number)
            penalized = None
            if penalty is not None:
                penalized = penalty.fit(CoxLoss(working, cause, number), working, held_out)
                fit = HazardFit.at(table, working.X, working.weight, splits, penalized.coef)
            elif strata is None:
                fit = fit_hazard(working, table, splits, partial(cox_risk_sets, cause=cause))
            else:
                fit = HazardFit.of(table, working.X, working.weight, splits)
            parts.append(HazardCurves(fit, working, standardizer, strata, penalized))
        self._curves = IncidenceCurves(parts) if len(parts) > 1 else parts[0]
        self._record_penalty(parts[0].penalized)
        self._set_coefficients(causes, standardizer)
        rotation = standardizer.rotation if isinstance(standardizer, Standardizer) else None
        self._report([part.fit for part in parts], rotation, rows.X, order)

    def _set_coefficients(self, causes: list[int], standardizer: Standardizer | Scaler) -> None:
        own, estimate, size = self._feature_names, self._curves.params, len(causes)
        names = own + [f"cause{cause}:{name}" for cause in causes[1:] for name in own]
        if isinstance(standardizer, Scaler):
            factor = np.tile(standardizer.factor, size)
            self._set_parameters(estimate, Scaled.of(factor), names, factor == 0)
        else:
            rotation = Linear.of(block_diag(*[standardizer.rotation] * size))
            self._set_parameters(estimate, rotation, names, np.tile(standardizer.aliased, size))

    @property
    def _feature_names(self) -> list[str]:
        names = super()._feature_names
        return names if self._strata is None else np.array(names)[~self._strata.is_stratum].tolist()

    def _estimable(self, X: Array) -> Array:
        return super()._estimable(X if self._strata is None else self._strata.covariates(X))

    def _with_stand_ins(self, X: Array) -> tuple[Array, Array]:
        return super()._with_stand_ins(X) if self._strata is None else self._strata.stand_ins(X)

    def _no_effect(self) -> dict[str, float]:
        return dict.fromkeys(self.params_.index, 0.0)

    def _statistic(self, method: str) -> Statistic:
        if method == "bootstrap":
            return super()._statistic(method)
        curves, sampling = self._curves, self._curves.sample.sampling
        if isinstance(curves, IncidenceCurves):
            return IncidenceWald([HazardErrors(part.fit, sampling) for part in curves.parts])
        assert isinstance(curves, HazardCurves)
        robust = RobustErrors if self._strata is None else StratifiedRobustErrors
        return HazardWald(
            (HazardErrors if sampling.cluster is None else robust)(curves.fit, sampling)
        )

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of ``params_``, computed when first asked for."""
        if self._is_shrunken:
            raise AttributeError("A penalised fit has no covariance_. Fit with alpha=0 for one.")
        return super().covariance_

    def _influence(self, quantities: Quantities) -> Influence | None:
        return None if self._is_shrunken else super()._influence(quantities)

    def _ratio_name(self) -> str:
        return "hazard_ratio"
