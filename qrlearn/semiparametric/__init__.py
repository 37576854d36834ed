"""Regressions that assume no lifetime distribution."""

from qrlearn._adapters.survival_curve import SurvivalCurveQRL
from qrlearn.semiparametric._hazards.cox import CoxQRL
from qrlearn.semiparametric._hazards.fine_gray import FineGrayQRL
from qrlearn.semiparametric._log_linear.competing_risks import CompetingRisksQRL
from qrlearn.semiparametric._log_linear.doubly_robust import DoublyRobustQRL
from qrlearn.semiparametric._log_linear.empirical_likelihood import EmpiricalLikelihoodQRL
from qrlearn.semiparametric._log_linear.inverse_weighted import InverseWeightedQRL
from qrlearn.semiparametric._log_linear.jung_jeong import JungJeongQRL
from qrlearn.semiparametric._mean.regression import MeanResidualRegression

__all__ = [
    "CompetingRisksQRL",
    "CoxQRL",
    "DoublyRobustQRL",
    "EmpiricalLikelihoodQRL",
    "FineGrayQRL",
    "InverseWeightedQRL",
    "JungJeongQRL",
    "MeanResidualRegression",
    "SurvivalCurveQRL",
]
