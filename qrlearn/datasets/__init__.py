"""Public cohorts, and generators whose true quantiles are known."""

from qrlearn.datasets._competing_risks import make_competing_risks
from qrlearn.datasets._copula import make_copula
from qrlearn.datasets._loaders import (
    load_channing,
    load_cracks,
    load_lung,
    load_mgus2,
    load_pbc,
    load_pbcseq,
    load_retinopathy,
    load_rotterdam,
)
from qrlearn.datasets._prevalent import make_prevalent_cohort
from qrlearn.datasets._regression import make_regression

__all__ = [
    "load_channing",
    "load_cracks",
    "load_lung",
    "load_mgus2",
    "load_pbc",
    "load_pbcseq",
    "load_retinopathy",
    "load_rotterdam",
    "make_competing_risks",
    "make_copula",
    "make_prevalent_cohort",
    "make_regression",
]
