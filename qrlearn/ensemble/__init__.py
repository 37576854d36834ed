"""Forecasts that rest on no form of the model: boosted hazards, and recalibration."""

from qrlearn.ensemble._boosted import BoostedQRL
from qrlearn.ensemble._calibrated import CalibratedQRL

__all__ = ["BoostedQRL", "CalibratedQRL"]
