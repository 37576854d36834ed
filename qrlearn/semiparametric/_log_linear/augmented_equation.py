"""The doubly robust estimating equation."""

from typing import Any

import numpy as np

from qrlearn._survival.augmentation import Augmentation, RowCurves
from qrlearn._survival.censoring import KaplanMeierCensoring
from qrlearn._survival.risk import scale_rows
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.equations import IPCWEquation


class AugmentedEquation(IPCWEquation):
    """Each row's pseudo distribution function at its fit, less the quantile.

    That is the IPCW residual plus an `Augmentation`, which is continuous in the fit.
    """

    def _jump_and_level(self) -> tuple[Array, Array]:
        c = self.cohort
        assert isinstance(c.censoring, KaplanMeierCensoring)
        self.augmentation = Augmentation(
            c.log_time, c.log_entry, c.event, c.cause, c.Z[:, 1:], c.censoring, c.nodes
        )
        return self.augmentation.jump, np.full(len(c.Z), c.quantile)

    @staticmethod
    def inflation(inverse: Array, levels: Array) -> Array:
        # Greenwood's variance, over what it would be without censoring.
        return np.average(inverse[:, :-1], axis=1, weights=(1 - levels[:-1]) ** -2)

    @property
    def curves(self) -> RowCurves:
        return self.augmentation.curves

    def continuous_part(self, fit: Array) -> Array:
        return self.curves.value(fit)

    def event_influence(self, below: Array, columns: Array, added: Any = 0.0) -> Array:
        # G acts on the events and on the augmentation in opposite ways, so both go together.
        return scale_rows(self.jump * below - self.level + added, columns)

    def steady_influence(self, fit: Array, columns: Array) -> Array:
        return self.augmentation.influence(fit, self.below(fit), self.cohort.kept, columns)
