"""Public cohorts, and generators whose true quantiles are known."""

from qrlearn.datasets._loaders import (
    load_channing,
    load_lung,
    load_mgus2,
    load_pbc,
    load_rotterdam,
)
from qrlearn.datasets._regression import make_regression

__all__ = [
    "load_channing",
    "load_lung",
    "load_mgus2",
    "load_pbc",
    "load_rotterdam",
    "make_regression",
]
