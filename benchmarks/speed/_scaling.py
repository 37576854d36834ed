"""qrlearn against itself: more rows, more workers, and the cost of importing it."""

import json
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from joblib import parallel_config

import qrlearn
from benchmarks.speed import _data
from benchmarks.speed._measure import in_new_process, in_turns, measure_here

SIZES = 100_000, 1_000_000


@dataclass(frozen=True)
class Growth:
    """One estimator's fit at two sizes."""

    job: str
    data: Callable = _data.lifetimes
    n_covariates: int = 10
    options: dict = field(default_factory=dict)

    def run(self, clock):
        samples = [self.data(n, self.n_covariates) for n in SIZES]
        small, large = in_turns(
            *(partial(in_new_process, self._measure, X, y, clock) for X, y in samples)
        )
        return {
            "job": self.job,
            "shape": (SIZES, self.n_covariates),
            "seconds": [small.seconds, large.seconds],
            "allocated": [in_new_process(self._allocated, X, y) for X, y in samples],
            "peak": large.peak,
        }

    def _measure(self, X, y, clock):
        self._fit(X[:1000], y[:1000])  # so that the only run of a round does not pay for imports
        return measure_here(lambda: partial(self._fit, X, y), clock)

    def _allocated(self, X, y):
        self._fit(X[:1000], y[:1000])
        tracemalloc.start()
        self._fit(X, y)
        return tracemalloc.get_traced_memory()[1]

    def _fit(self, X, y):
        warnings.simplefilter("ignore")
        self._estimator().fit(X if self.n_covariates else None, y)

    def _estimator(self):
        if self.job == "SurvivalCurveQRL":
            from lifelines import WeibullAFTFitter

            return qrlearn.SurvivalCurveQRL(estimator=WeibullAFTFitter())
        return getattr(qrlearn, self.job)(**self.options)


_ONE_CAUSE = {"quantile": 0.3}
GROWTHS = [
    Growth("DoublyRobustQRL"),
    Growth("JungJeongQRL"),
    Growth("InverseWeightedQRL"),
    Growth("CompetingRisksQRL", _data.two_causes, options=_ONE_CAUSE),
    Growth("EmpiricalLikelihoodQRL"),
    Growth("ParametricQRL"),
    Growth("ParametricCompetingRisksQRL", _data.two_causes, options=_ONE_CAUSE),
    Growth("FineGrayQRL", _data.two_causes, options=_ONE_CAUSE),
    Growth("CoxQRL"),
    Growth("SurvivalCurveQRL"),
    Growth("BoostedQRL", options={"random_state": 0}),
    Growth("CalibratedQRL", options={"estimator": qrlearn.CoxQRL(), "random_state": 0}),
    Growth("KaplanMeierQRL", n_covariates=0),
    Growth("TurnbullQRL", _data.inspected_once, 0),
    Growth("AalenJohansenQRL", _data.two_causes, 0, _ONE_CAUSE),
    Growth("LengthBiasedQRL", _data.prevalent_cohort, 0),
    Growth("MeanResidualLife", n_covariates=0),
    Growth("MeanResidualRegression"),
    Growth("DirichletMixtureQRL", n_covariates=0),
    Growth("KernelQRL", _data.marker, 1),
    Growth("ThresholdQRL", _data.marker, 1, {"threshold": 0.0}),
]


class TwoWorkers:
    """A region's grid, sized to take about ten seconds on one worker. Always by the wall clock."""

    job = "two workers"

    def run(self, clock):
        X, y = _data.lifetimes(2_000, 5)

        def region(n_jobs, size):
            model = qrlearn.JungJeongQRL(n_jobs=n_jobs).fit(X, y)
            start = time.perf_counter()
            statistic = model.confidence_region(["x0", "x1"], grid=size).statistic
            return time.perf_counter() - start, statistic

        region(1, 2)  # the first call loads what the others reuse
        size = round(61 * (10 / region(1, 61)[0]) ** 0.5)
        # joblib starts its threads anew in each call, and keeps its processes.
        runs = [region(n_jobs, size) for n_jobs in [1, 2] * 3]
        with parallel_config(backend="loky"):
            runs += [region(2, size) for _ in range(3)]
        times, answers = zip(*runs, strict=True)
        seconds = min(times[0:6:2]), min(times[1:6:2]), times[6], min(times[7:])
        agree = all(np.array_equal(answers[0], answer) for answer in answers)
        return {"job": self.job, "size": size, "seconds": seconds, "agree": agree}


class Import:
    job = "import"
    _PROBE = """
import json, sys, time
start = time.perf_counter()
import qrlearn
heavy = [name for name in ("matplotlib", "lifelines") if name in sys.modules]
print(json.dumps({"seconds": time.perf_counter() - start, "loaded": heavy}))
"""

    def run(self, clock):
        output = subprocess.check_output([sys.executable, "-c", self._PROBE])
        return {"job": self.job} | json.loads(output)
