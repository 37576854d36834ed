"""Estimators that fit a lifetime distribution by maximum likelihood."""

from qrlearn.parametric._competing_risks import ParametricCompetingRisksQRL
from qrlearn.parametric._parametric import ParametricQRL

__all__ = ["ParametricCompetingRisksQRL", "ParametricQRL"]
