"""The censoring-weighted pinball loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._survival.censoring import Censoring, fit_censoring
from qrlearn._survival.curve import TOUCH
from qrlearn._utils import Array, divide
from qrlearn._warnings import held_warnings, warn

_ADVICE = "Use larger folds, EventStratifiedKFold or an earlier t0."


class UndefinedScoreWarning(UserWarning):
    """The scored rows cannot tell any predictions apart."""


def cut_at_horizon(
    time: Array, event: Array, cause: int, censoring: Censoring, horizon: Array
) -> tuple[Array, Array]:
    """Return each row's outcome cut at its horizon, and its inverse-censoring weight.

    The outcome is the horizon for a competing event and for a row still at risk there. A row
    that was censored earlier has weight 0.
    """
    position = np.minimum(censoring.own_position, censoring.position(horizon, before=True))
    outcome = np.where(event == cause, np.minimum(time, horizon), horizon)
    return outcome, divide((event > 0) | (time >= horizon), censoring.survival(position))


def reliable_until(censoring: Censoring, time: Array) -> Array:
    """Return each row's horizon, or the last time where censoring is too light to set one."""
    return np.minimum(censoring.horizon(), time.max())


def weighted_quantile(values: Array, weight: Array, quantile: float) -> float:
    """Return the smallest value at which the weighted distribution reaches the quantile."""
    order = np.argsort(values)
    share = np.cumsum(weight[order]) / weight.sum()
    return float(values[order[np.searchsorted(share, quantile - TOUCH)]])


@dataclass(frozen=True)
class Outcomes:
    """The evaluation data, as complete outcomes with weights. It depends on no model."""

    outcome: Array
    horizon: Array
    weight: Array

    @classmethod
    def of(cls, survivors: Sample, cause: int = 1, **censoring_model: Array) -> "Outcomes":
        """Weight the survivors at t0. The keywords are those of `fit_censoring`."""
        time, event, weight = survivors.time, survivors.event, survivors.weight
        if not len(time):
            return cls(time, time, weight)
        censoring = fit_censoring(time, event == 0, weight, **censoring_model)
        horizon = reliable_until(censoring, time)
        outcome, inverse = cut_at_horizon(time, event, cause, censoring, horizon)
        return cls(outcome, horizon, weight * inverse)

    def pinball_loss(self, prediction: Array | float, quantile: float) -> float:
        """Return the weighted mean loss against the predictions, cut at the horizon."""
        if not self.weight.any():
            return undefined("nobody in these data is observed beyond t0")
        error = self.outcome - np.minimum(prediction, self.horizon)
        return float(self.weight @ (error * (quantile - (error < 0))) / self.weight.sum())

    def best_constant(self, quantile: float) -> float:
        """Return the constant prediction with the least loss."""
        # The loss is piecewise linear: a row's slope turns at its outcome, and ends at its horizon.
        knots = np.r_[self.outcome, self.horizon]
        order = np.argsort(knots)
        change = np.r_[self.weight, (quantile - 1) * self.weight][order]
        slope = np.cumsum(change) - quantile * self.weight.sum()
        loss = np.r_[0.0, np.cumsum(slope[:-1] * np.diff(knots[order]))]
        return float(knots[order[loss.argmin()]])

    def d2(self, prediction: Array, quantile: float) -> float:
        """Return one minus the ratio of the loss to the best constant's."""
        loss = self.pinball_loss(prediction, quantile)
        if np.isnan(loss):
            return loss
        null = self.pinball_loss(self.best_constant(quantile), quantile)
        if null <= 0:
            return undefined("these data have too few events to tell predictions apart")
        return 1 - loss / null


def undefined(reason: str) -> float:
    """Return the nan of a score that these data cannot give, and say why."""
    warn(f"The score is nan: {reason}. {_ADVICE}", UndefinedScoreWarning)
    return np.nan


def score_for_search(compute: Callable[[], float], stand_in: Callable[[], float]) -> float:
    """Return a score, or a finite stand-in where these rows leave it undefined for every model.

    One nan would make every candidate's mean nan, and scikit-learn would then take the first.
    """
    with held_warnings() as notes:
        score = compute()
    for note in notes:
        if note.category is not UndefinedScoreWarning:
            note.relay()
    if not any(note.category is UndefinedScoreWarning for note in notes):
        return score
    with held_warnings():
        score = stand_in()
    warn(
        "These rows have too few survivors or events for the score to be defined. It gets a "
        "finite stand-in, which lets a search go on but shifts its mean scores. " + _ADVICE,
        UndefinedScoreWarning,
    )
    return score


def d2_stand_in(loss: Callable[[Array | float], float], prediction: Array) -> float:
    """Return D² where the best constant has no loss, with the worst constant's as the unit.

    Rows without events still tell against a model that expected some, so the order of the losses
    is kept. The result lies between -1, for predicting 0, and 0; it is 0 without any survivor.
    """
    worst = loss(0.0)
    return 0.0 - loss(prediction) / worst if worst > 0 else 0.0
