"""qrlearn and its peers on the same data.

A side is a function of the data that returns the call to time. qrlearn is timed at its defaults.
Where a peer has the same estimator, the answers are compared under the published options.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

import qrlearn
from benchmarks.speed import _data
from benchmarks.speed._measure import in_turns, measure_python, measure_r, version

PUBLISHED = {"horizon": None, "censoring": "km"}
NULLS = _data.true_params(5) + 0.01 * np.array([[0], [1], [-1]])


def fit(name, X, y, **options):
    return lambda: getattr(qrlearn, name)(**options).fit(X, y).params_


def fit_with_intervals(name, method, X, y, **options):
    """Answer with the estimates, then the standard errors that the 95% intervals imply."""

    def run():
        model = getattr(qrlearn, name)(**options).fit(X, y)
        lower, upper = model.confidence_interval(method=method).to_numpy().T
        return np.concatenate([model.params_, (upper - lower) / (2 * ndtri(0.975))])

    return run


def likelihood_tests(count, X, y, **options):
    model = qrlearn.EmpiricalLikelihoodQRL(**options).fit(X, y)
    nulls = [dict(zip(model.params_.index, null, strict=True)) for null in NULLS[:count]]
    return lambda: [model.hypothesis_test(null).statistic for null in nulls]


def weibull(X, y):
    def run():
        model = qrlearn.ParametricQRL(distribution="weibull").fit(X, y)
        return model.params_.iloc[1 : 1 + X.shape[1]]

    return run


def lifelines_weibull(X, y):
    from lifelines import WeibullAFTFitter

    frame = pd.DataFrame(X).add_prefix("x")
    data = frame.assign(time=y["time"], event=y["event"])
    return lambda: WeibullAFTFitter().fit(data, "time", "event").params_["lambda_"][frame.columns]


def survival_survreg(X, y):
    from survival import survreg

    frame = pd.DataFrame(X).add_prefix("x")
    formula = f"Surv(time, event) ~ {' + '.join(frame)}"
    data = frame.assign(time=y["time"], event=y["event"].astype(np.int32))
    return lambda: list(survreg(formula, data=data).coefficients)[1 : 1 + X.shape[1]]


def survival_weibull(X, y):
    """The bare solver, on arrays of its own types. It leaves the log of time to its caller."""
    from survival import regression

    time, event = y["time"].copy(), y["event"].astype(np.int32)
    design, law = np.column_stack([np.ones(len(X)), X]), regression.SurvregDistribution("extreme")

    def run():
        data = regression.SurvregData(np.log(time), event, design)
        return regression.survreg_fit_raw(data, law).coefficients[1 : design.shape[1]]

    return run


def survival_cox(function, X, y, **options):
    from survival import regression

    arrays = y["time"].copy(), y["event"].astype(np.int32), np.ascontiguousarray(X)
    return lambda: getattr(regression, function)(*arrays, **options).coefficients


_TIMES = np.arange(1.0, 9.0)


def turnbull(X, y):
    return lambda: qrlearn.TurnbullQRL().fit(None, y).predict_survival_function(None, _TIMES)[0]


def lifelines_turnbull(X, y):
    from lifelines import KaplanMeierFitter

    def run():
        fitted = KaplanMeierFitter().fit_interval_censoring(y["lower"], y["upper"])
        return fitted.survival_function_.asof(_TIMES).iloc[:, 0]

    return run


def flexible(distribution, effect, X, y):
    model = qrlearn.ParametricQRL(distribution=distribution, effect=effect)
    return lambda: model.fit(X, y).coef_


def lifelines_gengamma(X, y):
    from lifelines import GeneralizedGammaRegressionFitter

    frame = pd.DataFrame(X).add_prefix("x")
    data = frame.assign(time=y["time"], event=y["event"])
    terms = {"mu_": " + ".join(frame), "sigma_": "1", "lambda_": "1"}

    def run():
        fitted = GeneralizedGammaRegressionFitter().fit(data, "time", "event", regressors=terms)
        return fitted.params_["mu_"][frame.columns]

    return run


def lifelines_spline(X, y):
    from lifelines import CoxPHFitter

    frame = pd.DataFrame(X).add_prefix("x")
    data = frame.assign(time=y["time"], event=y["event"])
    knots = np.quantile(y["time"][y["event"]], np.linspace(0, 1, 4), method="inverted_cdf")

    def run():
        fitter = CoxPHFitter(baseline_estimation_method="spline", knots=knots)
        return fitter.fit(data, "time", "event").params_["beta_"][frame.columns]

    return run


def comprisk_fine_gray(X, y):
    from comprisk import FineGrayRegression

    def run():
        model = FineGrayRegression(robust_se=True).fit(X, time=y["time"], event=y["event"])
        return np.concatenate([model.coef_, model.se_])

    return run


def same(what, tolerance, ours, theirs):
    gap = np.abs(ours - theirs).max()
    return gap <= tolerance, f"{what} within {gap:.0e}"


def same_with_errors(error_tolerance, ours, theirs):
    ours, theirs = ours.reshape(2, -1), theirs.reshape(2, -1)
    agree, words = same("estimates", 1e-5, ours[0], theirs[0])
    gap = np.abs(ours[1] / theirs[1] - 1).max()
    return agree and gap <= error_tolerance, f"{words}, standard errors within {gap:.1%}"


def statistically_close(ours, theirs):
    """Compare two different estimators of one model."""
    (estimate, _), (other, error) = ours.reshape(2, -1), theirs.reshape(2, -1)
    gap = np.abs((estimate - other) / error).max()
    return gap <= 2, f"another estimator: within {gap:.1f} standard errors"


@dataclass(frozen=True)
class Race:
    job: str
    data: Callable
    shape: tuple[int, int]
    ours: Callable
    package: str
    peer_job: str
    theirs: str | Callable
    """The name of a job in peers.R, or a side."""
    target: float
    compare: Callable
    published: Callable | None = None
    """The side whose answer is compared, if not `ours`."""
    n_nulls: int = 0

    def run(self, clock):
        record = {"job": self.job, "shape": self.shape, "target": self.target}
        is_r = isinstance(self.theirs, str)
        installed = version(self.package, "R" if is_r else "Python")
        if not installed:
            return record | {"skipped": f"{self.package} is not installed"}
        X, y = self.data(*self.shape)
        measure_peer = partial(measure_r, nulls=NULLS[: self.n_nulls]) if is_r else measure_python
        ours, theirs = in_turns(
            partial(measure_python, self.ours, X, y, clock),
            partial(measure_peer, self.theirs, X, y, clock),
        )
        answer = np.asarray(self.published(X, y)()) if self.published else ours.answer
        agree, agreement = self.compare(answer, theirs.answer)
        return record | {
            "peer": f"{self.package} {installed}, {self.peer_job}",
            "seconds": [ours.seconds, theirs.seconds],
            "peak": [ours.peak, theirs.peak],
            "agree": bool(agree),
            "agreement": agreement,
        }


_inverse_weighted = partial(fit_with_intervals, "InverseWeightedQRL", "wald")
_competing_risks = partial(fit_with_intervals, "CompetingRisksQRL", "wald", quantile=0.3)
# Both sides estimate a density, or resample 100 times, so their standard errors are noisy.
_noisy_errors = partial(same_with_errors, 0.3)

RACES = [
    Race(
        job="`DoublyRobustQRL` with standard errors",
        data=_data.lifetimes,
        shape=(10_000, 5),
        ours=partial(fit_with_intervals, "DoublyRobustQRL", "wald"),
        package="qris",
        peer_job="`nonsmooth`, 100 resamples",
        theirs="qris_nonsmooth",
        target=100,
        compare=statistically_close,
    ),
    Race(
        job="`InverseWeightedQRL` with standard errors",
        data=_data.lifetimes,
        shape=(10_000, 5),
        ours=_inverse_weighted,
        package="qris",
        peer_job="`nonsmooth`, 100 resamples",
        theirs="qris_nonsmooth",
        target=300,
        compare=_noisy_errors,
        published=partial(_inverse_weighted, **PUBLISHED),
    ),
    Race(
        job="`InverseWeightedQRL` fit, uncensored",
        data=_data.uncensored,
        shape=(1_000_000, 10),
        ours=partial(fit, "InverseWeightedQRL"),
        package="quantreg",
        peer_job="`rq.fit.pfn`",
        theirs="quantreg",
        target=1,
        compare=partial(same, "estimates", 1e-5),
        published=partial(fit, "InverseWeightedQRL", **PUBLISHED),
    ),
    Race(
        job="`JungJeongQRL` fit and all default intervals",
        data=_data.lifetimes,
        shape=(2_000, 5),
        ours=partial(fit_with_intervals, "JungJeongQRL", None),
        package="qris",
        peer_job="`smooth` with `pmb` standard errors",
        theirs="qris_smooth",
        target=3,
        compare=statistically_close,
    ),
    Race(
        job="`EmpiricalLikelihoodQRL`, one test of a fitted model",
        data=_data.lifetimes,
        shape=(2_000, 5),
        ours=partial(likelihood_tests, 1),
        package="emplik",
        peer_job="`WRegTest`",
        theirs="emplik",
        target=300,
        compare=partial(same, "statistic", 1e-5),
        published=partial(likelihood_tests, 1, **PUBLISHED),
        n_nulls=1,
    ),
    Race(
        job="`EmpiricalLikelihoodQRL` fit and all six profile intervals",
        data=_data.lifetimes,
        shape=(2_000, 5),
        ours=partial(fit_with_intervals, "EmpiricalLikelihoodQRL", None),
        package="emplik",
        peer_job="three tests",
        theirs="emplik",
        target=1,
        compare=partial(same, "the three statistics", 1e-5),
        published=partial(likelihood_tests, 3, **PUBLISHED),
        n_nulls=3,
    ),
    Race(
        job="`CompetingRisksQRL` with standard errors",
        data=_data.two_causes,
        shape=(10_000, 5),
        ours=_competing_risks,
        package="cmprskQR",
        peer_job="one quantile",
        theirs="cmprskQR",
        target=30,
        compare=_noisy_errors,
        published=partial(_competing_risks, **PUBLISHED),
    ),
    Race(
        job="`FineGrayQRL` with standard errors",
        data=_data.two_causes,
        shape=(100_000, 5),
        ours=partial(fit_with_intervals, "FineGrayQRL", "wald", quantile=0.3),
        package="comprisk",
        peer_job="robust standard errors",
        theirs=comprisk_fine_gray,
        target=3,
        compare=partial(same_with_errors, 0.01),
        published=partial(fit_with_intervals, "FineGrayQRL", "wald", quantile=0.3, censoring="km"),
    ),
    Race(
        job="`ParametricQRL`, Weibull fit",
        data=_data.lifetimes,
        shape=(100_000, 10),
        ours=weibull,
        package="lifelines",
        peer_job="`WeibullAFTFitter`",
        theirs=lifelines_weibull,
        target=5,
        compare=partial(same, "coefficients", 1e-4),
    ),
    *(
        Race(
            job="`ParametricQRL`, Weibull fit",
            data=_data.lifetimes,
            shape=(100_000, 10),
            ours=weibull,
            package="survival",
            peer_job=f"`{function}`",
            theirs=side,
            target=10,
            compare=partial(same, "coefficients", 1e-6),
        )
        for function, side in (("survreg", survival_survreg), ("survreg_fit_raw", survival_weibull))
    ),
    *(
        Race(
            job="`CoxQRL` fit",
            data=_data.lifetimes,
            shape=(100_000, 10),
            ours=partial(fit, "CoxQRL"),
            package="survival",
            peer_job=f"`{function}`",
            theirs=partial(survival_cox, function, **options),
            target=4,
            compare=partial(same, "coefficients", 1e-6),
        )
        for function, options in (("coxph_fit", {}), ("coxph_fit_raw", {"resid": False}))
    ),
    Race(
        job="`ParametricQRL`, generalised gamma fit",
        data=_data.lifetimes,
        shape=(2_000, 5),
        ours=partial(flexible, "gengamma", "aft"),
        package="lifelines",
        peer_job="`GeneralizedGammaRegressionFitter`",
        theirs=lifelines_gengamma,
        target=5,
        compare=partial(same, "coefficients", 1e-3),
    ),
    Race(
        job="`ParametricQRL`, spline fit",
        data=_data.lifetimes,
        shape=(2_000, 5),
        ours=partial(flexible, "spline", "ph"),
        package="lifelines",
        peer_job="`CoxPHFitter` with a spline baseline",
        theirs=lifelines_spline,
        target=5,
        compare=partial(same, "coefficients", 1e-3),
    ),
    Race(
        job="`TurnbullQRL` fit, one inspection a row",
        data=_data.inspected_once,
        shape=(1_000, 0),
        ours=turnbull,
        package="lifelines",
        peer_job="`fit_interval_censoring`",
        theirs=lifelines_turnbull,
        target=20,
        compare=partial(same, "curves", 0.01),
    ),
]
