"""Scorers that take `t0`, `quantile` and `cause` from the model that they score."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from qrlearn._compat import Stored
from qrlearn._estimators.inputs import Estimand
from qrlearn._estimators.view import ModelView
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.metrics._scores import concordance_index, d2_pinball_score, pinball_loss


def estimand_of(model: Any) -> Estimand:
    """Find what a model predicts, inside any pipelines and searches around it."""
    inner = model
    while inner is not None and not hasattr(inner, "t0"):
        if isinstance(inner, Pipeline):
            inner = inner[-1]
        else:
            inner = getattr(inner, "best_estimator_", getattr(inner, "estimator", None))
    if inner is None:
        raise ValueError(
            f"{type(model).__name__} has no t0, so it is unclear what it predicts. Use a qrlearn "
            "estimator, or wrap a lifelines or scikit-survival model in SurvivalCurveQRL."
        )
    estimand = ModelView(inner).estimand
    return replace(estimand, cause=estimand.cause or 1)


@dataclass(frozen=True, repr=False)
class Scorer(Stored):
    """A metric with the signature that scikit-learn's ``scoring=`` calls."""

    metric: Callable[..., float]
    sign: int
    censoring: Any

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        estimand = vars(estimand_of(estimator))
        accepted = inspect.signature(self.metric).parameters
        keywords = {name: value for name, value in estimand.items() if name in accepted}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)  # the metric cuts at a horizon
            prediction = estimator.predict(X)
        return self.sign * self.metric(
            y, prediction, **keywords, sample_weight=sample_weight, censoring=self.censoring, X=X
        )

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for ``sample_weight`` where scikit-learn's metadata routing is on."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def __repr__(self) -> str:
        return f"make_scorer({self.metric.__name__}, censoring={self.censoring!r})"


def make_scorer(
    metric: Callable[..., float] = d2_pinball_score, *, censoring: Any = "km"
) -> Scorer:
    """Make a scorer for ``scoring=``, for which higher is better.

    The scorer reads ``t0``, ``quantile`` and ``cause`` from the model, also at the end of a
    pipeline or inside a search. ``d2_pinball_scorer``, ``neg_pinball_loss_scorer`` and
    ``concordance_scorer`` are the three with Kaplan-Meier censoring.

    Parameters
    ----------
    metric : {d2_pinball_score, pinball_loss, concordance_index}, default=d2_pinball_score
        The function to score by. The loss is negated.
    censoring : "km", "cox" or list of columns, default="km"
        The model of censoring. It is fitted to the scored rows, with the columns that go into a
        pipeline, so all models get the same weights.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from qrlearn import CoxQRL
    >>> from qrlearn.datasets import load_lung
    >>> from qrlearn.metrics import make_scorer, pinball_loss
    >>> scorer = make_scorer(pinball_loss, censoring=["sex"])
    >>> cross_val_score(CoxQRL(), *load_lung(return_X_y=True), scoring=scorer).shape
    (5,)
    """
    if metric not in (d2_pinball_score, pinball_loss, concordance_index):
        raise ValueError(
            "metric must be one of the functions d2_pinball_score, pinball_loss and "
            f"concordance_index of qrlearn.metrics, not {metric!r}."
        )
    return Scorer(metric, -1 if metric is pinball_loss else 1, censoring)


d2_pinball_scorer = make_scorer(d2_pinball_score)
neg_pinball_loss_scorer = make_scorer(pinball_loss)
concordance_scorer = make_scorer(concordance_index)
