"""Checks of a model's assumptions."""

from qrlearn.diagnostics._goodness_of_fit import GoodnessOfFit, goodness_of_fit
from qrlearn.diagnostics._stationarity import StationarityTest, check_stationarity

__all__ = ["GoodnessOfFit", "StationarityTest", "check_stationarity", "goodness_of_fit"]
