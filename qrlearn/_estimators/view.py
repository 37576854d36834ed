"""The interface through which analyses use estimators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.terms import Term
from qrlearn._estimators.inputs import Estimand
from qrlearn._inference.bootstrap import Resampler
from qrlearn._inference.few_clusters import Reference
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.variance import Influence
from qrlearn._utils import Array


@dataclass(frozen=True)
class ModelView:
    """What comparisons, paths, diagnostics and plots may know of a model beyond its public members.

    The first group of members takes any `BaseQRL`, and the others need `InferenceMixin`.
    """

    model: Any

    @property
    def estimand(self) -> Estimand:
        """What the model was fitted to estimate, or else what its options ask for."""
        return getattr(self.model, "_estimand", None) or Estimand.of(self.model)

    @property
    def covariates(self) -> str:
        """Whether X is "required", "optional" or "ignored"."""
        return self.model._covariates

    @property
    def feature_names(self) -> list[str]:
        """The names of the coded columns."""
        return self.model._feature_names

    @property
    def columns(self) -> list[str]:
        """The columns of X that a prediction needs; none if the model does not code them."""
        coder = getattr(self.model, "_coder", None)
        return [] if coder is None else coder.columns

    @property
    def has_intervals(self) -> bool:
        """Whether the fit gives confidence intervals without being asked for a method."""
        is_shrunken = getattr(self.model, "_is_shrunken", False)
        return hasattr(self.model, "predict_confidence_interval") and not is_shrunken

    @property
    def is_mean(self) -> bool:
        """Whether it predicts a mean. A wrapper of a whole curve has no option `quantile`."""
        return not (hasattr(self.model, "quantile") or hasattr(self.model, "predict_interval"))

    def fit_near(self, neighbour: Any, X: Any, y: Any, sample_weight: Any) -> Any:
        """Fit, with a fit of the same data at an adjacent `t0` or quantile to start from."""
        return self.model._fit_near(neighbour, X, y, sample_weight)

    def predict_where_known(self, X: Any) -> tuple[Array, Array]:
        """Return the predictions, nan for a row that the fit knows nothing of, and coded rows."""
        coded = self.model._encode(X, any_rows=X is not None)
        coded, replaced = self.model._with_stand_ins(coded)
        estimates = self.model._predict(coded) if replaced.any() else self.model.predict(X)
        return np.where(self.model._estimable(coded) & ~replaced, estimates, np.nan), coded

    def mean_log_likelihood(self, X: Any, y: Any, sample_weight: Any) -> float:
        """Score rows by their likelihood."""
        coded = self.model._encode(X, any_rows=True)
        return self.model._mean_log_likelihood(
            self.model._read(coded, y, sample_weight, coded=True)
        )

    # ---- parameters and predictions

    @property
    def estimate(self) -> Array:
        """The working parameters."""
        return self.model._estimate

    @property
    def parameters(self) -> Quantities:
        """The entries of ``params_``."""
        return self.model._parameters

    @property
    def aliased(self) -> Array:
        """Which entries of ``params_`` are aliased."""
        return self.model._aliased

    @property
    def no_effect(self) -> dict[str, float]:
        """The parameters that are effects, each with its value under no effect."""
        return self.model._no_effect()

    @property
    def terms(self) -> list[Term]:
        """The terms that the effects make up; none unless the model has coefficients."""
        return self.model._terms() if hasattr(self.model, "_terms") else []

    @property
    def ratio_name(self) -> str | None:
        """What the exponential of an effect is called, if it has a meaning."""
        return self.model._ratio_name()

    def predictions(self, coded: Array) -> Quantities:
        """Return the residual life of coded rows."""
        return self.model._predictions(coded)

    # ---- inference

    def method(self, method: str | None) -> str:
        """Check an inference method; None gives the default. The model need not be fitted."""
        return self.model._method(method)

    @property
    def reference(self) -> Reference:
        """What allows for few clusters. `intervals` has applied it, and `statistic` has not."""
        return self.model._reference

    def statistic(self, method: str) -> Statistic:
        """Return the statistic behind a checked method."""
        return self.model._built_statistic(method)

    def intervals(self, quantities: Quantities, level: float, method: str | None) -> Array:
        """Return the two ends for each quantity, on the user's scale."""
        return self.model._intervals(quantities, level, method)

    def influence(self, quantities: Quantities) -> Influence | None:
        """Return the rows' influence, each column up to a factor; None if it is unknown."""
        return self.model._influence(quantities)

    @property
    def resampler(self) -> Resampler:
        """The model's own bootstrap."""
        return self.model._resampler

    # ---- a model without covariates

    @property
    def residual_life(self) -> Quantities:
        """The one prediction."""
        return self.predictions(np.empty((1, 0)))

    @property
    def resolution(self) -> float:
        """How far the prediction moves when it moves at all; 0 if it is smooth."""
        return self.model._resolution()

    def influence_at(self, value: float) -> Influence | None:
        """Return the influence on the prediction, as it would be if that had this value."""
        return self.model._influence_at(value)

    def joint_likelihood(self, times: Array) -> Callable[[float], float] | None:
        """Return the likelihood ratio for one value at all these times, if the model has it."""
        return self.model._joint_likelihood(times)

    # ---- a regression whose form can be checked

    @property
    def has_residual_process(self) -> bool:
        """Whether `residual_process` is offered. The model need not be fitted."""
        return hasattr(self.model, "_residual_process")

    def residual_process(self, by: str | None) -> tuple[pd.Series, Array]:
        """Return residuals summed in the order of the fit or of a covariate, and the covariance."""
        return self.model._residual_process(by)
