"""What opens stored models: the format's number, and all that is known of earlier formats.

Format 1 is version 0.1.0's, which wrote no number. No other module knows an old name.
"""

import inspect
import sys
from collections.abc import Callable
from functools import cache, cached_property, partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pickle import UnpicklingError
from types import ModuleType
from typing import Any, TypeAlias

from qrlearn._data.sample import Sampling

FORMAT = 2

State: TypeAlias = dict[str, Any]

# Where the classes in pickles of format 1 are now: old module, old name, and today's full name.
_MOVED: dict[str, dict[str, str]] = {
    "_estimators.inputs": {"Question": "_estimators.inputs.Estimand"},
    "_inference.contrast": {"PercentileContrast": "_inference.contrasts.base.PercentileContrast"},
    "_inference.parallel": {"Workers": "_parallel.Workers"},
    "_inference.polyline": {"Polyline": "_inference.contrasts.polyline.Polyline"},
    "_inference.step_contrast": {"StepContrast": "_inference.contrasts.step.StepContrast"},
    "_inference.steps": {"Steps": "_inference.step_test.StepTest"},
    "_inference.two_sides": {
        "Picked": "nonparametric._two_sides.Picked",
        "Ratio": "nonparametric._two_sides.Ratio",
        "TwoSides": "nonparametric._two_sides.TwoSides",
    },
    "_numerics.beran": {
        "BeranCurve": "nonparametric._beran.BeranCurve",
        "_Windows": "nonparametric._beran._Windows",
    },
    "_numerics.censoring": {
        "CoxCensoring": "_survival.censoring.CoxCensoring",
        "KaplanMeierCensoring": "_survival.censoring.KaplanMeierCensoring",
        "StratifiedCensoring": "_survival.censoring.StratifiedCensoring",
    },
    "_numerics.empirical_likelihood": {
        "EmpiricalLikelihood": "_survival.empirical_likelihood.EmpiricalLikelihood"
    },
    "_numerics.equations": {
        "Cohort": "semiparametric._log_linear.equations.Cohort",
        "CompleteCaseEquation": "semiparametric._log_linear.equations.CompleteCaseEquation",
        "EventEquation": "semiparametric._log_linear.equations.IPCWEquation",
    },
    "_numerics.incidence": {"IncidenceCurve": "_survival.incidence.IncidenceCurve"},
    "_numerics.length_bias": {
        "LengthBiasedCurve": "nonparametric._huang_qin.LengthBiasedCurve",
        "_Tables": "nonparametric._huang_qin._Tables",
    },
    "_numerics.newton": {"Optimum": "_optimize.newton.Optimum"},
    "_numerics.partial_likelihood": {
        "PartialLikelihood": "_survival.partial_likelihood.PartialLikelihood"
    },
    "_numerics.proportional_hazards": {
        "HazardErrors": "semiparametric._hazards.model.HazardErrors",
        "HazardFit": "semiparametric._hazards.model.HazardFit",
        "RobustErrors": "semiparametric._hazards.model.RobustErrors",
    },
    "_numerics.regression_likelihood": {
        "RegressionLikelihood": (
            "semiparametric._log_linear.regression_likelihood.RegressionLikelihood"
        ),
    },
    "_numerics.restricted_mean": {
        "RestrictedMean": "nonparametric._restricted_mean.RestrictedMean"
    },
    "_numerics.risk": {"RiskTable": "_survival.risk.RiskTable"},
    "_numerics.separable": {"Term": "_survival.separable.Term"},
    "_numerics.smoothing": {
        "Sandwich": "semiparametric._log_linear.sandwich.Sandwich",
        "SmoothedEquation": "semiparametric._log_linear.smoothing.SmoothedEquation",
    },
    "_numerics.subdistribution": {
        "SubdistributionTable": "semiparametric._hazards.subdistribution.SubdistributionTable"
    },
    "_numerics.survivor_equation": {
        "SurvivorEquation": "semiparametric._log_linear.jung_jeong_equation.JungJeongEquation"
    },
    "parametric._laws": {"Lifetime": "parametric._outcome.Lifetime"},
    "parametric._likelihood": {"Likelihood": "parametric._likelihood.LogLikelihood"},
    "parametric._quantities": {"Parameters": "parametric._quantities.ReportedParameters"},
    "semiparametric._competing_risks": {
        "CompetingRisksQRL": "semiparametric._log_linear.competing_risks.CompetingRisksQRL"
    },
    "semiparametric._cox": {"CoxQRL": "semiparametric._hazards.cox.CoxQRL"},
    "semiparametric._dispersion": {
        "Dispersion": "semiparametric._log_linear.dispersion.Dispersion"
    },
    "semiparametric._empirical_likelihood": {
        "EmpiricalLikelihoodQRL": (
            "semiparametric._log_linear.empirical_likelihood.EmpiricalLikelihoodQRL"
        ),
    },
    "semiparametric._fine_gray": {
        "FineGrayQRL": "semiparametric._hazards.fine_gray.FineGrayQRL",
        "GuardedWald": "semiparametric._hazards.fine_gray.GuardedWald",
    },
    "semiparametric._inverse_weighted": {
        "InverseWeightedQRL": "semiparametric._log_linear.inverse_weighted.InverseWeightedQRL"
    },
    "semiparametric._jung_jeong": {
        "JungJeongQRL": "semiparametric._log_linear.jung_jeong.JungJeongQRL"
    },
    "semiparametric._likelihood_ratio": {
        "SmoothedRatio": "semiparametric._log_linear.likelihood_ratio.SmoothedRatio",
        "StepRatio": "semiparametric._log_linear.likelihood_ratio.StepRatio",
    },
    "semiparametric._proportional_hazards": {
        "HazardCurves": "semiparametric._hazards.curves.HazardCurves",
        "HazardWald": "semiparametric._hazards.wald.HazardWald",
    },
    "semiparametric._smoothed_score": {
        "SmoothedScore": "semiparametric._log_linear.smoothed_score.SmoothedScore",
        "_Contrast": "semiparametric._log_linear.smoothed_score._Contrast",
    },
    "semiparametric._survival_curve": {
        "SurvivalCurveQRL": "_adapters.survival_curve.SurvivalCurveQRL",
        "WrappedCurves": "_adapters.curves.WrappedCurves",
    },
    "semiparametric._wrapped": {
        "Adapter": "_adapters.libraries.Adapter",
        "LifelinesAdapter": "_adapters.lifelines_fitters.LifelinesAdapter",
    },
}


