"""A seeded slice of the validation study, small enough for every run of the tests.

Under the truth, the signed root of a default test statistic is standard normal. Its standard
deviation shows a wrong variance with far fewer replicates than a 95% interval's coverage does: the
band is three simulation errors wide on each side, and a factor of 2 moves the figure by five.
"""

from functools import partial

import numpy as np
import pytest
from estimators import for_each

from benchmarks.validation import Cell, Estimate, Target
from benchmarks.validation._run import run_cell
from qrlearn import AalenJohansenQRL, InverseWeightedQRL, make_interval_target, make_target
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn.datasets import (
    make_competing_risks,
    make_copula,
    make_prevalent_cohort,
    make_regression,
)
from qrlearn.semiparametric._log_linear.equations import IPCWEquation

N_ROWS, REPLICATES = 250, 150
STANDARD_NORMAL = Target(band=(0.82, 1.18), max_bias=0.3)


def weibull(factor, rng):
    """With shape 2, a log time ratio is -1/2 of the log hazard ratio."""
    data = make_regression(N_ROWS, coef=[0.5], censoring=0.4, random_state=rng)
    return data.data, data.target, "x0", factor * 0.5


def one_sample(rng):
    data = make_regression(N_ROWS, coef=[0.0], t0=1.0, censoring=0.4, random_state=rng)
    return None, data.target, "residual_life", data.true_quantile[0]


def restricted_mean(rng):
    lifetime, end = rng.exponential([[1.0], [2.0]], (2, N_ROWS))
    y = make_target(np.minimum(lifetime, end), lifetime <= end)
    return None, y, "residual_life", 1 - np.exp(-2.0)


def inspected_once(rng):
    lifetime, visit = rng.exponential(size=N_ROWS), rng.uniform(0, 2, N_ROWS)
    bounds = np.where(lifetime <= visit, [0 * visit, visit], [visit, np.inf + visit])
    return None, make_interval_target(*bounds), "residual_life", np.log(2)


def mean_ratio(rng):
    x = rng.integers(2, size=(N_ROWS, 1))
    lifetime, end = rng.exponential([[1.0], [3.0]], (2, N_ROWS)) * [1 + x[:, 0], 1 - x[:, 0] / 2]
    y = make_target(np.minimum(lifetime, end), lifetime <= end)
    return x, y, "x0", np.log(2 * np.expm1(-1) / np.expm1(-2))


def two_causes(model, rng):
    data = make_competing_risks(N_ROWS, model=model, coef=[0.5], quantile=0.3, random_state=rng)
    return data.data, data.target, "x0", data.true_params["x0"]


def one_cause(rng):
    data = make_competing_risks(N_ROWS, coef=[0.0], quantile=0.3, random_state=rng)
    return None, data.target, "residual_life", data.true_quantile[0]


def exponential_causes(rng):
    x = rng.integers(2, size=(N_ROWS, 1))
    times = rng.exponential(size=(N_ROWS, 3)) / np.exp(x * [0.0, 0.5, 0.0])  # censoring first
    return x, make_target(times.min(axis=1), times.argmin(axis=1)), "x0", 0.5


def prevalent(rng):
    data = make_prevalent_cohort(N_ROWS, random_state=rng)
    return None, data.target, "residual_life", data.true_quantile


def marker(rng):
    data = make_copula(N_ROWS, threshold=1.0, random_state=rng)
    return data.data, data.target, "ratio", data.true_params["ratio"]


def one_marker(rng):
    x = rng.normal(size=(N_ROWS, 1)).round()  # its median is 0
    lifetime, end = np.exp(0.5 * x[:, 0]) * rng.exponential(size=N_ROWS), rng.exponential(3, N_ROWS)
    return x, make_target(np.minimum(lifetime, end), lifetime <= end), "marker_p50", np.log(2)


CASES = {
    "JungJeongQRL": (partial(weibull, 1), {}),
    "DoublyRobustQRL": (partial(weibull, 1), {}),
    "InverseWeightedQRL": (partial(weibull, 1), {}),
    "EmpiricalLikelihoodQRL": (partial(weibull, 1), {}),
    "ParametricQRL": (partial(weibull, 1), {}),
    "CoxQRL": (partial(weibull, -2), {}),
    "CompetingRisksQRL": (partial(two_causes, "log_linear"), {"quantile": 0.3}),
    "FineGrayQRL": (partial(two_causes, "fine_gray"), {"quantile": 0.3}),
    "ParametricCompetingRisksQRL": (
        exponential_causes,
        {"quantile": 0.2, "distribution": "exponential", "parameterization": "cause_specific"},
    ),
    "KaplanMeierQRL": (one_sample, {"t0": 1.0}),
    "TurnbullQRL": (inspected_once, {"t0": 0.25}),
    "AalenJohansenQRL": (one_cause, {"quantile": 0.3}),
    "LengthBiasedQRL": (prevalent, {}),
    "MeanResidualLife": (restricted_mean, {"horizon": 2.0}),
    "MeanResidualRegression": (mean_ratio, {"horizon": 2.0}),
    "KernelQRL": (one_marker, {"bandwidth": 1.2}),
    "ThresholdQRL": (marker, {"threshold": 1.0, "bandwidth": 0.5}),
}


def signed_root(cls, rng):
    draw, options = CASES[cls.__name__]
    X, y, name, truth = draw(rng)
    model = cls(**options).fit(X, y)
    method = next(method for method in cls._methods if method != "bootstrap")  # that is too slow
    statistic = model.hypothesis_test({name: truth}, method).statistic
    return {"root": Estimate(np.copysign(np.sqrt(statistic), model.params_[name] - truth), 0.0)}


def simulate(cls):
    """Return whether the signed root passes, and its figure."""
    cell = Cell(cls.__name__, partial(signed_root, cls), targets={"root": STANDARD_NORMAL})
    result = run_cell(cell, REPLICATES)
    assert not result.crashes
    figure = result.figures["root"]
    assert (figure.count, figure.infinite) == (REPLICATES, 0)
    return cell.met("root", figure), figure


@for_each(lambda cls: not set(cls._methods) <= {"bootstrap", "posterior"})
def test_the_statistic_has_the_right_variance(cls):
    passed, figure = simulate(cls)
    assert passed, figure


@pytest.mark.parametrize("factor", [0.5, 2.0])
@pytest.mark.parametrize(
    ("cls", "owner", "name", "power"),
    [
        (AalenJohansenQRL, IncidenceCurve, "variance", 1.0),
        (InverseWeightedQRL, IPCWEquation, "event_influence", 0.5),
    ],
    ids=["curve", "regression"],
)
def test_a_wrong_variance_is_caught(cls, owner, name, power, factor, monkeypatch):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: factor**power * right(*arguments))
    passed, figure = simulate(cls)
    assert not passed
    assert (figure.value > 1) == (factor < 1)
