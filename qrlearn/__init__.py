"""Quantile residual life: how much longer a survivor will last, and how sure we are."""

from qrlearn import (
    _compat,
    datasets,
    design,
    diagnostics,
    exceptions,
    metrics,
    model_selection,
    pipeline,
    plotting,
)
from qrlearn._comparison import GroupComparison, TimeComparison, compare_groups, compare_times
from qrlearn._data.intervals import make_interval_target
from qrlearn._data.landmarks import make_landmarks
from qrlearn._data.target import make_target
from qrlearn._inference.region import ConfidenceRegion
from qrlearn._inference.results import HypothesisTest
from qrlearn._paths import (
    PathComparison,
    ResidualLifePath,
    compare_paths,
    residual_life_path,
    residual_life_table,
)
from qrlearn.ensemble import BoostedQRL, CalibratedQRL
from qrlearn.nonparametric import (
    AalenJohansenQRL,
    DirichletMixtureQRL,
    KaplanMeierQRL,
    KernelQRL,
    LengthBiasedQRL,
    MeanResidualLife,
    ThresholdQRL,
    TurnbullQRL,
)
from qrlearn.parametric import ParametricCompetingRisksQRL, ParametricQRL
from qrlearn.semiparametric import (
    CompetingRisksQRL,
    CoxQRL,
    DoublyRobustQRL,
    EmpiricalLikelihoodQRL,
    FineGrayQRL,
    InverseWeightedQRL,
    JungJeongQRL,
    MeanResidualRegression,
    SurvivalCurveQRL,
)

__version__ = "0.2.0"

__all__ = [
    "AalenJohansenQRL",
    "BoostedQRL",
    "CalibratedQRL",
    "CompetingRisksQRL",
    "ConfidenceRegion",
    "CoxQRL",
    "DirichletMixtureQRL",
    "DoublyRobustQRL",
    "EmpiricalLikelihoodQRL",
    "FineGrayQRL",
    "GroupComparison",
    "HypothesisTest",
    "InverseWeightedQRL",
    "JungJeongQRL",
    "KaplanMeierQRL",
    "KernelQRL",
    "LengthBiasedQRL",
    "MeanResidualLife",
    "MeanResidualRegression",
    "ParametricCompetingRisksQRL",
    "ParametricQRL",
    "PathComparison",
    "ResidualLifePath",
    "SurvivalCurveQRL",
    "ThresholdQRL",
    "TimeComparison",
    "TurnbullQRL",
    "compare_groups",
    "compare_paths",
    "compare_times",
    "datasets",
    "design",
    "diagnostics",
    "exceptions",
    "make_interval_target",
    "make_landmarks",
    "make_target",
    "metrics",
    "model_selection",
    "pipeline",
    "plotting",
    "residual_life_path",
    "residual_life_table",
]

_compat.serve_old_names()
