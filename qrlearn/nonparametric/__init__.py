"""Estimators that assume no form for the lifetime distribution."""

from qrlearn.nonparametric._aalen_johansen import AalenJohansenQRL
from qrlearn.nonparametric._kaplan_meier import KaplanMeierQRL
from qrlearn.nonparametric._kernel import KernelQRL
from qrlearn.nonparametric._length_biased import LengthBiasedQRL
from qrlearn.nonparametric._mean import MeanResidualLife
from qrlearn.nonparametric._mixture.estimator import DirichletMixtureQRL
from qrlearn.nonparametric._threshold import ThresholdQRL
from qrlearn.nonparametric._turnbull import TurnbullQRL

__all__ = [
    "AalenJohansenQRL",
    "DirichletMixtureQRL",
    "KaplanMeierQRL",
    "KernelQRL",
    "LengthBiasedQRL",
    "MeanResidualLife",
    "ThresholdQRL",
    "TurnbullQRL",
]
