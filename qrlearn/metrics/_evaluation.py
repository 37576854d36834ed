"""Reading the arguments that all metrics share."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data import options
from qrlearn._data.censoring import candidates, lists_columns, read_censoring, working_covariates
from qrlearn._data.columns import ColumnCoder, as_table, count_rows
from qrlearn._data.reading import read_sample
from qrlearn._data.sample import Sample
from qrlearn._data.target import read_target
from qrlearn._data.vectors import NUMERIC, as_floats, as_series, check_length, kind_of, read_numbers
from qrlearn._survival.censoring import Censoring, fit_censoring
from qrlearn._survival.effective_size import at_effective_size
from qrlearn._survival.robust_scoring import RobustOutcomes
from qrlearn._survival.scoring import Outcomes
from qrlearn._utils import Array, counted, listing
from qrlearn.metrics._own_age import entry_times


@dataclass(frozen=True)
class Evaluation:
    """The survivors at t0, their predictions, and what their censoring model needs."""

    survivors: Sample
    prediction: Array
    cause: int
    censoring_model: dict[str, Array]
    is_robust: bool = False

    @classmethod
    def read(
        cls, y: Any, y_pred: Any, t0: Any, cause: Any, sample_weight: Any, censoring: Any, X: Any
    ) -> "Evaluation":
        """Check the arguments."""
        cause = options.check_cause(cause)
        prediction = read_predictions(y_pred)
        target = read_target(y, coded=True)
        if len(prediction) == 1:
            prediction = np.repeat(prediction, len(target))
        check_length("y_pred", len(prediction), len(target), "y_true")
        observed = partial(_observed, target, sample_weight, _read_ages(t0, target), prediction)
        if isinstance(censoring, str) and censoring == "robust" and X is not None:
            check_length("X", count_rows(X), len(target))
            survivors = observed(None)
            model = (
                candidates(working_covariates(X, survivors), survivors) if len(survivors) else {}
            )
            return cls(survivors, prediction[survivors.rows], cause, model, bool(model))
        coder, columns = None, None
        if X is not None and not (isinstance(censoring, str) and censoring == "km"):
            table, censoring = _used_columns(as_table(X), censoring)
            coder = ColumnCoder.learn(table)
            columns = coder.encode(table)
        survivors = observed(columns)
        model = (
            read_censoring(censoring, survivors, coder, others=("robust",))
            if len(survivors)
            else {}
        )
        return cls(survivors, prediction[survivors.rows], cause, model)

    def censoring(self) -> Censoring:
        """Fit the censoring model."""
        rows = self.survivors
        return fit_censoring(rows.time, rows.event == 0, rows.weight, **self.censoring_model)

    def outcomes(self) -> Outcomes:
        """Return the complete outcomes with their weights."""
        if self.is_robust:
            return RobustOutcomes(self.survivors, self.cause, self.censoring_model["candidates"])
        return Outcomes.of(self.survivors, self.cause, **self.censoring_model)


def _read_ages(t0: Any, target: Array) -> float | Array:
    if isinstance(t0, str) and t0 == "entry":
        return entry_times(target)
    if np.ndim(t0) == 0:
        return options.check_number(t0, "t0")
    ages = read_numbers(t0, "t0")
    check_length("t0", len(ages), len(target), "y_true")
    return ages


def _observed(
    target: Array, weight: Any, t0: float | Array, prediction: Array, X: Array | None
) -> Sample:
    """Return the rows in force at t0. Equal predictions help to tell which row continues which."""
    sample = read_sample(target, weight, X, coded=True, t0=t0 if isinstance(t0, float) else 0.0)
    marked = sample.replace(X=np.column_stack([sample.X, prediction[sample.rows]]))
    rows = marked.observed_at(t0) if isinstance(t0, float) else marked.observed_at_ages(t0)
    return at_effective_size(rows.replace(X=rows.X[:, : sample.X.shape[1]]), covariates=False)


def read_predictions(y_pred: Any) -> Array:
    if getattr(getattr(y_pred, "dtype", None), "names", None):
        raise ValueError("y_pred holds a target. The order of the arguments is (y_true, y_pred).")
    series = as_series([y_pred] if np.isscalar(y_pred) else y_pred, "y_pred")
    if kind_of(series) not in NUMERIC:
        raise ValueError(
            f"y_pred must hold numbers in the unit of y_true, not {listing(series[:3])}."
        )
    prediction = as_floats(series)
    if bad := np.count_nonzero(np.isnan(prediction) | (prediction < 0)):
        raise ValueError(
            f"y_pred is missing (NaN) or negative in {counted(bad)}. It must hold remaining "
            "times, counted from t0, and not risk scores; inf means never."
        )
    return prediction


def _used_columns(table: pd.DataFrame | Array, censoring: Any) -> tuple[Any, Any]:
    """Keep the stratifying columns alone: a pipeline's others may be incomplete or free text."""
    if not lists_columns(censoring):
        return table, censoring
    frame = pd.DataFrame(table)
    named = all(isinstance(name, str) for name in frame.columns)
    names = list(frame.columns) if named else [f"x{j}" for j in range(frame.shape[1])]
    coder = ColumnCoder(names, [None] * len(names))
    positions = sorted({coder.positions(column)[0] for column in censoring})
    used = [names[position] for position in positions]
    return frame.iloc[:, positions].set_axis(used, axis=1), used
