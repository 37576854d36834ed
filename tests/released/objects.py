"""Models and results of every kind, built through the public interface on small data."""

import copy

import lifelines
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import qrlearn as q
from qrlearn import datasets, design, diagnostics, metrics, model_selection

LEVEL = 0.8
USUAL = {"t0": 0.25, "quantile": 0.3, "n_resamples": 9, "random_state": 0}
DISTRIBUTIONS = (
    *("exponential", "weibull", "gompertz", "gompertz3", "loglogistic", "lognormal", "pareto"),
    *("exponential_power", "linear_hazard"),
)
METHODS = ("smoothed", "dispersion", "likelihood", "wald", "score", "martingale", "plain")


def studies():
    """Return X and y by name."""
    X, y = datasets.make_regression(90, random_state=1, return_X_y=True)
    labels = X.assign(x0=np.where(X["x0"] > 0, "new", "old"), copy=2 * X["x1"])
    entry = y["time"] * np.linspace(0, 0.5, len(y)) * (np.arange(len(y)) % 2)
    return {
        "plain": (X, y),
        "labels": (labels, y),
        "marker": (X[["x1"]], y),
        "tied": (X, q.make_target(np.ceil(4 * y["time"]) / 4, y["event"])),
        "late": (X, q.make_target(y["time"], y["event"], entry=entry)),
        "no_events": (X, q.make_target(y["time"], y["event"] & (X["x0"] > 0))),
        "one_time": (X, q.make_target(np.full(len(y), 2.0))),
        "causes": datasets.make_competing_risks(120, random_state=1, return_X_y=True),
        "prevalent": datasets.make_prevalent_cohort(80, random_state=1, return_X_y=True),
        "long": datasets.make_regression(800, coef=[0.3], random_state=1, return_X_y=True),
    }


def estimators():
    """Yield a class, its options and its study: the defaults, and what changes the stored state."""
    for cls, study in [(q.JungJeongQRL, "plain"), (q.InverseWeightedQRL, "plain")]:
        for options in ({}, {"censoring": "cox"}, {"censoring": ["x0"]}, {"horizon": None}):
            yield cls, options, study
    for cls in (q.CompetingRisksQRL, q.FineGrayQRL):
        for options in ({}, {"censoring": "cox"}, {"censoring": ["x0"]}):
            yield cls, options, "causes"
    yield q.JungJeongQRL, {"solver": "grid"}, "plain"
    yield q.JungJeongQRL, {"horizon": 3.0}, "labels"
    yield q.InverseWeightedQRL, {"smoothing": "fixed"}, "tied"
    yield q.CompetingRisksQRL, {"smoothing": "iterative"}, "causes"
    yield q.EmpiricalLikelihoodQRL, {}, "plain"
    yield q.EmpiricalLikelihoodQRL, {"horizon": None}, "marker"
    for name in DISTRIBUTIONS:
        yield q.ParametricQRL, {"distribution": name}, "marker"
    yield q.ParametricQRL, {"effect": "ph", "landmark": True}, "labels"
    for study in ("late", "no_events", "one_time"):
        yield q.ParametricQRL, {}, study
    for options in ({}, {"link": "po"}, {"link": "odds_rate"}):
        yield q.ParametricCompetingRisksQRL, options, "causes"
    by_hazards = {"parameterization": "cause_specific", "distribution": "exponential"}
    yield q.ParametricCompetingRisksQRL, by_hazards, "causes"
    for study in ("plain", "tied", "late", "no_events"):
        yield q.CoxQRL, {}, study
    yield q.CoxQRL, {"landmark": True}, "labels"
    yield q.SurvivalCurveQRL, {}, "plain"
    yield q.SurvivalCurveQRL, {"estimator": lifelines.KaplanMeierFitter()}, "late"
    yield q.SurvivalCurveQRL, {"estimator": scikit_survival_cox(), "landmark": True}, "labels"
    for study in ("plain", "late", "long"):
        yield q.KaplanMeierQRL, {}, study
    yield q.AalenJohansenQRL, {}, "causes"
    yield q.LengthBiasedQRL, {}, "prevalent"
    yield q.MeanResidualLife, {}, "plain"
    yield q.MeanResidualLife, {"horizon": 3.0}, "late"
    yield q.ThresholdQRL, {"threshold": 0.0}, "marker"


