"""The score of a model that has a likelihood, which also suits interval-censored events."""

from typing import Any

from qrlearn._compat import Stored
from qrlearn._data.calls import public_call
from qrlearn._data.columns import SCORING
from qrlearn._data.routing import AsksForWeights, last_step
from qrlearn._estimators.base import BaseQRL
from qrlearn._estimators.view import ModelView
from qrlearn._warnings import setting


class LikelihoodScorer(AsksForWeights, Stored):
    """The mean log-likelihood of a subject, for ``scoring=``; higher is better.

    It judges the whole distribution, whatever ``t0`` and ``quantile`` are, and needs no model of
    censoring. It takes `ParametricQRL`, `ParametricCompetingRisksQRL` and `TurnbullQRL`, also at
    the end of a pipeline or inside a search. Turnbull's curve is smoothed first, since it gives
    most new rows no chance at all.
    """

    @public_call
    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        with setting(SCORING, True):
            model, X = last_step(estimator, X)
            if not isinstance(model, BaseQRL):
                raise ValueError(
                    f"{type(model).__name__} has no likelihood that qrlearn knows. Use "
                    "ParametricQRL or TurnbullQRL."
                )
            return ModelView(model).mean_log_likelihood(X, y, sample_weight)

    def __repr__(self) -> str:
        return "log_likelihood_scorer"


log_likelihood_scorer = LikelihoodScorer()
"""The mean log-likelihood of a subject under a parametric model or `TurnbullQRL`, as a scorer.

A fit with ``landmark=True`` is scored on the survivors at ``t0`` alone, so never tune ``landmark``.
"""
