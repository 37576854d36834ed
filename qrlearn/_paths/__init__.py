"""Fits over a grid of times and quantiles, with simultaneous bands."""

from qrlearn._paths.comparison import PathComparison, compare_paths
from qrlearn._paths.fitting import residual_life_path
from qrlearn._paths.path import ResidualLifePath
from qrlearn._paths.table import residual_life_table

__all__ = [
    "PathComparison",
    "ResidualLifePath",
    "compare_paths",
    "residual_life_path",
    "residual_life_table",
]
