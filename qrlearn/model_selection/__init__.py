"""Cross-validation for censored data."""

from qrlearn.model_selection._compare import compare_models
from qrlearn.model_selection._split import EventStratifiedKFold
from qrlearn.model_selection._table import ModelComparison

__all__ = ["EventStratifiedKFold", "ModelComparison", "compare_models"]
