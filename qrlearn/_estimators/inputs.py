"""How every estimator reads its estimand, `X` and `y`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from qrlearn._data import options
from qrlearn._data.censoring import lists_columns
from qrlearn._data.columns import ColumnCoder, as_table, count_rows
from qrlearn._data.formula import Coder, FormulaCoder, has_names
from qrlearn._data.intervals import intervals_refused
from qrlearn._data.reading import read_sample
from qrlearn._data.routing import final_step
from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Standardizer
from qrlearn._utils import Array, counted, listing
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError


@dataclass(frozen=True)
class Estimand:
    """What a model estimates. `cause` is None where there is one kind of event."""

    t0: float
    quantile: float
    cause: int | None

    @classmethod
    def of(cls, estimator: Any) -> "Estimand":
        """Check an estimator's options. One without a quantile is scored at the median."""
        if hasattr(estimator, "_wrapped"):  # it asks what the model inside it does
            return cls.of(final_step(estimator._wrapped()))
        cause = getattr(estimator, "cause", None)
        return cls(
            options.check_number(estimator.t0, "t0"),
            options.check_probability(getattr(estimator, "quantile", 0.5), "quantile"),
            None if cause is None else options.check_cause(cause),
        )


class SurvivalRegressor(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor that takes censored targets and codes its own columns."""

    _covariates: ClassVar[str] = "required"
    """Whether X is "required", "optional" or "ignored"."""
    _for_several_causes: ClassVar[str] = "CompetingRisksQRL"
    """The estimator to name when the target has several causes."""
    _takes_intervals: ClassVar[bool] = False
    """Whether interval-censored events reach `_fit`, in `Sample.lower`."""

    _estimand: Estimand
    _coder: Coder | None
    _aliasing: Standardizer | None = None
    """The standardizer, if it found aliased columns."""

    @property
    def _feature_names(self) -> list[str]:
        return [] if self._coder is None else self._coder.names

    @property
    def _takes_missing(self) -> bool:
        """Whether missing covariates reach `_fit` and `_predict`, as NaN."""
        return False

    def _standardize(self, sample: Sample, n_other: int = 1) -> Standardizer:
        """Find working coordinates, and check that there are events enough to fit them.

        `n_other` counts the parameters that are not coefficients of X.
        """
        t0, cause = self._estimand.t0, self._estimand.cause
        if not len(sample):
            raise NotIdentifiedError(
                f"Nobody is under observation beyond t0={t0:g}, so no quantile can be estimated. "
                "Choose an earlier t0, and check that it is in the unit of y."
            )
        n_events = np.count_nonzero(sample.event == (cause or 1))
        needed = sample.X.shape[1] + n_other
        if n_events and sample.X.shape[1] <= 2 * len(sample) + 100:
            standardizer = Standardizer.learn(sample.X, sample.weight)
            needed -= np.count_nonzero(standardizer.aliased)
        if n_events < max(needed, 1):
            of_cause = f" of cause {cause}" if cause else ""
            raise NotIdentifiedError(
                f"The data have {counted(n_events, 'event')}{of_cause} "
                f"in {counted(len(sample), 'sample')} for t0={t0:g}, too few for "
                f"{counted(needed, 'parameter')}: no quantile can be estimated. Use fewer "
                "covariates or an earlier t0, and check how events are coded."
            )
        if standardizer.aliased.any():
            self._aliasing = standardizer
            names = np.array(self._feature_names)[standardizer.aliased]
            warn(
                f"Constant or collinear columns are aliased: {listing(names, 50)}. They get a "
                "coefficient of 0 and no interval; drop them to silence this warning."
            )
        return standardizer

    def _encode(self, X: Any, *, reset: bool = False, any_rows: bool = False) -> Any:
        """Return `X` as a matrix of numbers. Without covariates it has no columns.

        None gives one row, except at fit and with `any_rows`, where it stays None.
        """
        if reset:
            self._coder = None
            if X is None and getattr(self, "formula", None) is not None:
                raise ValueError("A formula names columns of X, but X is None.")
            if X is None and self._covariates == "required":
                raise ValueError(
                    f"{type(self).__name__} needs covariates, but X is None. For one sample use "
                    "KaplanMeierQRL or AalenJohansenQRL."
                )
        else:
            check_is_fitted(self)
        if X is None:
            if self._coder is not None:
                raise ValueError(f"X is None, but the model needs {listing(self._coder.columns)}.")
            return None if reset or any_rows else np.empty((1, 0))
        if self._covariates == "ignored" or (self._coder is None and not reset):
            if reset and len(getattr(X, "shape", ())) == 2:
                self.n_features_in_ = X.shape[1]
            return np.empty((count_rows(X), 0))
        table = as_table(X)
        if table.shape[1] == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={table.shape}) while a minimum of 1 is required. For "
                "a model without covariates use KaplanMeierQRL, or ParametricQRL with X=None."
            )
        # A formula finds its columns by name, wherever they stand and whatever stands beside them.
        if not (isinstance(self._coder, FormulaCoder) and has_names(table)):
            validate_data(self, table, reset=reset, skip_check_array=True)
        if self._coder is None:
            self._coder = self._learn_coder(table)
        coded = self._coder.encode(table)
        if not (reset or any_rows) and (unknown := np.count_nonzero(~self._estimable(coded))):
            warn(
                f"The fit says nothing of some rows of X ({unknown:,} of {len(coded):,}): they "
                "differ from all fitted rows in an aliased column, such as a level that no "
                "survivor had. Their results take its effect to be 0.",
                ExtrapolationWarning,
            )
        return coded

    def _learn_coder(self, table: Any) -> Coder:
        """Learn how to code X. An estimator takes a formula just by having that option."""
        if getattr(self, "formula", None) is None:
            return ColumnCoder.learn(table, self._takes_missing)
        strata, censoring = getattr(self, "strata", None), getattr(self, "censoring", None)
        strata = [] if strata is None else list(strata) if np.ndim(strata) else [strata]
        others = list(censoring) if lists_columns(censoring) else []  # type: ignore[arg-type]
        return FormulaCoder.learn(table, self.formula, strata, others)

    def _estimable(self, X: Array) -> Array:
        """Tell which coded rows have a prediction that no aliased coefficient could change."""
        if self._aliasing is None:
            return np.ones(len(X), bool)
        return self._aliasing.estimable(X) | np.isnan(X).any(axis=1)

    def _with_stand_ins(self, X: Array) -> tuple[Array, Array]:
        """Alter the coded rows for which `predict` would raise, and tell which those are."""
        return X, np.zeros(len(X), bool)

    def _read(self, X: Array | None, y: Any, sample_weight: Any, *, coded: bool = False) -> Sample:
        sample = read_sample(y, sample_weight, X, coded=coded, t0=self._estimand.t0, intervals=True)
        if sample.lower is not None and not self._takes_intervals:
            raise intervals_refused(type(self).__name__)
        if self._estimand.cause is None and sample.event.max(initial=0) > 1:
            raise ValueError(
                f"y has several kinds of event, and {type(self).__name__} is for one. Use "
                f"{self._for_several_causes}, or make_target(time, event, censored=[...], "
                "causes=[[...]]), which censors the codes in the first list and merges those in "
                "the second into one event."
            )
        # Rows that were split where nothing changes are one row again, so no fit can tell.
        return sample.joined(alike=True).normalized()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the checks' bar is for R², not D²
        if self._covariates == "ignored":
            tags.no_validation = tags.input_tags.allow_nan = True
        return tags
