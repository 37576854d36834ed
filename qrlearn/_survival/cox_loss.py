"""Cox's partial likelihood as a loss that can be penalised."""

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._optimize.elastic_net import Loss
from qrlearn._survival.partial_likelihood import PartialLikelihood, efron_splits
from qrlearn._survival.risk import RiskTable, take_rows
from qrlearn._survival.strata import risk_table
from qrlearn._utils import Array

_MOST_PREDICTOR = 200.0  # a trial step beyond this is refused, so that hazards stay finite


def cox_risk_sets(
    sample: Sample, cause: int, strata: Array | None = None
) -> tuple[RiskTable, Array | None]:
    """Return the risk sets of one cause, and Efron's splits. Sampling weights count no rows."""
    table = risk_table(sample.time, sample.event == cause, sample.entry, strata)
    return table, efron_splits(table, sample.counts)


class CoxLoss(Loss):
    """Minus the log partial likelihood of one cause."""

    has_intercept = False

    def __init__(self, sample: Sample, cause: int = 1, strata: Array | None = None) -> None:
        self._sample, self._cause, self._strata = sample.replace(X=sample.X[:, :0]), cause, strata
        self.weight, self._rows = sample.weight, np.flatnonzero(sample.weight > 0)
        used = self._sample.take(self._rows)
        self._weight = used.weight
        self._table, self._splits = cox_risk_sets(
            used, cause, None if strata is None else strata[self._rows]
        )
        events = float(used.weight @ self._table.failed)
        self.curvature = max(events, 1.0) / max(float(used.weight.sum()), 1.0)

    def reweighted(self, weight: Array) -> "CoxLoss":
        return CoxLoss(self._sample.replace(weight=weight), self._cause, self._strata)

    def _model(self, columns: Array, coef: Array) -> PartialLikelihood:
        columns = columns if len(self._rows) == len(columns) else take_rows(columns, self._rows)
        return PartialLikelihood(self._table, columns, self._weight, coef, self._splits)

    def evaluate(self, predictor: Array) -> tuple[float, Array]:
        slope = np.zeros(len(predictor))
        if np.abs(predictor).max() > _MOST_PREDICTOR:
            return np.inf, slope
        model = self._model(predictor[:, None], np.ones(1))
        if not (model.exposure > 0).all():  # late entry makes it a difference, which can cancel
            return np.inf, slope
        slope[self._rows] = -model.residuals
        return -model.value, slope

    def hessian(self, columns: Array, coef: Array) -> Array:
        return self._model(columns, coef).derivatives()[2]
