"""What all estimators share: fit, predict and score."""

import copy
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from qrlearn._compat import StoredOptions, cached_names
from qrlearn._data.calls import public_call
from qrlearn._data.columns import SCORING
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.inputs import Estimand, SurvivalRegressor
from qrlearn._inference.bootstrap import draw_seed
from qrlearn._parallel import Workers, one_blas_thread
from qrlearn._survival.effective_size import at_effective_size
from qrlearn._survival.scoring import Outcomes, d2_stand_in, score_for_search, undefined
from qrlearn._utils import Array
from qrlearn._warnings import setting
from qrlearn.exceptions import NotIdentifiedError

_Self = TypeVar("_Self", bound="BaseQRL")


class BaseQRL(StoredOptions, SurvivalRegressor, ABC):
    """An estimator that fits, predicts and scores. A subclass supplies `_fit` and `_predict`.

    Whatever is needed after `fit` comes from fitted state, never from options that may since have
    changed. `WholeCurveMixin` and `InferenceMixin` each add one more ability.
    """

    # Where scikit-learn routes metadata, weights that are passed are meant for the model.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}
    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": True}

    _answers_as_stored = False
    """Set in a fit that version 0.1.0 stored. Where the data hold no information, it goes on
    giving the score of nan and the p-value of 1 that it gave then."""

    _saw_intervals = False
    """Whether the fitted events were interval censored."""

    _neighbour: Any = None
    """During `_fit` on a path: the fit of the same data at an adjacent `t0` or quantile.

    It may supply starting values, but the answer must not depend on it. Otherwise it is None.
    """

    @abstractmethod
    def _fit(self, sample: Sample) -> None:
        """Fit the model for `_estimand`. Whatever is random takes `_seed`."""

    @abstractmethod
    def _predict(self, X: Array) -> Array:
        """Return the remaining time of coded rows, without warnings."""

    def _log_likelihoods(self, sample: Sample) -> Array:
        """Return each row's log-likelihood. An estimator that `_takes_intervals` supplies it."""
        raise ValueError(
            f"{type(self).__name__} has no likelihood to be scored by. Use ParametricQRL or "
            "TurnbullQRL, or d2_pinball_scorer if the times of the events are known."
        )

    @public_call
    @fill_docstring()
    def fit(self: _Self, X: Any, y: Any, sample_weight: Any = None) -> _Self:
        """Fit the model. Inference is computed later, when it is asked for.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), or None
            Covariates. Text, categorical and boolean columns are treatment coded.
        y : array-like of shape (n_samples,)
            The result of ``make_target``, a scikit-survival array, a data frame or dict with
            ``event`` and ``time``, or plain uncensored times. Some estimators also take the result
            of ``make_interval_target``.
        %(sample_weight)s

        Returns
        -------
        self
        """
        return self._fit_near(None, X, y, sample_weight)

    def _fit_near(self: _Self, neighbour: Any, X: Any, y: Any, sample_weight: Any) -> _Self:
        # Work on a copy, so that a failed or interrupted fit leaves the estimator unfitted.
        state = self.__dict__
        for name in (*state.pop("_fitted_names", ()), *cached_names(type(self))):
            state.pop(name, None)
        draft = copy.copy(self)
        draft._neighbour = neighbour
        with one_blas_thread():
            draft._fit(draft._prepare(X, y, sample_weight))
        del draft._neighbour
        fitted = {name: value for name, value in vars(draft).items() if name not in state}
        state.update(fitted, _fitted_names=list(fitted))
        return self

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        """Check the options that all estimators have, and read the data."""
        self._estimand = Estimand.of(self)
        self._seed = draw_seed(getattr(self, "random_state", None))
        sample = self._read(self._encode(X, reset=True), y, sample_weight)
        if not len(sample):
            raise NotIdentifiedError("No row has any time under observation: check time and entry.")
        self._saw_intervals = sample.lower is not None
        if self._coder is not None:
            self._coder = self._coder.counting(sample.X, sample.weight, sample.rows)
        return sample

    @public_call
    @fill_docstring()
    def predict(self, X: Any) -> Array:
        """Predict the remaining time beyond ``t0``.

        Parameters
        ----------
        %(X)s

        Returns
        -------
        numpy.ndarray of shape (n_samples,)
            In the unit of ``y``, counted from ``t0``; ``inf`` where the quantile is never reached.
        """
        return self._predict(self._encode(X))

    @public_call
    @fill_docstring()
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the censoring-weighted D² of the pinball loss.

        Scores are comparable between models with the same ``t0``, ``quantile`` and ``cause``.
        If the fitted or the scored events are interval censored, no loss can be observed, and the
        score is the mean log-likelihood of a row.

        Parameters
        ----------
        %(X)s
        %(y)s
        %(sample_weight)s

        Returns
        -------
        float
            1 is perfect and 0 is the best constant. Rows with too few events for D² give a
            stand-in between -1 and 0, and a level unseen at ``fit`` counts as the commonest. Both
            come with a warning, and keep one fold from turning a search's means to ``nan``.
        """
        with setting(SCORING, True):
            sample = self._read(self._encode(X, any_rows=True), y, sample_weight, coded=True)
            if self._saw_intervals or sample.lower is not None:
                return self._mean_log_likelihood(sample)
            survivors = at_effective_size(sample.observed_at(self._estimand.t0), covariates=False)
            prediction = self._predict(survivors.X) if len(survivors) else np.empty(0)
        outcomes = Outcomes.of(survivors, self._estimand.cause or 1)
        quantile = self._estimand.quantile
        if self._answers_as_stored:
            return outcomes.d2(prediction, quantile)
        return score_for_search(
            partial(outcomes.d2, prediction, quantile),
            partial(d2_stand_in, partial(outcomes.pinball_loss, quantile=quantile), prediction),
        )

    def _mean_log_likelihood(self, sample: Sample) -> float:
        """Average over the subjects, so that splitting into start/stop rows changes nothing."""
        total = sample.weight @ self._log_likelihoods(sample)
        size = sample.joined().weight.sum()
        return score_for_search(
            lambda: float(total / size) if size else undefined("no row has any weight"), lambda: 0.0
        )

    @property
    def _workers(self) -> Workers:
        return Workers(self.n_jobs, self.verbose)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted_names")
