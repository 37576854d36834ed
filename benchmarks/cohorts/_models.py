"""What the benchmark fits. Each entry builds an estimator for a `t0` and a `quantile`."""

from functools import partial

import qrlearn

REGRESSIONS = {
    "DoublyRobustQRL": qrlearn.DoublyRobustQRL,
    "InverseWeightedQRL": qrlearn.InverseWeightedQRL,
    "JungJeongQRL": qrlearn.JungJeongQRL,
    "EmpiricalLikelihoodQRL": qrlearn.EmpiricalLikelihoodQRL,
    "CoxQRL": qrlearn.CoxQRL,
    "Inverse weighted, as published": partial(
        qrlearn.InverseWeightedQRL, horizon=None, censoring="km"
    ),
    "Jung-Jeong, as published": partial(qrlearn.JungJeongQRL, horizon=None, censoring="km"),
}
