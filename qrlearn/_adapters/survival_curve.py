"""Residual life read off any lifelines, scikit-survival or hazardous model."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from qrlearn._adapters.choice import adapt, adapter_for
from qrlearn._adapters.curves import WrappedCurves
from qrlearn._adapters.libraries import Adapter, comes_from
from qrlearn._adapters.lifelines_fitters import default_fitter, options_of, with_options
from qrlearn._data.columns import ColumnCoder, count_rows
from qrlearn._data.options import check_choice
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.hazard_curves import HazardCurvesQRL, in_sorted_order, median_row
from qrlearn._estimators.whole_curve import SurvivalFunctionMixin
from qrlearn._inference.quantities import Linear
from qrlearn._utils import Array, counted
from qrlearn._warnings import warn
from qrlearn.exceptions import NotIdentifiedError

_OWN = "estimator__"


@fill_docstring()
class SurvivalCurveQRL(SurvivalFunctionMixin, HazardCurvesQRL):
    """Quantile residual life read off any lifelines, scikit-survival or hazardous model.

    A prediction is the smallest time at which ``S(t0 + time | x) / S(t0 | x)`` falls to
    ``1 - quantile``, where S is the wrapped model's survival curve. It is as good as that
    model's assumptions.

    The only inference method is ``"bootstrap"``, which resamples rows and refits the model
    ``n_resamples`` times at each request for predictions. It measures variance, not the bias of
    a penalised or smoothed model such as a forest, whose intervals can therefore cover less.

    Parameters
    ----------
    estimator : object, optional
        An unfitted lifelines fitter, or a scikit-survival model, hazardous' ``SurvivalBoost`` or
        a pipeline that ends in one; by default ``lifelines.CoxPHFitter()``. A copy is fitted to a
        data frame of the coded columns, with missing values if it takes them, and with the labels
        of any column that its ``strata`` or ``formula`` names. If its own ``random_state`` is
        None, it gets a seed from this estimator's. A search reaches its options as
        ``estimator__name``.
    %(t0)s
    %(quantile)s
    landmark : bool, default=False
        Fit the survivors at ``t0`` alone, with time counted from there. With late entry, a model
        that cannot allow for it is fitted so to those under observation at ``t0``, with a warning.
    fit_params : dict, optional
        Further keywords of the model's ``fit``, such as lifelines' ``formula``. None may hold
        a value for each row.
    %(resampling)s

    Attributes
    ----------
    estimator_ : object
        The fitted model, with its own coefficients if it has any.
    params_ : pandas.Series
        The one entry ``residual_life``: the prediction at the survivors' median covariates.

    Examples
    --------
    >>> from lifelines import WeibullAFTFitter
    >>> from qrlearn import SurvivalCurveQRL
    >>> from qrlearn.datasets import load_lung
    >>> X, y = load_lung(return_X_y=True)
    >>> model = SurvivalCurveQRL(WeibullAFTFitter(), t0=0.5).fit(X, y)
    >>> model.predict(X.head(2)).shape
    (2,)
    """

    _methods = ("bootstrap",)
    _whole_counts = True

    def __init__(
        self,
        estimator: Any = None,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        landmark: bool = False,
        fit_params: dict[str, Any] | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.t0 = t0
        self.quantile = quantile
        self.landmark = landmark
        self.fit_params = fit_params
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options, with those of the wrapped model as ``estimator__name``.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include the wrapped model's.

        Returns
        -------
        dict
        """
        params = super().get_params(deep)
        if deep and comes_from(self.estimator, "lifelines"):
            params |= {f"{_OWN}{name}": value for name, value in options_of(self.estimator).items()}
        return params

    def set_params(self, **params: Any) -> "SurvivalCurveQRL":
        """Set options, with those of the wrapped model as ``estimator__name``.

        Parameters
        ----------
        params : dict
            The new values, as keywords.

        Returns
        -------
        self
        """
        model = params.get("estimator", self.estimator)
        own = [name for name in params if name.startswith(_OWN)]
        if own and (model is None or comes_from(model, "lifelines")):
            changes = {name.removeprefix(_OWN): params.pop(name) for name in own}
            params["estimator"] = with_options(
                default_fitter() if model is None else model, changes
            )
        return super().set_params(**params)

    @property
    def _takes_missing(self) -> bool:
        return self.estimator is not None and adapter_for(self.estimator).takes_missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(ValueError):  # `fit` says what is wrong with the model
            tags.input_tags.allow_nan = self._takes_missing
        return tags

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        sample = super()._prepare(X, y, sample_weight)
        assert isinstance(self._coder, ColumnCoder)
        options = self.estimator, self.fit_params
        self._adapter = adapt(*options, self._coder, count_rows(X), self._seed)
        return sample

    def _fit(self, sample: Sample) -> None:
        t0, landmark = self._estimand.t0, check_choice(self.landmark, "landmark", (False, True))
        adapter = self._adapter
        if sample.entry.any() and not adapter.takes_entry:
            sample, landmark = self._observed_at_t0(sample, adapter, landmark), True
            self._uses_late_entrants = False
        sample = self._rows_to_fit(sample, landmark)
        # With as many columns as events the model must be penalised, and may need them all.
        used = np.ones(sample.X.shape[1], dtype=bool)
        is_narrow = len(used) < np.count_nonzero(sample.event) or self.estimator is None
        if is_narrow and not np.isnan(sample.X).any():
            by_name = adapter.named_columns + [column.name for column in adapter.labelled]
            used = ~self._standardize(sample).aliased
            used |= np.isin(adapter.columns, adapter.coded_names(by_name))
        alive = sample.take(sample.time > t0 - self._origin)
        median = _typical_row(alive, np.isin(adapter.columns, adapter.coded_names(adapter.strata)))
        reference = median, np.array([t0 - self._origin]), self._estimand.quantile

        sample = in_sorted_order(sample)
        sample = sample.replace(X=sample.X[:, used])
        adapter = replace(adapter, columns=np.array(adapter.columns)[used].tolist())
        is_same_fit = self._neighbour is not None and self._neighbour._origin == self._origin
        self.estimator_ = self._neighbour.estimator_ if is_same_fit else adapter.fit(sample)
        self._curves = WrappedCurves(adapter, self.estimator_, sample, used, reference)
        self._set_parameters(self._curves.params, Linear.of(np.eye(1)), ["residual_life"])
        if np.isinf(self._estimate).all():
            typical = self._predictions(median)
            self._warn_unreached(typical, "at the survivors' median covariates")

    def _observed_at_t0(self, sample: Sample, adapter: Adapter, landmark: bool) -> Sample:
        t0, name = self._estimand.t0, adapter.name
        if sample.cluster is not None and (sample.time > t0).any():
            sample = sample.take(sample.time > t0).joined()
        late = sample.entry > t0
        cause = f"The curves of {name} cannot allow for late entry"
        remedy = "CoxQRL and ParametricQRL use late entrants in full."
        if late.all():
            raise NotIdentifiedError(f"{cause}, and every row enters after t0={t0:g}. {remedy}")
        if late.any() or not landmark:
            warn(
                f"{cause}, so it is fitted to those under observation at t0={t0:g}, without the "
                f"{counted(late.sum())} that entered later. {remedy}"
            )
        return sample.take(~late)

    def _no_effect(self) -> dict[str, float]:
        return {}


def _typical_row(rows: Sample, is_stratum: Array) -> Array:
    """Return the median covariates, in the largest stratum if the medians name none that exists."""
    median = median_row(rows)
    if not (rows.X[:, is_stratum] == median[:, is_stratum]).all(axis=1).any():
        strata, number = np.unique(rows.X[:, is_stratum], axis=0, return_inverse=True)
        median[0, is_stratum] = strata[np.bincount(number.ravel(), rows.weight).argmax()]
    return median
