"""Fitting another library's survival model, and reading its curves."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import has_fit_parameter

from qrlearn._data.sample import Sample
from qrlearn._utils import Array, Note
from qrlearn.exceptions import NotIdentifiedError

_MOST_REPEATS = 10**6  # rows that whole weights may be expanded into; more would stall most models


@dataclass(frozen=True)
class Adapter:
    """An unfitted model of scikit-survival's kind, with the names of its columns."""

    estimator: Any
    fit_params: dict[str, Any]
    columns: list[str]

    @property
    def takes_entry(self) -> bool:
        """Whether the model's curves allow for late entry."""
        return False

    @property
    def smooth(self) -> bool:
        """Whether the curves are continuous, and go on beyond follow-up."""
        return False

    @property
    def not_converged(self) -> tuple[type[Exception], ...]:
        """The classes of error and of warning by which the library says that a fit went astray."""
        return np.linalg.LinAlgError, ArithmeticError

    def fit(self, sample: Sample) -> Any:
        """Return a fitted copy. Whole weights become repeated rows, which every model takes."""
        weight = sample.weight
        if (weight == weight.round()).all() and weight.sum() <= max(_MOST_REPEATS, 2 * len(weight)):
            rows = np.repeat(np.arange(len(sample)), weight.astype(np.intp))
            sample = sample.replace(weight=np.ones(len(sample))).take(rows)
        # The rows come sorted by time, which would mislead a model that holds some out.
        sample = sample.take(np.random.default_rng(0).permutation(len(sample)))
        if not sample.event.any():
            raise NotIdentifiedError("The rows hold no event.")
        with _translated(type(self.estimator).__name__, self.not_converged):
            return self._fit(sample, pd.DataFrame(sample.X, columns=self.columns))

    def hazards(self, model: Any, X: Array, grid: Array) -> tuple[Array, Array]:
        """Return times, and each row's cumulative hazard there. Only smooth curves use `grid`."""
        with np.errstate(all="ignore"):
            return self._hazards(model, pd.DataFrame(X, columns=self.columns), grid)

    def _fit(self, sample: Sample, frame: pd.DataFrame) -> Any:
        target = np.empty(len(sample), dtype=[("event", bool), ("time", float)])
        target["event"], target["time"] = sample.event, sample.time
        keywords = dict(self.fit_params)
        if (sample.weight != 1).any():
            if not has_fit_parameter(self.estimator, "sample_weight"):
                raise ValueError(
                    f"{type(self.estimator).__name__} takes no sample_weight, so the weights must "
                    f"be whole numbers that add up to at most {_MOST_REPEATS:,}: rows are repeated."
                )
            keywords["sample_weight"] = sample.weight
        return clone(self.estimator).fit(frame, target, **keywords)

    def _hazards(self, model: Any, frame: pd.DataFrame, grid: Array) -> tuple[Array, Array]:
        curves = model.predict_survival_function(frame)
        times = curves[0].x
        return times, -np.log([curve.a * curve.y + curve.b for curve in curves])


class LifelinesAdapter(Adapter):
    """A lifelines fitter, with or without covariates."""

    @property
    def not_converged(self) -> tuple[type[Exception], ...]:
        from lifelines import exceptions

        return *super().not_converged, exceptions.ConvergenceError, exceptions.ConvergenceWarning

    @property
    def _univariate(self) -> bool:
        return "durations" in inspect.signature(self.estimator.fit).parameters

    @property
    def smooth(self) -> bool:
        from lifelines.fitters import ParametricRegressionFitter, ParametricUnivariateFitter

        parametric = ParametricRegressionFitter, ParametricUnivariateFitter
        baseline = getattr(self.estimator, "baseline_estimation_method", "breslow")
        return isinstance(self.estimator, parametric) or baseline != "breslow"

    @property
    def takes_entry(self) -> bool:
        # CoxPHFitter takes entry times for its coefficients, but not for Breslow's baseline.
        return self.smooth or self._univariate

    def _fit(self, sample: Sample, frame: pd.DataFrame) -> Any:
        model, keywords = copy.deepcopy(self.estimator), dict(self.fit_params)
        extras = {"entry": sample.entry} if sample.entry.any() else {}
        extras |= {"weights": sample.weight} if (sample.weight != 1).any() else {}
        if self._univariate:
            return model.fit(sample.time, sample.event, **extras, **keywords)
        for name, column in {"duration": sample.time, "event": sample.event, **extras}.items():
            keywords[f"{name}_col"] = f"_qrlearn_{name}"
            frame[f"_qrlearn_{name}"] = column
        return model.fit(frame, **keywords)

    def _hazards(self, model: Any, frame: pd.DataFrame, grid: Array) -> tuple[Array, Array]:
        if not self._univariate:
            keywords = {"times": grid} if self.smooth else {}
            table = model.predict_cumulative_hazard(frame, **keywords)[frame.index]
            return table.index.to_numpy(float), table.to_numpy(float).T
        if self.smooth:
            curve = model.cumulative_hazard_at_times(grid)
        elif hasattr(model, "survival_function_"):
            curve = -np.log(model.survival_function_.iloc[:, 0])
        else:
            curve = model.cumulative_hazard_.iloc[:, 0]
        return curve.index.to_numpy(float), np.tile(curve.to_numpy(float), (len(frame), 1))


def adapt(estimator: Any, fit_params: Any, columns: list[str], seed: int) -> Adapter:
    """Check the user's model. One that draws random numbers and has no seed gets `seed`."""
    if estimator is None:
        from lifelines import CoxPHFitter

        estimator = CoxPHFitter()
    if isinstance(estimator, type):
        raise ValueError(f"estimator must be an instance: pass {estimator.__name__}().")
    fit_params = dict(fit_params or {})
    if any(kind.__module__.startswith("lifelines") for kind in type(estimator).__mro__):
        arguments = set(inspect.signature(estimator.fit).parameters)
        if {"durations", "duration_col"} & arguments and "event_of_interest" not in arguments:
            return LifelinesAdapter(copy.deepcopy(estimator), fit_params, columns)
    elif hasattr(estimator, "predict_survival_function") and not hasattr(estimator, "t0"):
        estimator = clone(estimator)
        params = estimator.get_params()
        unseeded = [n for n in params if n.endswith("random_state") and params[n] is None]
        return Adapter(estimator.set_params(**dict.fromkeys(unseeded, seed)), fit_params, columns)
    raise ValueError(
        "estimator must be a lifelines fitter of a survival curve, or a scikit-survival model "
        f"with predict_survival_function, and {type(estimator).__name__} is neither. A model that "
        "only ranks subjects has no curve to read; qrlearn's own estimators need no wrapper."
    )


@contextmanager
def _translated(name: str, not_converged: tuple[type[Exception], ...]) -> Iterator[None]:
    """Turn a foreign fit's numerical failures and warnings into the usual kinds."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", RuntimeWarning)
        try:
            yield
        except (ValueError, ArithmeticError) as error:
            # SciPy and scikit-survival report a search that overflows as a plain ValueError.
            if not (isinstance(error, not_converged) or "NaN" in str(error)):
                raise
            raise NotIdentifiedError(
                f"{name} found no solution, so no quantile can be estimated. Use fewer covariates "
                f"or a penalty. It said: {str(error).strip()}"
            ) from error
    for note in dict.fromkeys(map(Note.of, caught)):
        if issubclass(note.category, RuntimeWarning):
            astray = issubclass(note.category, not_converged)
            note = replace(note, category=ConvergenceWarning if astray else UserWarning)
        note.relay(f"{name}: ")
