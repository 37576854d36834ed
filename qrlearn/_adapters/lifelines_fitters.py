"""lifelines' fitters, which have neither scikit-learn's `fit` nor its options."""

import copy
import inspect
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._adapters.libraries import Adapter
from qrlearn._data.sample import Sample
from qrlearn._utils import Array, listing

# lifelines ignores warnings by `catch_warnings`, so two fits at once can silence the process.
_ONE_AT_A_TIME = threading.RLock()


class LifelinesAdapter(Adapter):
    """A lifelines fitter, with or without covariates."""

    @property
    def not_converged(self) -> tuple[type[Exception], ...]:
        from lifelines.exceptions import ConvergenceError, ConvergenceWarning, StatError

        return *super().not_converged, ConvergenceError, ConvergenceWarning, StatError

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

    @property
    def takes_weights(self) -> bool:
        from lifelines import BreslowFlemingHarringtonFitter

        # That fitter drops them, and Nelson and Aalen's correction for ties needs whole numbers.
        counts_ties = vars(self.estimator).get("nelson_aalen_smoothing", False)
        return not (isinstance(self.estimator, BreslowFlemingHarringtonFitter) or counts_ties)

    @property
    def takes_missing(self) -> bool:
        return False

    @property
    def strata(self) -> list[str]:
        strata = self.fit_params.get("strata")
        strata = vars(self.estimator).get("strata") if strata is None else strata
        return [] if strata is None else [strata] if isinstance(strata, str) else list(strata)

    @property
    def named_columns(self) -> list[str]:
        roles = (self.fit_params.get(role) for role in ("weights_col", "cluster_col", "entry_col"))
        return self.strata + [name for name in roles if name is not None]

    def in_formula(self, column: str) -> bool:
        formulas = (self.fit_params.get(option) for option in ("formula", "ancillary"))
        uncoded = rf"(?<![\w.]){re.escape(column)}(?![\w.\[])"
        return any(re.search(uncoded, text) for text in formulas if isinstance(text, str))

    def _fit(self, sample: Sample, frame: pd.DataFrame) -> Any:
        model, keywords = copy.deepcopy(self.estimator), dict(self.fit_params)
        extras = {"entry": sample.entry} if sample.entry.any() else {}
        extras |= {"weights": sample.weight} if (sample.weight != 1).any() else {}
        if self._univariate:
            return model.fit(sample.time, sample.event, **extras, **keywords)
        for name, column in {"duration": sample.time, "event": sample.event, **extras}.items():
            if keywords.get(f"{name}_col") is not None:
                raise ValueError(
                    f"fit_params has {name}_col, but y or sample_weight already gives the {name}. "
                    "Leave it out, and its column too."
                )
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

    @contextmanager
    def _translated(self, X: Array) -> Iterator[None]:
        with _ONE_AT_A_TIME, super()._translated(X):
            yield


def default_fitter() -> Any:
    """Return the model that is wrapped unless another is given."""
    from lifelines import CoxPHFitter

    return CoxPHFitter()


def options_of(fitter: Any) -> dict[str, Any]:
    """Return a fitter's options: the arguments of its constructors that it keeps by name."""
    names: list[str] = []
    for kind in type(fitter).__mro__[:-1]:
        if "__init__" in vars(kind):
            arguments = inspect.signature(vars(kind)["__init__"]).parameters
            names += arguments
            if not any(one.kind is one.VAR_KEYWORD for one in arguments.values()):
                break
    return {name: vars(fitter)[name] for name in names if name in vars(fitter)}


def with_options(fitter: Any, changes: dict[str, Any]) -> Any:
    """Return a copy with other options. The constructor runs, since it derives some from others."""
    options = options_of(fitter)
    if unknown := [name for name in changes if name not in options]:
        raise ValueError(
            f"Invalid parameter {listing(unknown)} for {type(fitter).__name__}. Its options are "
            f"{listing(options, 20)}; those of its fit go in fit_params."
        )
    options |= changes
    if options.get("knots") is not None and "n_baseline_knots" in options:  # only one may be given
        options["knots" if "n_baseline_knots" in changes else "n_baseline_knots"] = None
    changed = copy.deepcopy(fitter)
    changed.__init__(**options)
    return changed
