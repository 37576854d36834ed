"""Cross-validation for censored data."""

from qrlearn.model_selection._compare import ModelComparison, compare_models
from qrlearn.model_selection._split import EventStratifiedKFold

__all__ = ["EventStratifiedKFold", "ModelComparison", "compare_models"]
