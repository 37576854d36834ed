"""Fitting another library's survival model, and reading its curves.

The base class speaks to scikit-survival, and to any model with the same interface.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from qrlearn._adapters.columns import Labelled
from qrlearn._data.routing import final_step, fit_routed
from qrlearn._data.sample import Sample
from qrlearn._shared_state import captured_warnings
from qrlearn._utils import Array, listing
from qrlearn.exceptions import NotIdentifiedError

_MOST_REPEATS = 10**6  # rows that whole weights may be expanded into; more would stall most models
# scikit-learn, SciPy and scikit-survival refuse a non-finite number with a plain ValueError.
# It has no class or code of its own, so only this word tells it from a wrong option.
_NOT_FINITE = "NaN"


def comes_from(model: Any, *modules: str) -> bool:
    """Tell whether a model's class, or a base of it, is defined in one of some modules."""
    return any(kind.__module__.startswith(modules) for kind in type(model).__mro__)


@dataclass(frozen=True)
class Adapter:
    """An unfitted model, with the names of the coded columns that it is fitted to."""

    estimator: Any
    fit_params: dict[str, Any]
    columns: list[str]
    labelled: tuple[Labelled, ...] = ()

    @property
    def name(self) -> str:
        """The model's class."""
        return type(self.estimator).__name__

    @property
    def takes_entry(self) -> bool:
        """Whether the model's curves allow for late entry."""
        return False

    @property
    def takes_weights(self) -> bool:
        """Whether weights take effect in the model's curves."""
        model = final_step(self.estimator)
        # The boosters weight their loss, and then estimate the baseline without weights.
        ignores = comes_from(model, "sksurv.ensemble.boosting")
        return has_fit_parameter(model, "sample_weight") and not ignores

    @property
    def takes_missing(self) -> bool:
        """Whether missing values are the model's to handle. Any step of a pipeline may impute."""
        model = self.estimator
        has_tags = hasattr(model, "__sklearn_tags__")
        return isinstance(model, Pipeline) or (has_tags and get_tags(model).input_tags.allow_nan)

    @property
    def smooth(self) -> bool:
        """Whether the curves are continuous, and go on beyond follow-up."""
        return False

    @property
    def strata(self) -> list[str]:
        """The columns whose values each have a baseline, and so a follow-up, of their own."""
        return []

    @property
    def named_columns(self) -> list[str]:
        """The columns to which the model's options give a role other than that of a covariate."""
        return self.strata

    @property
    def not_converged(self) -> tuple[type[Exception], ...]:
        """The classes of error and of warning by which the library says that a fit went astray."""
        return np.linalg.LinAlgError, ArithmeticError

    def in_formula(self, column: str) -> bool:
        """Tell whether a formula among the model's options names a column."""
        return False

    def coded_names(self, columns: list[str]) -> list[str]:
        """Return the coded columns behind some that the model is shown."""
        coded = {one.name: one.coded for one in self.labelled}
        return [name for column in columns for name in coded.get(column, [column])]

    def frame(self, X: Array) -> pd.DataFrame:
        """Return coded rows as the model is shown them."""
        frame = pd.DataFrame(X, columns=self.columns)
        for column in self.labelled:
            frame = column.restore(frame)
        return frame

    def fit(self, sample: Sample) -> Any:
        """Return a fitted copy. Whole weights become repeated rows, which every model takes."""
        weight = sample.weight
        if (weight == weight.round()).all() and weight.sum() <= max(_MOST_REPEATS, 2 * len(weight)):
            rows = np.repeat(np.arange(len(sample)), weight.astype(np.intp))
            sample = sample.replace(weight=np.ones(len(sample))).take(rows)
        elif not self.takes_weights:
            raise ValueError(
                f"{self.name} takes no sample_weight, or none that reaches its curves, so the "
                f"weights must be whole numbers that add up to at most {_MOST_REPEATS:,}: rows are "
                "repeated. CoxQRL and ParametricQRL take any weights."
            )
        # The rows come sorted by time, which would mislead a model that holds some out.
        sample = sample.take(np.random.default_rng(0).permutation(len(sample)))
        sample = sample.take(sample.weight > 0)
        if not sample.event.any():
            raise NotIdentifiedError("The rows hold no event.")
        with self._translated(sample.X):
            return self._fit(sample, self.frame(sample.X))

    def hazards(self, model: Any, X: Array, grid: Array) -> tuple[Array, Array]:
        """Return times, and each row's cumulative hazard there. Only smooth curves use `grid`."""
        with self._translated(X):
            return self._hazards(model, self.frame(X), grid)

    def _target(self, sample: Sample) -> Any:
        target = np.empty(len(sample), dtype=[("event", bool), ("time", float)])
        target["event"], target["time"] = sample.event, sample.time
        return target

    def _fit(self, sample: Sample, frame: pd.DataFrame) -> Any:
        model, target, keywords = clone(self.estimator), self._target(sample), self.fit_params
        if (sample.weight == 1).all():
            return model.fit(frame, target, **keywords)
        if not isinstance(model, Pipeline):
            return model.fit(frame, target, sample_weight=sample.weight, **keywords)
        if keywords:
            raise ValueError("A pipeline with fit_params takes whole weights only: round them.")
        return fit_routed(model, frame, target, sample.weight)

    def _hazards(self, model: Any, frame: pd.DataFrame, grid: Array) -> tuple[Array, Array]:
        # A baseline survival raised to a power underflows where the hazard does not. A tree's
        # curve is Kaplan and Meier's, though, which is not the exponential of its hazard.
        is_tree = comes_from(final_step(model), "sksurv.tree", "sksurv.ensemble.forest")
        by_hazard = hasattr(model, "predict_cumulative_hazard_function") and not is_tree
        read = "predict_cumulative_hazard_function" if by_hazard else "predict_survival_function"
        curves = getattr(model, read)(frame)
        values = np.array([curve.a * curve.y + curve.b for curve in curves])
        return curves[0].x, values if by_hazard else -np.log(values)

    @contextmanager
    def _translated(self, X: Array) -> Iterator[None]:
        """Turn the library's numerical failures and its warnings into the usual kinds."""
        failures: tuple[type[Exception], ...] = ValueError, *self.not_converged
        with captured_warnings() as notes, np.errstate(all="ignore"):
            try:
                yield
            except failures as error:
                said = str(error).strip()
                if _NOT_FINITE in said and np.isnan(X).any():
                    raise ValueError(
                        f"X has missing (NaN) values in "
                        f"{listing(np.array(self.columns)[np.isnan(X).any(axis=0)])}, which this "
                        f"{self.name} does not take. Impute them in a step before the model."
                    ) from error
                # Without gaps in X, it is the search that has overflowed.
                if not (isinstance(error, self.not_converged) or _NOT_FINITE in said):
                    raise
                raise NotIdentifiedError(
                    f"{self.name} found no solution, so no quantile can be estimated. Use fewer "
                    f"covariates or a penalty. It said: {said}"
                ) from error
        for note in notes:
            if issubclass(note.category, RuntimeWarning):
                astray = issubclass(note.category, self.not_converged)
                note = replace(note, category=ConvergenceWarning if astray else UserWarning)
            note.relay(f"{self.name}: ")


class HazardousAdapter(Adapter):
    """hazardous' `SurvivalBoost`, which gives an array of curves on a grid of its own."""

    @property
    def takes_missing(self) -> bool:
        return True

    def _target(self, sample: Sample) -> Any:
        return pd.DataFrame({"event": sample.event.astype(int), "duration": sample.time})

    def _hazards(self, model: Any, frame: pd.DataFrame, grid: Array) -> tuple[Array, Array]:
        rows: Any = frame
        while isinstance(model, Pipeline):  # which passes on no method that it does not know
            rows, model = model[:-1].transform(rows) if len(model) > 1 else rows, model[-1]
        times = np.unique(model.time_grid_)
        survival = model.predict_survival_function(np.asarray(rows, dtype=float), times=times)
        # Each time is classified apart from the others, so a curve can rise by chance.
        return times, -np.log(np.minimum.accumulate(survival, axis=1))
