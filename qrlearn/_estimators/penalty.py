"""The options `alpha` and `l1_ratio`, and the little inference that a shrunken fit can offer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from qrlearn._data import options
from qrlearn._data.folds import held_out_weights
from qrlearn._data.sample import Sample
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._inference.bootstrap import Resampler
from qrlearn._optimize.elastic_net import Design, ElasticNet, Loss, Validation, cross_validate
from qrlearn._utils import Array, brief, counted
from qrlearn._warnings import warn
from qrlearn.exceptions import NotIdentifiedError

N_FOLDS = 5

PENALTY_DOCS = {
    "penalty": """
        alpha : float or "cv", default=0.0
            The strength of the penalty, on columns scaled to a variance of 1, against the mean
            loss of a row. "cv" chooses it by five-fold cross-validation, on folds that are the
            same at every fit unless ``random_state`` is set. With a penalty there may be more
            columns than rows, and the only inference is ``method="bootstrap"``.
        l1_ratio : float, default=0.0
            The lasso's share of the penalty: 0 is ridge, 1 is the lasso, and between them lies the
            elastic net. A column that the lasso leaves out has a coefficient of exactly 0.""",
    "penalized": """
        alpha_ : float
            The strength of the penalty that was used.
        cv_loss_ : pandas.Series
            With ``alpha="cv"``, the mean held-out loss at each value that was tried.""",
}
"""The entries that the docstrings of penalised estimators share."""


@dataclass(frozen=True)
class PenalizedFit:
    """A solution on standardised columns, with what it takes to find it under other weights."""

    loss: Loss
    design: Design
    alpha: float
    point: Array
    validation: Validation | None = None

    @property
    def coef(self) -> Array:
        """Any intercept, and the coefficients."""
        return self.design.coefficients(self.point)

    def reweighted(self, weight: Array) -> "PenalizedFit":
        """Solve again at the same alpha."""
        loss = self.loss.reweighted(weight)
        point = ElasticNet(loss, self.design, self.point).solve(self.alpha)
        return PenalizedFit(loss, self.design, self.alpha, point)


@dataclass(frozen=True)
class Penalty:
    """The checked options. `alpha` is None where it is to be chosen."""

    alpha: float | None
    l1_ratio: float
    seed: int

    @classmethod
    def of(cls, estimator: Any, seed: int) -> "Penalty | None":
        """Read an estimator's options. Without a penalty the result is None."""
        alpha, l1_ratio = estimator.alpha, estimator.l1_ratio
        if not (options.is_number(l1_ratio) and 0 <= l1_ratio <= 1):
            raise ValueError(
                f"l1_ratio must be a number from 0 (ridge) to 1 (lasso), not {brief(l1_ratio)}."
            )
        seed = 0 if estimator.random_state is None else seed
        if isinstance(alpha, str) and alpha == "cv":
            return cls(None, float(l1_ratio), seed)
        if not (options.is_number(alpha) and alpha >= 0):
            raise ValueError(f"alpha must be 'cv' or a number of at least 0, not {brief(alpha)}.")
        if l1_ratio and not alpha:
            warn(f"l1_ratio={l1_ratio:g} does nothing while alpha is 0. Set alpha='cv' to use it.")
        return cls(float(alpha), float(l1_ratio), seed) if alpha else None

    def fit(self, loss: Loss, rows: Sample, held_out: Array | None = None) -> PenalizedFit:
        """Fit the standardised columns of `rows`. `held_out` spares dealing the folds again."""
        design = Design.of(rows.X, self.l1_ratio, loss.has_intercept)
        start, alpha, validation = np.zeros(design.columns.shape[1]), self.alpha, None
        if loss.has_intercept:
            start[:1] = ElasticNet(loss, Design.of(rows.X[:, :0], 0.0, True)).solve(0.0)
        if alpha is None:
            held_out = folds_of(rows, self.seed) if held_out is None else held_out
            validation = cross_validate(loss, design, held_out, start)
            alpha = validation.alpha
            start = start if self.l1_ratio else validation.points.mean(axis=0)
        solver = ElasticNet(loss, design, start)
        solver.descend_to(alpha)
        if not solver.is_solved:
            warn(
                f"The penalised fit did not converge at alpha={alpha:g}, which may be too small "
                "for so many columns. Raise it, or use alpha='cv'.",
                ConvergenceWarning,
            )
        return PenalizedFit(loss, design, alpha, solver.point, validation)


def folds_of(rows: Sample, seed: int, cause: int = 0) -> Array:
    """Return the held-out weights of `N_FOLDS` folds, or of one for each of fewer clusters.

    With `cause`, there must be as many events of it as folds.
    """
    n_folds = N_FOLDS if rows.cluster is None else min(N_FOLDS, rows.sampling.n_clusters)
    if cause and (n_events := rows.counts @ (rows.event == cause)) < N_FOLDS:
        raise NotIdentifiedError(
            f"The data have {counted(n_events, 'event')} in {counted(rows.counts.sum(), 'sample')}"
            f", too few for cross-validation in {N_FOLDS} folds. Check how events are coded, or "
            "use a model without covariates."
        )
    held_out = held_out_weights(rows, n_folds, seed) if n_folds > 1 else rows.weight[:, None]
    held_out = held_out[:, held_out.any(axis=0)]
    if held_out.shape[1] < 2:
        raise NotIdentifiedError(
            "All the rows of this fit are one subject or one cluster, which leaves nothing to "
            "cross-validate on. cluster names the independent units, such as the subjects."
        )
    return held_out


class ShrunkenMixin(InferenceMixin):
    """A fit that may trade bias for variance. Its bootstrap then says what it leaves out."""

    _is_shrunken = False

    def _record_penalty(self, fit: PenalizedFit | None) -> None:
        self._is_shrunken, self.alpha_ = fit is not None, 0.0 if fit is None else fit.alpha
        if fit is not None and fit.validation is not None:
            index = pd.Index(fit.validation.alphas, name="alpha")
            self.cv_loss_ = pd.Series(fit.validation.losses, index, name="cv_loss")

    def _refuse_if_shrunken(self, what: str) -> None:
        if self._is_shrunken:
            raise ValueError(
                f"A penalised fit has no valid {what}: its estimates are biased towards 0 by an "
                "unknown amount. Fit with alpha=0 for inference, or ask for method='bootstrap', "
                "which shows how much the penalised estimates vary."
            )

    def _method(self, method: str | None) -> str:
        method = super()._method(method)
        if method != "bootstrap":
            self._refuse_if_shrunken("tests or confidence intervals")
        return method

    @property
    def _resampler(self) -> Resampler:
        if self._is_shrunken:
            warn(
                "The bootstrap of a penalised or boosted fit shows how much it varies, and not its "
                "bias. Intervals can miss the truth far more often than their level says, and "
                "p-values are not valid. For the range of a subject's own life, use "
                "predict_interval."
            )
        return super()._resampler
