"""Quantile residual life: having lasted until t0, how much longer, and how sure are we?"""

from qrlearn._data.target import make_target
from qrlearn._inference.region import ConfidenceRegion
from qrlearn._inference.results import HypothesisTest

__version__ = "0.1.0"

__all__ = [
    "ConfidenceRegion",
    "HypothesisTest",
    "make_target",
]