def scikit_survival_cox():
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    return CoxPHSurvivalAnalysis()


def build(cls, **options):
    takes = cls().get_params()
    return cls(**{name: value for name, value in USUAL.items() if name in takes}, **options)


def methods_of(model):
    """List the inference methods of 0.1.0 that the model has, since no public member does."""
    return [method for method in (*METHODS, "bootstrap") if method in model._methods]


def models(data):
    """Yield each estimator at each stage of its use, with its regions: name, object and study."""
    for cls, options, study in estimators():
        words = [f"{k}={type(v).__name__ if k == 'estimator' else v}" for k, v in options.items()]
        name = "-".join([cls.__name__, *words, study]).translate(dict.fromkeys(b"[]'"))
        model = build(cls, **options)
        yield f"unfitted/{name}", copy.deepcopy(model), study
        yield f"fitted/{name}", copy.deepcopy(model.fit(*data[study])), study
        for method in methods_of(model):
            model.summary(LEVEL, method)
        yield f"summarised/{name}", model, study
        first = model.params_.index[: 1 if cls is q.ParametricCompetingRisksQRL else 2].tolist()
        grid = [value + np.array([-0.1, 0.2]) * abs(value) for value in model.params_[first]]
        for method in methods_of(model):
            yield f"region/{name}-{method}", model.confidence_region(first, LEVEL, method, grid), ""


def results(data):
    """Yield everything else that a user may have stored."""
    X, y = data["plain"]
    groups, strata, km = X["x0"], X["x1"] > 0, build(q.KaplanMeierQRL)
    regression, cox = build(q.InverseWeightedQRL).fit(X, y), build(q.CoxQRL)
    scaled = make_pipeline(StandardScaler(), build(q.JungJeongQRL))
    folds = model_selection.EventStratifiedKFold(3, shuffle=True, random_state=0)
    scorer = metrics.make_scorer(metrics.pinball_loss, censoring=["x0"])
    search = GridSearchCV(cox, {"landmark": [False, True]}, scoring=scorer, cv=folds)
    grid = {"t0": [0.0, 0.5], "confidence_level": LEVEL}
    used_path = q.residual_life_path(cox, X, y, quantile=[0.2, 0.3], **grid)
    used_path.to_frame()
    found = {
        "pipeline": copy.deepcopy(scaled).fit(X, y),
        "search": search.fit(X, y),
        "splitter": folds,
        "scorer": scorer,
        "d2_scorer": metrics.d2_pinball_scorer,
        "concordance_scorer": metrics.concordance_scorer,
        "summary": regression.summary(),
        "test": regression.hypothesis_test({"x0": 0}),
        "path": q.residual_life_path(scaled, X, y, method="wald", **grid),
        "used_path": used_path,
        "path_comparison": q.compare_paths(km, y, groups, **grid),
        "groups": q.compare_groups(km, y, groups),
        "strata": q.compare_groups(km, y, groups, strata=strata),
        "times": q.compare_times(km, y, [0.0, 0.5]),
        "model_comparison": model_selection.compare_models({"km": km, "cox": cox}, X, y, cv=3),
        "calibration": metrics.quantile_calibration(y, np.exp(1 - 0.3 * X["x1"]), n_bins=2),
        "goodness_of_fit": diagnostics.goodness_of_fit(regression, n_resamples=19, random_state=0),
        "stationarity": diagnostics.check_stationarity(data["prevalent"][1]),
        "design": design.sample_size(rates=[0.05, 0.035]),
        "target": data["late"][1],
        "bunch": datasets.make_regression(20, random_state=0),
        "frame_of_target": pd.DataFrame(data["causes"][1]),
    }
    for name, result in found.items():
        yield f"result/{name}", result, "plain"
