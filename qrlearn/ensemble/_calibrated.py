"""Any model of the whole curve, recalibrated out of fold."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.validation import check_is_fitted

from qrlearn._data import options
from qrlearn._data.columns import SCORING, for_any_model
from qrlearn._data.folds import held_out_weights
from qrlearn._data.routing import final_step, fit_routed, last_step
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.hazard_curves import HazardCurvesQRL
from qrlearn._estimators.inputs import Estimand
from qrlearn._estimators.whole_curve import (
    CumulativeIncidenceMixin,
    SurvivalFunctionMixin,
    WholeCurveMixin,
    largest_quantile_advice,
    some_rows,
    warn_beyond_follow_up,
)
from qrlearn._inference.bootstrap import draw_seed
from qrlearn._utils import Array, brief, counted, round_down
from qrlearn._warnings import held_warnings, setting, warn
from qrlearn.ensemble._boosted import BoostedQRL
from qrlearn.ensemble._held_out import Fold, hazards_by_row, level_of, recalibrate
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

_INFERENCE = frozenset(
    [
        *("summary", "confidence_interval", "predict_confidence_interval", "hypothesis_test"),
        *("confidence_region", "params_", "_method"),
    ]
)


@fill_docstring()
class CalibratedQRL(SurvivalFunctionMixin, CumulativeIncidenceMixin):
    """A model of the whole curve, corrected so that its quantiles hold the shares that they claim.

    The model is fitted in folds, and the held-out survivors show what share fail before each of its
    quantiles. The model is then fitted to all rows, and read at the level that gave the share which
    is asked for. The order of the subjects' risks stays as it is.

    A range is then right on average over the survivors at ``t0``, and not for each kind of them: it
    cannot make up for a covariate that is missing. At a later age the corrected curve is
    conditioned on having lasted so long. Censoring may depend on the covariates, as far as a Cox
    model of them and of the predicted risk describes that. Beyond the levels that follow-up can
    check, the model keeps its own shape, with an ``ExtrapolationWarning``.

    There are no confidence intervals. ``predict_interval`` gives the range of a subject's own life.

    Parameters
    ----------
    estimator : estimator or pipeline, optional
        A qrlearn model that has ``predict_interval``, or a pipeline that ends in one; by default
        ``BoostedQRL()``. Copies are fitted. If its ``random_state`` is None, it gets a seed from
        this estimator's.
    t0, quantile, cause : optional
        By default those of ``estimator``. A value given here replaces its own.
    cv : int or splitter, default=5
        The number of folds, which share out the events and keep each cluster whole. A splitter
        must hold out every row once, and gets the clusters as ``groups``.
    n_jobs : int, optional
        The number of joblib workers for the folds. It never changes a result.
    random_state : int, RandomState or Generator, optional
        Seeds the folds.
    %(verbose)s

    Attributes
    ----------
    estimator_ : estimator or pipeline
        The model fitted to all rows, without the correction.
    calibration_ : pandas.DataFrame
        For each listed ``quantile`` of that model, the share of the held-out survivors who were
        ``observed`` to fail before it, and the ``corrected`` share that is used. The last row is
        the highest level that follow-up can check.

    See Also
    --------
    qrlearn.metrics.interval_coverage : Checks ranges on new data.

    Examples
    --------
    >>> from qrlearn import CalibratedQRL, ParametricQRL
    >>> from qrlearn.datasets import load_lung
    >>> X, y = load_lung(return_X_y=True)
    >>> model = CalibratedQRL(ParametricQRL(distribution="exponential"), random_state=0).fit(X, y)
    >>> model.predict_interval(X.head(2), coverage=0.5).shape
    (2, 2)
    """

    _methods = ()
    _for_several_causes = "a model with a cause, such as BoostedQRL(cause=...)"

    def __init__(
        self,
        estimator: Any = None,
        *,
        t0: float | None = None,
        quantile: float | None = None,
        cause: int | None = None,
        cv: Any = 5,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.t0 = t0
        self.quantile = quantile
        self.cause = cause
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __getattr__(self, name: str) -> Any:
        if name in _INFERENCE:
            raise AttributeError(
                "CalibratedQRL has no parameters, tests or confidence intervals: its correction "
                "has no valid standard error. Use predict_interval for the range of a subject's "
                "own life, or estimator_ for the inference of the model before its correction."
            )
        return object.__getattribute__(self, name)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        model = BoostedQRL() if self.estimator is None else self.estimator
        if isinstance(final_step(model), WholeCurveMixin):  # or else `fit` says what is wrong
            tags.input_tags.allow_nan = get_tags(model).input_tags.allow_nan
        return tags

    def _wrapped(self) -> Any:
        """Return an unfitted copy of the model, with this estimator's own options."""
        model = BoostedQRL() if self.estimator is None else self.estimator
        if not isinstance(final_step(model), WholeCurveMixin):
            raise ValueError(
                "estimator must be a model of the whole curve, such as BoostedQRL, CoxQRL or "
                f"ParametricQRL, or a pipeline that ends in one, not {brief(final_step(model))}. "
                "Wrap another library's model in SurvivalCurveQRL."
            )
        model = clone(model)
        given = {name: getattr(self, name) for name in ("t0", "quantile", "cause")}
        final_step(model).set_params(**{k: v for k, v in given.items() if v is not None})
        return model

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        model, self._seed = self._wrapped(), draw_seed(self.random_state)
        if getattr(final_step(model), "random_state", 0) is None:
            final_step(model).set_params(random_state=self._seed)
        self._estimand = Estimand.of(final_step(model))
        self._origin, self._given = self._estimand.t0, _indexable(X)
        self.estimator_ = fit_routed(model, self._given, y, sample_weight)
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(model, name):
                setattr(self, name, getattr(model, name))
        return self._read(_coded(model, self._given, any_rows=True), y, sample_weight)

    def _fit(self, sample: Sample) -> None:
        X, t0, cause = self.__dict__.pop("_given"), self._estimand.t0, self._estimand.cause or 1
        # With late entry, a competing event would have to stand for those yet to enter as well.
        competes = ((sample.event > 0) & (sample.event != cause)).any()
        survivors = sample.observed_at(t0) if competes else sample.survivors(t0)
        held_out = [_Part.of(weight) for weight in self._held_out(sample).T]
        if (n_events := survivors.counts @ (survivors.event == cause)) < len(held_out):
            raise NotIdentifiedError(
                f"The data have {counted(n_events, 'event')} in {counted(len(survivors), 'sample')}"
                f" for t0={t0:g}, too few to calibrate in {len(held_out)} folds. Choose an "
                "earlier t0."
            )
        # A fold that holds out no survivor has nothing to show.
        survives = np.isin(sample.rows, survivors.rows)
        held_out = [part for part in held_out if survives[part.rows].any()]
        models = self._workers.map(
            partial(_fit_fold, self.estimator_, X, sample), held_out, "Folds"
        )
        with held_warnings():  # the fit to all rows has said what there is to say
            folds = [
                _fold(X, sample, survivors, *both) for both in zip(models, held_out, strict=True)
            ]
            table = np.zeros((sample.rows.max() + 1, 1)) if X is None else X
            self._correction = recalibrate(folds, survivors, table, t0, cause)
        self._last_time = sample.time.max()
        hazards = np.column_stack(
            [self._correction.edges, self._correction.observed, self._correction.mapped]
        )[1:]
        columns = ["quantile", "observed", "corrected"]
        self.calibration_ = pd.DataFrame(-np.expm1(-hazards), columns=columns)

    def _held_out(self, sample: Sample) -> Array:
        """Return the weight that each fold holds out of each row."""
        if not (hasattr(self.cv, "split") or np.iterable(self.cv)) or isinstance(self.cv, str):
            return held_out_weights(sample, options.check_count(self.cv, "cv", 2), self._seed)
        splitter = check_cv(self.cv)
        if hasattr(self.cv, "split"):
            takes_groups = "groups" in splitter.get_metadata_routing().split.requests
            groups = sample.cluster if takes_groups else None
            splits = splitter.split(sample.X, sample.target(), groups)
            tests = [np.isin(np.arange(len(sample)), test) for _, test in splits]
        else:
            tests = [np.isin(sample.rows, test) for _, test in splitter.split()]
        held_out = np.column_stack(tests)
        if (held_out.sum(axis=1) != 1).any() or len(tests) < 2:
            raise ValueError("cv must hold out every row exactly once, as KFold does.")
        if sample.cluster is not None:
            pairs = np.unique(np.column_stack([sample.cluster, held_out.argmax(axis=1)]), axis=0)
            if len(pairs) > sample.sampling.n_clusters:
                raise ValueError(
                    "cv splits a cluster between folds, which would make the ranges too narrow. "
                    "Pass a number of folds, or GroupKFold."
                )
        return held_out * sample.weight[:, None]

    @property
    def _model(self) -> WholeCurveMixin:
        return final_step(self.estimator_)

    def _encode(self, X: Any, *, reset: bool = False, any_rows: bool = False) -> Any:
        check_is_fitted(self)
        return _coded(self.estimator_, X, any_rows=any_rows)

    def _read_rows(self, X: Any, t0: Any) -> tuple[Array, Array]:
        check_is_fitted(self)
        rows, ages = self._model._read_rows(_arriving(self.estimator_, X)[1], t0)
        if (ages < self._origin).any():
            raise ValueError(
                f"This model was calibrated on those who outlive {self._origin:g}, and knows "
                f"nothing of t0={ages.min():g}. Fit it again with that t0."
            )
        return rows, ages

    def _spent(self, X: Array, ages: Array) -> Array:
        """Return the model's hazard between the `t0` of the fit and each row's age, as a column."""
        with held_warnings():
            start = np.full(len(X), self._origin)
            return hazards_by_row(self._model, X, start, (ages - start)[:, None])

    def _quantiles(self, X: Array, ages: Array, quantile: float) -> Array:
        return self._quantile_table(X, ages, np.array([quantile]))[:, 0]

    def _quantile_table(self, X: Array, ages: Array, quantiles: Array) -> Array:
        model, spent = self._model, self._spent(X, ages)
        levels = level_of(
            self._correction.inverse(self._correction.forward(spent) - np.log1p(-quantiles)) - spent
        )
        if model._takes_levels_by_row and spent.any():
            by_row: Any = levels.T
            return np.column_stack([model._quantiles(X, ages, level) for level in by_row])
        table = np.empty(levels.shape)
        for rows in pd.Series(spent[:, 0]).groupby(spent[:, 0]).indices.values():
            table[rows] = model._quantile_table(X[rows], ages[rows], levels[rows[0]])
        return table

    def _cumulative_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        spent, ahead = self._spent(X, ages), self._model._cumulative_hazard(X, ages, times)
        return np.maximum(
            self._correction.forward(spent + ahead) - self._correction.forward(spent), 0.0
        )

    def _total_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        if self._estimand.cause is not None:
            raise ValueError(
                f"Only the incidence of cause {self._estimand.cause} is calibrated, and not the "
                "chance of having no event at all. Use predict_cumulative_incidence."
            )
        return self._cumulative_hazard(X, ages, times)

    def _jumps(self) -> Array:
        return self._model._jumps()

    def _curve_end(self, X: Array) -> Array:
        return self._model._curve_end(X)

    def _vet_quantiles(self, X: Array, ages: Array, quantile: float, remaining: Array) -> Array:
        if (never := np.isinf(remaining)).any():
            rows, start = X[never], ages[never]
            with held_warnings():
                left = np.maximum(self._last_time - start, 0.0)[:, None]
                reach = level_of(hazards_by_row(self, rows, start, left)[:, 0]).round(12)
            warn(
                f"The curve never reaches quantile={quantile:g} for {some_rows(never)}, so the "
                f"residual life there is inf. {largest_quantile_advice(reach)}",
                ExtrapolationWarning,
            )
        if (~never & (ages + remaining > self._last_time * (1 + 1e-9))).any():
            warn_beyond_follow_up(self._last_time)
        needed = self._correction.forward(self._spent(X, ages)[:, 0]) - np.log1p(-quantile)
        if (unchecked := ~never & (needed > self._correction.mapped[-1])).any():
            highest = round_down(float(level_of(self._correction.mapped[-1])))
            warn(
                f"Follow-up can check quantiles up to {highest:g} at t0={self._origin:g}. For "
                f"{some_rows(unchecked)}, quantile={quantile:g} lies beyond, and rests on the "
                "model's own shape.",
                ExtrapolationWarning,
            )
        return remaining


