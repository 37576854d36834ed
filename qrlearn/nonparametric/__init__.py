"""Estimators that assume no form for the lifetime distribution."""

from qrlearn.nonparametric._aalen_johansen import AalenJohansenQRL
from qrlearn.nonparametric._kaplan_meier import KaplanMeierQRL

__all__ = ["AalenJohansenQRL", "KaplanMeierQRL"]
