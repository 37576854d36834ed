"""Sample size and power for comparing the quantile residual life of two groups."""

from qrlearn.design._planning import power, sample_size
from qrlearn.design._result import StudyDesign

__all__ = ["StudyDesign", "power", "sample_size"]