def _rename(state: State, **new_names: str) -> State:
    return {new_names.get(name, name): value for name, value in state.items()}


def _upgrade_estimator(state: State) -> State:
    new_names = {"_question": "_estimand", "_law": "_model"}
    if "_fitted_names" in state:
        state["_fitted_names"] = [new_names.get(name, name) for name in state["_fitted_names"]]
        state["_fitted_names"].append("_answers_as_stored")  # so that a new fit forgets it
        state["_answers_as_stored"] = True
    return _rename(state, **new_names)


def _upgrade_cohort(state: State) -> State:
    state["sampling"], state["kept"] = Sampling(state.pop("weight")), state["kept"].astype(float)
    return state


def _upgrade_censoring(state: State) -> State:
    """Say which model of censoring a regression used. There was no "auto" to choose one."""
    state.setdefault("censoring", "km")
    if "_fitted_names" in state:
        state["censoring_"] = state["censoring"]
        state["_fitted_names"] = [*state["_fitted_names"], "censoring_"]
    return state


def _upgrade_regression_likelihood(state: State) -> State:
    return state | {"base": -state["quantile"] * state["Z"], "rise": state["Z"]}


def _upgrade_smoothed_score(state: State) -> State:
    return {name: state[name] for name in ("sandwich", "estimate", "covariance")}


def _upgrade_hazard_errors(state: State) -> State:
    state.pop("_noise_and_drift", None)
    return state | {"sampling": Sampling(state["fit"].weight)}


def _upgrade_path_comparison(state: State) -> State:
    for number, path in enumerate(state["paths"].values()):
        path._group_number = number
    return state | {"interpolated": None}


# What turns a state of format 1 into today's, by today's name of the class or of a base class.
# It reaches the classes in `_MOVED`, and the subclasses of `Stored`.
_UPGRADES: dict[str, Callable[[State], State]] = {
    "BaseQRL": _upgrade_estimator,
    "Cohort": _upgrade_cohort,
    "FineGrayQRL": _upgrade_censoring,
    "HazardErrors": _upgrade_hazard_errors,
    "LogLinearQRL": _upgrade_censoring,
    "LogLikelihood": partial(_rename, law="model"),
    "Optimum": partial(_rename, drift="divergence"),
    "PathComparison": _upgrade_path_comparison,
    "RegressionLikelihood": _upgrade_regression_likelihood,
    "ReportedParameters": partial(_rename, law="model"),
    "SmoothedScore": _upgrade_smoothed_score,
}


def _upgrades(cls: type) -> list[Callable[[State], State]]:
    ours = [base.__name__ for base in reversed(cls.__mro__) if _is_ours(base)]
    return [_UPGRADES[name] for name in ours if name in _UPGRADES]


def _upgraded(cls: type, state: State) -> State:
    for upgrade in _upgrades(cls):
        state = upgrade(state)
    return state


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("qrlearn.")


