"""Scorers that take `t0`, `quantile` and `cause` from the model that they score."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from qrlearn._compat import Stored
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.columns import SCORING
from qrlearn._data.routing import AsksForWeights, inner_model
from qrlearn._data.target import read_target
from qrlearn._estimators.inputs import Estimand
from qrlearn._estimators.view import ModelView
from qrlearn._survival.scoring import d2_stand_in, score_for_search
from qrlearn._utils import brief
from qrlearn._warnings import held_warnings, setting
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.metrics._own_age import forecast_times, predict_at, predict_quantiles_at, with_ages
from qrlearn.metrics._ranges import SCORED_QUANTILES, integrated_pinball_loss
from qrlearn.metrics._scores import concordance_index, d2_pinball_score, pinball_loss


def estimand_of(model: Any) -> Estimand:
    """Find what a model predicts, inside any pipelines and searches around it."""
    if (inner := inner_model(model)) is None:
        raise ValueError(
            f"{type(model).__name__} has no t0, so it is unclear what it predicts. Use a qrlearn "
            "estimator, or wrap a lifelines or scikit-survival model in SurvivalCurveQRL."
        )
    estimand = ModelView(inner).estimand
    return replace(estimand, cause=estimand.cause or 1)


@dataclass(frozen=True, repr=False)
class Scorer(AsksForWeights, Stored):
    """A metric with the signature that scikit-learn's ``scoring=`` calls."""

    metric: Callable[..., float]
    sign: int
    censoring: Any
    t0: float | str | None = None

    @public_call
    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        estimand = vars(estimand_of(estimator))
        accepted = inspect.signature(self.metric).parameters
        keywords = {name: value for name, value in estimand.items() if name in accepted}
        if self.t0 is not None:
            keywords["t0"] = self.t0
        if self.t0 == "entry":
            keywords["t0"] = forecast_times(read_target(y, coded=True), X, sample_weight)
        with held_warnings() as notes, setting(SCORING, True):
            if self.metric is integrated_pinball_loss:
                keywords["quantile"] = SCORED_QUANTILES
                prediction = predict_quantiles_at(estimator, X, keywords["t0"], SCORED_QUANTILES)
            elif self.t0 is None:
                prediction = estimator.predict(X)
            else:
                prediction = predict_at(estimator, X, keywords["t0"])
        for note in notes:
            if not issubclass(note.category, ExtrapolationWarning):  # the metric cuts at a horizon
                note.relay()
        if self.t0 == "entry" and isinstance(self.censoring, str) and self.censoring != "km":
            X = with_ages(X, keywords["t0"])
        keywords |= {"sample_weight": sample_weight, "censoring": self.censoring, "X": X}

        def stand_in() -> float:
            if self.metric is d2_pinball_score:
                return d2_stand_in(partial(pinball_loss, y, **keywords), prediction)
            return 0.5 if self.metric is concordance_index else 0.0

        return score_for_search(
            lambda: self.sign * self.metric(y, prediction, **keywords), stand_in
        )

    def __repr__(self) -> str:
        at = "" if self.t0 is None else f", t0={self.t0!r}"
        return f"make_scorer({self.metric.__name__}, censoring={self.censoring!r}{at})"


def make_scorer(
    metric: Callable[..., float] = d2_pinball_score, *, censoring: Any = "km", t0: Any = None
) -> Scorer:
    """Make a scorer for ``scoring=``, for which higher is better.

    The scorer reads ``t0``, ``quantile`` and ``cause`` from the model, also at the end of a
    pipeline or inside a search. ``d2_pinball_scorer``, ``neg_pinball_loss_scorer`` and
    ``concordance_scorer`` are the three with Kaplan-Meier censoring.

    So that one fold cannot turn a search's means to ``nan``, rows with too few events get a finite
    stand-in for their score, and a level unseen at ``fit`` counts as the commonest. Both come with
    a warning.

    Parameters
    ----------
    metric : {d2_pinball_score, pinball_loss, concordance_index, integrated_pinball_loss}
        The function to score by; by default the first. A loss is negated. The last scores a model
        of the whole curve at the ten quantiles 0.05, 0.15, ..., 0.95.
    censoring : "km", "robust", "cox", "auto" or list of columns, default="km"
        The model of censoring. It is fitted to the scored rows, with the columns that go into a
        pipeline, so all models get the same weights.
    t0 : "entry" or float, optional
        Score a model of the whole curve at each row's own entry time, or at one other time. With
        "entry", the age joins the covariates of "robust", "cox" and "auto", and a start/stop
        row is a prediction, scored against its subject's end, if it is the subject's first or
        something in ``X`` has changed. So compare models on one ``X``.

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
    losses = pinball_loss, integrated_pinball_loss
    if metric not in (d2_pinball_score, concordance_index, *losses):
        raise ValueError(
            "metric must be one of the functions d2_pinball_score, pinball_loss, concordance_index "
            f"and integrated_pinball_loss of qrlearn.metrics, not {brief(metric)}."
        )
    if not (t0 is None or (isinstance(t0, str) and t0 == "entry")):
        if not options.is_number(t0):
            raise ValueError(
                f"A scorer's t0 must be 'entry' or one number, not {brief(t0)}: it sees only some "
                "of the rows. Pass each row's age as make_target(..., entry=age), with t0='entry'."
            )
        t0 = options.check_number(t0, "t0")
    return Scorer(metric, -1 if metric in losses else 1, censoring, t0)


d2_pinball_scorer = make_scorer(d2_pinball_score)
neg_pinball_loss_scorer = make_scorer(pinball_loss)
concordance_scorer = make_scorer(concordance_index)
