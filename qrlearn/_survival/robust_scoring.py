"""The pinball loss against each row's doubly robust pseudo distribution function."""

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._survival.augmentation import Augmentation, RowCurves, choose_nodes
from qrlearn._survival.censoring import KaplanMeierCensoring, fit_working_model
from qrlearn._survival.risk import RiskTable, running_sum
from qrlearn._survival.scoring import Outcomes
from qrlearn._utils import Array


class RobustOutcomes(Outcomes):
    """Evaluation data whose loss is right if a Cox model of censoring or of the outcome is.

    Up to a horizon H the loss of a prediction p is ``quantile * (H - p - I(H)) + I(p)``, where I
    integrates the distribution function. All rows share the horizon of the pooled censoring curve:
    where a row's own follow-up is shorter, the model of the outcome takes over.
    """

    def __init__(self, survivors: Sample, cause: int, X: Array) -> None:
        time, weight, log_time = survivors.time, survivors.weight, np.log(survivors.time)
        table = RiskTable.build(log_time, survivors.event == 0, fails_last=True)
        last = min(KaplanMeierCensoring(table, weight).horizon()[0], log_time.max())
        super().__init__(time, np.full(len(time), time[log_time == last].max()), weight)
        nodes = choose_nodes(log_time.min(), last, [log_time], weight)
        censoring = fit_working_model(table, weight, X)
        self.augmentation = Augmentation(
            log_time, None, survivors.event, cause, X, censoring, nodes
        )
        self._curves = RowCurves(np.exp(nodes), len(time), self.augmentation.values)

    def _integral(self, until: Array) -> Array:
        events = self.augmentation.jump * np.maximum(until - self.outcome, 0.0)
        return events + self._curves.at(until)[0]

    def pinball_loss(self, prediction: Array | float, quantile: float) -> float:
        cut = np.minimum(prediction, self.horizon)
        loss = quantile * (self.horizon - cut - self._integral(self.horizon)) + self._integral(cut)
        return float(np.average(loss, weights=self.weight))

    def best_constant(self, quantile: float) -> float:
        # The mean distribution function passes the quantile at an event, or between two of them.
        order = np.argsort(self.outcome)
        times = np.r_[0.0, np.minimum(self.outcome[order], self.horizon)]
        reached = running_sum((self.weight * self.augmentation.jump)[order]) / self.weight.sum()
        integral = running_sum(reached[:-1] * np.diff(times))
        integral += self._curves.mean(self.weight).at(times[None])[0][0]
        return float(times[np.argmin(integral - quantile * times)])

    def share_failed(self, prediction: Array, members: Array) -> tuple[float, Array]:
        """Return the share of some rows that fail within their predictions, and its influence."""
        with np.errstate(divide="ignore"):
            until, below = np.log(prediction), self.outcome <= prediction
        failed = self.augmentation.jump * below + self.augmentation.curves.at(until)[1]
        factor = members / (self.weight @ members)
        share = float(self.weight @ (factor * failed))
        through_models = self.augmentation.influence(until, below, factor, np.ones((len(below), 1)))
        return share, factor * (failed - share) + through_models[:, 0]
