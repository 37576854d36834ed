"""Regressions that assume no lifetime distribution."""

from qrlearn.semiparametric._competing_risks import CompetingRisksQRL
from qrlearn.semiparametric._cox import CoxQRL
from qrlearn.semiparametric._empirical_likelihood import EmpiricalLikelihoodQRL
from qrlearn.semiparametric._fine_gray import FineGrayQRL
from qrlearn.semiparametric._inverse_weighted import InverseWeightedQRL
from qrlearn.semiparametric._jung_jeong import JungJeongQRL
from qrlearn.semiparametric._survival_curve import SurvivalCurveQRL

__all__ = [
    "CompetingRisksQRL",
    "CoxQRL",
    "EmpiricalLikelihoodQRL",
    "FineGrayQRL",
    "InverseWeightedQRL",
    "JungJeongQRL",
    "SurvivalCurveQRL",
]
