"""Doubly robust pseudo-outcomes of the remaining life, cut at a horizon."""

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Standardizer
from qrlearn._survival.augmentation import CURVE_ROWS, Augmentation, choose_nodes
from qrlearn._survival.censoring import fit_working_model
from qrlearn._survival.risk import RiskTable
from qrlearn._utils import Array, blocks

_ROUNDING = 1e-9  # a time this close to the horizon lies on it
_JUST_BEFORE = 1e-7  # the last node precedes the horizon, so that whoever lasts to it is at risk


def cut_at(survivors: Sample, horizon: float) -> Sample:
    """Censor the survivors at the horizon, so that nothing later is used."""
    rows = survivors.take(survivors.entry < horizon * (1 - 2 * _JUST_BEFORE))
    lasts = rows.time >= horizon * (1 - _ROUNDING)
    return rows.replace(time=np.where(lasts, horizon, rows.time), event=rows.event * ~lasts)


class PseudoOutcomes:
    """Stand-ins for min(T, horizon) and its powers, with the same means given the covariates.

    Each is a moment of the row's pseudo distribution function, and so is right if a Cox model of
    censoring or of the outcome is. Without censoring it is the row's own value. `rows` come from
    `cut_at`.
    """

    def __init__(self, rows: Sample, horizon: float) -> None:
        self.rows, self.horizon = rows, horizon
        X = Standardizer.learn(rows.X, rows.weight).transform(rows.X)[:, 1:]
        with np.errstate(divide="ignore"):
            log_time, log_entry = np.log(rows.time), np.log(rows.entry)
        late = log_entry if rows.entry.any() else None
        table = RiskTable.build(log_time, rows.event == 0, late, fails_last=True)
        last = np.log(horizon) - _JUST_BEFORE
        early = log_time < last
        nodes = choose_nodes(log_time.min(), last, [log_time[early]], rows.weight[early])
        censoring = fit_working_model(table, rows.weight, X)
        self.augmentation = Augmentation(log_time, late, rows.event, 1, X, censoring, nodes)

    def _lost(self, power: int) -> tuple[Array, Array]:
        """Return what an event takes off the horizon's power: each row's own, and one in each cell.

        Within a cell, the augmentation's mass is spread evenly.
        """
        stop = np.exp(self.augmentation.nodes)
        start = np.r_[stop[0], stop[:-1]]
        mean = np.mean([start**k * stop ** (power - k) for k in range(power + 1)], axis=0)
        return self.horizon**power - self.rows.time**power, self.horizon**power - mean

    def moment(self, power: int = 1) -> Array:
        """Return each row's stand-in for a power of min(T, horizon)."""
        own, by_cell = self._lost(power)
        by_node = -np.diff(by_cell, append=0.0)
        augmented = [
            by_node @ self.augmentation.values(rows) for rows in blocks(len(own), CURVE_ROWS)
        ]
        return self.horizon**power - self.augmentation.jump * own - np.concatenate(augmented)

    def influence(self, columns: Array) -> Array:
        """Differentiate the weighted sum of ``columns * moment()`` through the working models."""
        own, by_cell = self._lost(1)
        factor = np.ones(len(own))
        return -self.augmentation.sum_influence(lambda _: by_cell[:, None], own, factor, columns)

    def unobserved_share(self, least: float) -> float:
        """Return the share of the rows whose chance of being followed throughout is below this."""
        hazard = self.augmentation.censoring.hazard(self.augmentation.nodes[-1:], slice(None))[0]
        return float(np.average(np.exp(-hazard) < least, weights=self.rows.weight))