# ---- today's format. Pickles name `check_format` and `new_instance`, so neither may move.


def check_format(number: int) -> int:
    """Refuse what a later version stored."""
    if number > FORMAT:
        raise UnpicklingError(
            f"This was stored by a newer qrlearn, in format {number}, and this version reads "
            f"formats up to {FORMAT}. Upgrade qrlearn, or fit the model again."
        )
    return number


def new_instance(number: int, cls: Any) -> Any:
    """Start to unpickle an object. `number` comes first so that it is checked before `cls`."""
    return cls.__new__(cls)


class _Format(int):
    """A format's number, which is checked as soon as it is unpickled."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return check_format, (int(self),)


class Stored:
    """What users keep. Its pickle has the format's number, and no cached property at any depth."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return new_instance, (_Format(FORMAT), type(self)), self.__getstate__()

    def __getstate__(self) -> State:
        inherited = getattr(super(), "__getstate__", None)  # `object` has none before Python 3.11
        state = inherited() if inherited else vars(self)
        return {"_format": _Format(FORMAT)} | _without_caches(type(self), state, {})

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        if check_format(state.pop("_format", 1)) == 1:
            state = _without_caches(type(self), _upgraded(type(self), state), {})
        getattr(super(), "__setstate__", vars(self).update)(state)


class StoredOptions(Stored):
    """An estimator or a splitter. An option that is newer than the pickle gets its default."""

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        cls: type = type(self)
        for name, default in _defaults(cls).items():
            vars(self).setdefault(name, default)


@cache
def _defaults(cls: type) -> State:
    """Return the options of qrlearn's nearest constructor: a user's need not store its own."""
    ours = (base for base in cls.__mro__ if _is_ours(base) and "__init__" in vars(base))
    options = inspect.signature(next(ours, Stored)).parameters.values()
    return {option.name: option.default for option in options if option.default is not option.empty}


@cache
def cached_names(cls: type) -> frozenset[str]:
    """Return the attributes that a class computes when first asked for."""
    members = (member for base in cls.__mro__ for member in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))


def _without_caches(cls: type, state: State, seen: dict[int, Any]) -> State:
    cached = cached_names(cls)
    return {name: _pruned(value, seen) for name, value in state.items() if name not in cached}


def _pruned(value: Any, seen: dict[int, Any]) -> Any:
    """Return the value itself, or a shallow copy if something in it holds a cache."""
    if id(value) in seen:  # objects that were one stay one
        return seen[id(value)]
    seen[id(value)], cls = value, type(value)
    if cls in (list, tuple):
        items = cls(_pruned(item, seen) for item in value)
        if list(map(id, items)) != list(map(id, value)):
            seen[id(value)] = items
    elif cls is dict or (_is_ours(cls) and not isinstance(value, Stored | tuple)):
        state = value if cls is dict else getattr(value, "__dict__", {})
        kept = _without_caches(cls, state, seen)
        if list(map(id, kept.values())) != list(map(id, state.values())):
            seen[id(value)] = copy = new_instance(FORMAT, cls)
            (copy if cls is dict else vars(copy)).update(kept)
    return seen[id(value)]


# ---- the names of format 1


@cache
def _old_class(module: str, name: str) -> type:
    """Return today's class, or a stand-in that turns into it once its state is upgraded."""
    if name not in _MOVED.get(module, {}):
        raise AttributeError(f"module 'qrlearn.{module}' has no attribute {name!r}")
    path, _, new_name = _MOVED[module][name].rpartition(".")
    cls = getattr(import_module(f"qrlearn.{path}"), new_name)
    if issubclass(cls, Stored) or not _upgrades(cls):
        return cls

    def restore(self: Any, state: State) -> None:
        object.__setattr__(self, "__class__", cls)  # also in a frozen dataclass
        vars(self).update(_upgraded(cls, state))

    return type(cls)(name, (cls,), {"__setstate__": restore, "__module__": __name__})


class _OldModules(MetaPathFinder, Loader):
    """Makes a module that has gone, when a pickle asks for it and no other finder has it."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if any(f"qrlearn.{old}.".startswith(f"{fullname}.") for old in _MOVED):
            return ModuleSpec(fullname, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_old_class, module.__name__.removeprefix("qrlearn."))


def serve_old_names() -> None:
    """Let pickle find the classes of format 1. Importing qrlearn does this, as unpickling must."""
    finder = _OldModules()
    for name in (f"qrlearn.{old}" for old in _MOVED):
        if name.rpartition(".")[0] in sys.modules and find_spec(name):  # a class left this one
            finder.exec_module(import_module(name))
    sys.meta_path.append(finder)