def _indexable(X: Any) -> Any:
    X = None if X is None else for_any_model(X)
    return X if X is None or hasattr(X, "__getitem__") else np.asarray(X)


def _arriving(model: Any, X: Any) -> tuple[Any, Any]:
    return last_step(model, for_any_model(X) if isinstance(model, Pipeline) else X)


def _coded(model: Any, X: Any, *, any_rows: bool) -> Any:
    last, X = _arriving(model, X)
    return last._encode(X, any_rows=any_rows)


class _Part(NamedTuple):
    """What a fold holds out: positions in the sample, and weights."""

    rows: Array
    weight: Array

    @classmethod
    def of(cls, weight: Array) -> "_Part":
        rows = np.flatnonzero(weight)
        return cls(rows, weight[rows])


def _fit_fold(model: Any, X: Any, sample: Sample, held_out: _Part) -> Any:
    """Fit a copy without some weight of each row."""
    with held_warnings(), setting(SCORING, True):
        try:
            model = fit_routed(clone(model), *_training_data(X, sample, held_out))
        except NotIdentifiedError as error:
            raise NotIdentifiedError(
                f"A fold of the calibration cannot be fitted. {error}"
            ) from error
    if isinstance(last := final_step(model), HazardCurvesQRL):  # all folds are held at once
        last._curves = last._curves.without_rows()
    return model


def _training_data(X: Any, sample: Sample, held_out: _Part) -> tuple[Any, Array, Array | None]:
    """Return the arguments of `fit` for the weight that is not held out."""
    left = sample.weight - np.bincount(*held_out, len(sample))
    train = sample.replace(weight=left, X=sample.X[:, :0]).take(left > 0)
    weight = None if (train.weight == 1).all() else train.weight
    return None if X is None else _safe_indexing(X, train.rows), train.target(), weight


def _fold(X: Any, sample: Sample, survivors: Sample, model: Any, held_out: _Part) -> Fold:
    """Find the survivors that a model has not seen, and code them as it does."""
    own = np.bincount(sample.rows[held_out.rows], held_out.weight, sample.rows.max() + 1)
    rows = np.flatnonzero(own[survivors.rows])
    given, coded = survivors.rows[rows], np.empty((len(rows), 0))
    if X is not None:
        with setting(SCORING, True):
            coded = _coded(model, _safe_indexing(X, given), any_rows=True)
    return Fold(final_step(model), rows, coded, own[given])
