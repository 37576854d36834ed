"""Censoring-aware measures of predicted residual life, and scorers for ``scoring=``."""

from qrlearn.metrics._calibration import QuantileCalibration, quantile_calibration
from qrlearn.metrics._likelihood import log_likelihood_scorer
from qrlearn.metrics._ranges import integrated_pinball_loss, interval_coverage
from qrlearn.metrics._scorers import (
    concordance_scorer,
    d2_pinball_scorer,
    make_scorer,
    neg_pinball_loss_scorer,
)
from qrlearn.metrics._scores import concordance_index, d2_pinball_score, pinball_loss

__all__ = [
    "QuantileCalibration",
    "concordance_index",
    "concordance_scorer",
    "d2_pinball_score",
    "d2_pinball_scorer",
    "integrated_pinball_loss",
    "interval_coverage",
    "log_likelihood_scorer",
    "make_scorer",
    "neg_pinball_loss_scorer",
    "pinball_loss",
    "quantile_calibration",
]
