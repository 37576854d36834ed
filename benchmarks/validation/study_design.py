"""Sample size.

`sample_size` plans each study for 80% power, and every simulated study of that size is analysed by
`compare_groups` with the planned estimator's default method. The target is 77 to 83%. The event
rates are 0.05 and 0.035 and the quantile is the median, unless the row says otherwise; a
competing cause has a rate of 0.02. A trial recruits for 20 units of time, follows up for 20
more, loses subjects at a rate of 0.01 and allocates 2 to 1.
"""

from functools import cache, partial

import numpy as np

from benchmarks.validation import Cell, Power, Target
from qrlearn.design import sample_size
from qrlearn.design._scenario import Scenario
from qrlearn.design._simulation import simulate_pvalue

BASE = {
    "rates": (0.05, 0.035),
    "residual_life": None,
    "competing_rates": 0.0,
    "t0": 0.0,
    "quantile": 0.5,
    "alpha": 0.05,
    "allocation": 1.0,
    "dropout": 0.0,
    "accrual": 0.0,
    "follow_up": None,
}
TRIAL = {"accrual": 20, "follow_up": 20, "dropout": 0.01, "allocation": 2, "t0": 3}
STUDIES = {
    "complete follow-up": {},
    "competing cause": {"competing_rates": 0.02},
    "trial, t0 = 3": TRIAL,
    "trial, t0 = 3, competing cause, quantile 0.3": TRIAL
    | {"competing_rates": 0.02, "quantile": 0.3},
    "rates 0.07 and 0.035, competing cause": {"rates": (0.07, 0.035), "competing_rates": 0.02},
}
TESTS = ("nonparametric", "parametric")


@cache
def plan(name, test):
    options = BASE | STUDIES[name] | {"test": test}
    return Scenario.of(**options), np.array(sample_size(**options).group_sizes)


def replicate(name, rng):
    return {test: Power(simulate_pvalue(*plan(name, test), rng)) for test in TESTS}


CELLS = [
    Cell(
        name,
        partial(replicate, name),
        targets=dict.fromkeys(TESTS, Target(band=(77, 83))),
        table="Power at the planned size",
    )
    for name in STUDIES
]
