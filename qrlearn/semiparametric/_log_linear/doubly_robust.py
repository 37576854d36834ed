"""Regression by the augmented estimating equation."""

from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Scaler, Standardizer
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.penalty import PENALTY_DOCS, Penalty, ShrunkenMixin, folds_of
from qrlearn._inference.bootstrap import Bootstrap
from qrlearn._inference.quantities import Linear, Quantities, Scaled
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.variance import Influence
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.augmented_equation import AugmentedEquation
from qrlearn.semiparametric._log_linear.base import DOCS, LogLinearQRL
from qrlearn.semiparametric._log_linear.penalized import (
    AugmentedLoss,
    PenalizedRegression,
    working_columns,
)
from qrlearn.semiparametric._log_linear.sandwich import Sandwich


@fill_docstring(**DOCS, **PENALTY_DOCS)
class DoublyRobustQRL(ShrunkenMixin, LogLinearQRL):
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
    %(penalty)s
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    %(fitted)s
    %(penalized)s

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
        self.horizon = horizon
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _survivors(self, sample: Sample) -> Sample:
        return sample.survivors(self._estimand.t0).joined()

    def _fit(self, sample: Sample) -> None:
        if (penalty := Penalty.of(self, self._seed)) is None:
            self._record_penalty(None)
            return super()._fit(sample)
        rows, cause = self._within_horizon(sample), self._estimand.cause or 1
        self._standardize(rows.replace(X=rows.X[:, :0]))  # there must be survivors and events
        scaler = Scaler.learn(rows.X, rows.weight)
        scaled = rows.replace(X=scaler.transform(rows.X)[:, 1:])
        held_out = folds_of(rows, penalty.seed, cause)
        columns = working_columns(scaled, cause, penalty, held_out)
        self._standardizer = Standardizer.learn(columns, rows.weight)
        everyone, equation, root = self._weighted_equation(rows, columns)
        self._sandwich = Sandwich(equation, root)
        fit = penalty.fit(AugmentedLoss.of(equation, rows.X.shape[1]), scaled, held_out)
        self._penalized = PenalizedRegression(fit, scaler, scaled)
        self._record_penalty(fit)
        estimate, names = self._penalized.estimate(), ["intercept", *self._feature_names]
        aliased = np.r_[False, scaler.factor == 0]
        self._set_parameters(estimate, Scaled.of(np.ones(len(names))), names, aliased)
        return self._report(equation.cohort, everyone, rows)

    @property
    def covariance_(self) -> pd.DataFrame:
        """The sandwich covariance of ``params_``, computed when first asked for."""
        if self._is_shrunken:
            raise AttributeError("A penalised fit has no covariance_. Fit with alpha=0 for one.")
        return super().covariance_

    @property
    def _resting(self) -> Array:
        return np.zeros(len(self.params_), dtype=bool) if self._is_shrunken else super()._resting

    def _predictions(self, X: Array) -> Quantities:
        if self._is_shrunken:
            return Linear.of(np.column_stack([np.ones(len(X)), X]), log=True)
        return super()._predictions(X)

    def _statistic(self, method: str) -> Statistic:
        if not self._is_shrunken:
            return super()._statistic(method)
        model, estimate = self._penalized, self._estimate
        return Bootstrap(estimate, self._resampler.run(model.estimate, model.rows, len(estimate)))

    def _influence(self, quantities: Quantities) -> Influence | None:
        return None if self._is_shrunken else super()._influence(quantities)

    def _residual_process(self, by: str | None) -> tuple[pd.Series, Array]:
        self._refuse_if_shrunken("test of its form")
        return super()._residual_process(by)
