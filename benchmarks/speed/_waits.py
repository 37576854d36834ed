"""The calls that people wait for, each as a multiple of a quicker call on the same data."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import qrlearn
from benchmarks.cohorts._data import load
from benchmarks.speed import _data
from benchmarks.speed._measure import in_new_process, in_turns, measure_here, version

N_PREDICTED = 1_000


def simulated(data, n, n_covariates, **question):
    return *data(n, n_covariates), question


def cohort(name):
    found = load(name)
    return found.X, found.y, {"t0": found.t0, "quantile": found.quantile}


def fit(name, X, y, **options):
    return lambda: getattr(qrlearn, name)(**options).fit(X, y)


def any_cause_weibull(X, y, **question):
    return fit("ParametricQRL", X, qrlearn.make_target(y["time"], y["event"] > 0), **question)


def fit_with_summary(name, X, y, **question):
    return lambda: fit(name, X, y, **question)().summary()


def row_intervals(name, X, y, **question):
    return partial(fit(name, X, y, **question)().predict_confidence_interval, X[:N_PREDICTED])


@dataclass(frozen=True)
class Wait:
    """`study` returns X, y and the question. Each side turns them into the call to time."""

    job: str
    study: Callable
    slow: Callable
    unit: str
    quick: Callable
    target: float
    needs: str | None = None

    def run(self, clock):
        record = {"job": self.job, "unit": self.unit, "target": self.target}
        if self.needs and not version(self.needs, "Python"):
            return record | {"skipped": f"{self.needs} is not installed"}
        return record | in_new_process(self._measure, clock)

    def _measure(self, clock):
        warnings.simplefilter("ignore")
        X, y, question = self.study()
        sides = (partial(side, X, y, **question) for side in (self.quick, self.slow))
        quick, slow = in_turns(*(partial(measure_here, side, clock) for side in sides))
        return {"shape": X.shape, "seconds": [slow.seconds, quick.seconds]}


_LOG_LINEAR = {
    "DoublyRobustQRL": partial(simulated, _data.lifetimes, 2_000, 5),
    "JungJeongQRL": partial(simulated, _data.lifetimes, 2_000, 5),
    "InverseWeightedQRL": partial(simulated, _data.lifetimes, 2_000, 5),
    "EmpiricalLikelihoodQRL": partial(simulated, _data.lifetimes, 2_000, 5),
    "CompetingRisksQRL": partial(simulated, _data.two_causes, 2_000, 5, quantile=0.3),
}
WAITS = [
    Wait(
        job=f"`ParametricCompetingRisksQRL` fit{words}",
        study=partial(simulated, _data.two_causes, 100_000, 10, quantile=0.3),
        slow=partial(fit, "ParametricCompetingRisksQRL", **options),
        unit="a Weibull fit",
        quick=any_cause_weibull,
        target=30,
    )
    for words, options in (("", {}), (', `link="po"`', {"link": "po"}))
]
WAITS += [
    Wait(
        job=f"`{name}`, intervals for {N_PREDICTED:,} rows",
        study=study,
        slow=partial(row_intervals, name),
        unit="its fit and summary",
        quick=partial(fit_with_summary, name),
        target=10,
    )
    for name, study in _LOG_LINEAR.items()
]
WAITS += [
    Wait(
        job=f"`{name}` fit and summary on `smarto`",
        study=partial(cohort, "smarto"),
        slow=partial(fit_with_summary, name),
        unit="`InverseWeightedQRL`'s",
        quick=partial(fit_with_summary, "InverseWeightedQRL"),
        target=target,
        needs="SurvSet",
    )
    for name, target in (("JungJeongQRL", 5), ("EmpiricalLikelihoodQRL", 20))
]
