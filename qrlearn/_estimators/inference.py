"""Tests, intervals and regions, for an estimator that has a `Statistic`."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.base import BaseQRL
from qrlearn._estimators.heading import Tally, heading, interval_line
from qrlearn._inference.bootstrap import Resampler
from qrlearn._inference.few_clusters import Reference, Shares, is_simple_sample
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.region import ConfidenceRegion, profile_points
from qrlearn._inference.results import HypothesisTest, Summary, annotated
from qrlearn._inference.statistic import NO_EVIDENCE, Statistic
from qrlearn._inference.variance import Influence
from qrlearn._parallel import Workers, one_blas_thread
from qrlearn._utils import Array, brief, listing
from qrlearn._warnings import held_warnings, warn
from qrlearn.exceptions import NotIdentifiedError

_LOW_LEVEL = 0.5  # an interval that is open on both sides even at this level says nothing


class InferenceMixin(BaseQRL):
    """A subclass supplies `_methods`, `_predictions` and `_statistic`.

    Its `_fit` calls `_set_parameters`. The other hooks have defaults.
    """

    _methods: ClassVar[tuple[str, ...]]
    """The inference methods, default first."""

    _estimate: Array
    _parameters: Quantities
    _aliased: Array
    _uses_late_entrants = True
    """Whether rows that enter after `t0` count in the fit."""
    _tallies: tuple[Tally, Tally] | None = None
    """The survivors who are under observation at `t0`, and all of them."""
    _n_clusters: int | None = None
    """The independent units behind the fit, if the variance is robust."""
    _reference = Reference()
    _is_simple_sample = True
    """Whether the subjects are independent and weigh the same, with or without ``cluster``."""
    _takes_df_from_influence = False
    """Whether its tests take the robust variance at the estimate, where a few clusters can make it
    noisy. `_influence` must then be exact for the working parameters."""

    @abstractmethod
    def _predictions(self, X: Array) -> Quantities:
        """Return the quantiles of coded rows, as functions of the working parameters."""

    @abstractmethod
    def _statistic(self, method: str) -> Statistic:
        """Build one of `_methods`. It is called once a method, when first needed."""

    def _influence(self, quantities: Quantities) -> Influence | None:
        """Return the rows' influence on the quantities.

        Each column may be off by a factor: only correlations are drawn from it, for simultaneous
        bands. With None, the bands assume the worst case.
        """
        return None

    def _influence_at(self, value: float) -> Influence | None:
        """Return the influence on the one prediction without covariates, if it had this value."""
        return self._influence(self._predictions(np.empty((1, 0))))

    def _resolution(self) -> float:
        """Return how far that prediction moves when it moves at all; 0 if it is smooth."""
        return 0.0

    def _joint_likelihood(self, times: Array) -> Callable[[float], float] | None:
        """Return the likelihood ratio that it has one value at all these times, if there is one."""
        return None

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        if hasattr(self, "n_resamples"):  # posterior draws need no bootstrap
            self._n_resamples = options.check_count(self.n_resamples, "n_resamples", 2)
        sample = super()._prepare(X, y, sample_weight)
        with held_warnings():  # it does not matter here which row continues which
            subjects = sample.joined()
        if sample.cluster is not None:
            from_t0 = getattr(self, "landmark", True)
            used = subjects.survivors(self._estimand.t0) if from_t0 else subjects
            self._n_clusters = used.sampling.n_clusters
            self._reference = Reference.of(used.sampling, sample.X.shape[1] + 1)
            self._is_simple_sample = is_simple_sample(used)
        on_time = Tally.of(subjects, self._estimand, subjects.entry <= self._estimand.t0)
        self._tallies = on_time, Tally.of(subjects, self._estimand)
        return sample

    def _predict(self, X: Array) -> Array:
        quantities = self._predictions(X)
        return quantities.to_user(quantities.evaluate(self._estimate))

    @public_call
    @fill_docstring()
    def confidence_interval(
        self, confidence_level: float = 0.95, method: str | None = None
    ) -> pd.DataFrame:
        """Compute an interval for each parameter.

        Parameters
        ----------
        %(confidence_level)s
        %(method)s

        Returns
        -------
        pandas.DataFrame
            Indexed like ``params_``, with ``lower`` and ``upper``. An open end is infinite, and
            an aliased coefficient has ``nan``.
        """
        ends = self._parameter_intervals(confidence_level, method)
        return pd.DataFrame(ends, index=self.params_.index, columns=["lower", "upper"])

    def _parameter_intervals(self, level: float, method: str | None) -> Array:
        check_is_fitted(self)
        ends = np.full((len(self.params_), 2), np.nan)
        free = np.flatnonzero(~self._aliased)
        ends[free] = self._intervals(self._parameters.take(free), level, method)
        return ends

    @public_call
    @fill_docstring()
    def predict_confidence_interval(
        self, X: Any, confidence_level: float = 0.95, method: str | None = None
    ) -> Array:
        """Compute an interval for each row's quantile. It is not a range for its lifetime.

        Parameters
        ----------
        %(X)s
        %(confidence_level)s
        %(method)s

        Returns
        -------
        numpy.ndarray of shape (n_samples, 2)
            The lower and upper ends, counted from ``t0``.
        """
        rows, index = np.unique(self._encode(X), axis=0, return_inverse=True)
        return self._intervals(self._predictions(rows), confidence_level, method)[index.ravel()]

    @public_call
    @fill_docstring()
    def hypothesis_test(
        self, null: Mapping[str, float], method: str | None = None
    ) -> HypothesisTest:
        """Test that some parameters have given values, with the others profiled out.

        Parameters
        ----------
        null : mapping
            Names in ``params_`` and their values under the null hypothesis.
        %(method)s

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``df`` and ``pvalue``. Where the data set no bound on a parameter,
            the p-value is ``nan``, with a warning.
        """
        if not isinstance(null, Mapping | pd.Series):
            raise ValueError("null must map parameter names to values, such as {'age': 0}.")
        null = dict(null)
        self._select(list(null))
        if not all(options.is_number(value) for value in null.values()):
            raise ValueError(f"The values in null must be finite numbers, not {brief(null)}.")
        test = self._test(null, self._method(method))
        if np.isnan(test.statistic):
            warn_of_no_information(list(null))
        return test

    def _test(self, null: dict[str, float], method: str) -> HypothesisTest:
        return self._test_quantities(self._select(list(null)), list(null.values()), method)

    def _test_quantities(
        self, quantities: Quantities, null: list[float], method: str
    ) -> HypothesisTest:
        inference = self._referred(method)
        values = quantities.to_working(np.array([null], dtype=float))
        statistic = max(float(profile_points(inference, quantities, values)[0]), 0.0)
        # A statistic of 0 is a perfect fit, unless every other value fits as well.
        if statistic < NO_EVIDENCE and not self._answers_as_stored:
            ends = inference.rough_intervals(quantities, _LOW_LEVEL, Workers(1, 0))
            has_value = np.isfinite(quantities.evaluate(self._estimate))
            if (np.isposinf(ends[:, 1]) & (ends[:, 0] <= np.where(has_value, -np.inf, 0))).any():
                statistic = np.nan
        return HypothesisTest(statistic, len(null), method)

    @public_call
    @fill_docstring()
    def confidence_region(
        self,
        params: str | Sequence[str],
        confidence_level: float = 0.95,
        method: str | None = None,
        grid: Any = None,
    ) -> ConfidenceRegion:
        """Compute the joint region of some parameters, with the others profiled out.

        Parameters
        ----------
        params : str or sequence of str
            Names in ``params_``.
        confidence_level : float, default=0.95
            The coverage of the region.
        %(method)s
        grid : int, sequence of arrays or mapping of arrays, optional
            The number of points for each parameter, or their values. By default 101 points for
            one parameter, 31 each for two, 13 for three and 7 for more.

        Returns
        -------
        ConfidenceRegion
            With ``contains``, ``to_frame`` and ``plot``.
        """
        names = [params] if isinstance(params, str) else list(params)
        quantities = self._select(names)
        level = options.check_probability(confidence_level, "confidence_level")
        method = self._method(method)
        statistic, estimate = self._referred(method), self.params_[names]
        labels = [self._axis_label(name) for name in names]
        return ConfidenceRegion(
            statistic, quantities, estimate, level, method, grid, self._workers, labels
        )

    @public_call
    @fill_docstring()
    def summary(self, confidence_level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Tabulate the estimates with their intervals.

        Parameters
        ----------
        %(confidence_level)s
        %(method)s

        Returns
        -------
        pandas.DataFrame
            Indexed like ``params_``, with ``estimate``, ``lower`` and ``upper``. Regressions add
            ``pvalue``, for no effect, and the effect as a ratio with ``ratio_lower`` and
            ``ratio_upper``. It holds the full numbers, and prints them rounded, under the
            question, the numbers of survivors and events, the level and the method.
        """
        ends = self._parameter_intervals(confidence_level, method)
        method, no_effect, names = self._method(method), self._no_effect(), list(self.params_.index)
        is_effect = np.array([name in no_effect for name in names])
        pvalues = {
            row: self._test({names[row]: no_effect[names[row]]}, method).pvalue
            for row in np.flatnonzero(is_effect & ~self._aliased)
        }
        values = np.column_stack([self.params_.to_numpy(), ends])
        table = self._tabulate(self.params_.index, values, is_effect, pvalues)
        marked = [(name, float(self.params_[name])) for name in self._marked_parameters()]
        lines = [*self._heading(), interval_line(confidence_level, method)]
        return annotated(table, lines, self._summary_notes(), marked)

    def _tabulate(
        self, index: pd.Index, values: Array, is_effect: Array, pvalues: dict[Any, float]
    ) -> Summary:
        """Add to estimates and their two ends the p-values, by row, and the effects as ratios."""
        if unknown := [index[row] for row, pvalue in pvalues.items() if np.isnan(pvalue)]:
            warn_of_no_information(unknown)
        names, columns = ["estimate", "lower", "upper"], [values]
        if self._no_effect():
            names.append("pvalue")
            columns.append(np.array([pvalues.get(row, np.nan) for row in range(len(index))]))
        if ratio := self._ratio_name():
            names += [ratio, "ratio_lower", "ratio_upper"]
            with np.errstate(over="ignore"):
                columns.append(np.where(is_effect[:, None], np.exp(values), np.nan))
        return Summary(np.column_stack(columns), index, names)

    def _heading(self) -> list[str]:
        """Return the lines to print over a table of results."""
        return heading(self, self._estimand, self._tally(), self._n_clusters)

    def _summary_notes(self) -> list[str]:
        """Return the lines to print under the summary."""
        return []

    def _marked_parameters(self) -> list[str]:
        """Return the parameters whose rows the summary prints with a *, for a note to explain."""
        return []

    def _tally(self) -> Tally | None:
        """Count the rows behind the fit. ``n_survivors_`` shows whether late entrants are in."""
        if self._tallies is None:
            return None
        on_time, everyone = self._tallies
        only_those = getattr(self, "n_survivors_", None) == on_time.survivors
        return on_time if only_those or not self._uses_late_entrants else everyone

    def _no_effect(self) -> dict[str, float]:
        """Return the parameters that the summary tests, each with its value under no effect."""
        return dict.fromkeys(self._feature_names, 0.0)

    def _ratio_name(self) -> str | None:
        """Name the summary's column of exponentiated effects, if it has one."""
        return None

    def _axis_label(self, name: str) -> tuple[str, bool]:
        """Put a parameter into words, and tell whether it is a time."""
        if (ratio := self._ratio_name()) and name in self._no_effect():
            return f"Log {ratio.replace('_', ' ')}: {name}", False
        return ("Residual life", True) if name == "residual_life" else (name, False)

    # ---- for subclasses

    @cached_property
    def _statistics(self) -> dict[str, Statistic]:
        """The methods that have been built so far."""
        return {}

    @cached_property
    def _shares(self) -> Shares | None:
        """The clusters' shares in the variance, where they set its degrees of freedom."""
        if self._is_simple_sample or not (self._takes_df_from_influence and len(self._estimate)):
            return None
        with one_blas_thread():
            influence = self._influence(Linear.of(np.eye(len(self._estimate))))
            return None if influence is None else Shares(influence)

    @property
    def _resampler(self) -> Resampler:
        return Resampler(self._n_resamples, self._seed, self._workers)

    def _set_parameters(
        self,
        estimate: Array,
        parameters: Quantities,
        names: Sequence[str],
        aliased: Array | None = None,
    ) -> None:
        """Record the working estimate, and how the user's parameters follow from it."""
        index = pd.Index(names)
        if index.has_duplicates:
            raise ValueError(
                f"The name {listing(index[index.duplicated()])} is taken by another column or by "
                "one of the model's own parameters. Rename or drop that column of X."
            )
        self._estimate, self._parameters = estimate, parameters
        self._aliased = np.zeros(len(index), dtype=bool) if aliased is None else aliased
        values = parameters.to_user(parameters.evaluate(estimate))
        self.params_ = pd.Series(values, index=index, name="estimate")

    def _method(self, method: str | None) -> str:
        method = self._methods[0] if method is None else method
        return options.check_choice(method, "method", self._methods)

    def _inference(self, method: str | None) -> Statistic:
        check_is_fitted(self)
        method = self._method(method)
        self._check_clusters()
        return self._built_statistic(method)

    def _check_clusters(self) -> None:
        if self._n_clusters == 1:
            raise NotIdentifiedError(
                "All the rows of this fit are in one cluster, which leaves nothing to estimate a "
                "variance from. cluster names the independent units, such as the subjects."
            )

    def _built_statistic(self, method: str) -> Statistic:
        if method not in self._statistics:
            with one_blas_thread():
                self._statistics[method] = self._statistic(method)
        return self._statistics[method]

    def _referred(self, method: str | None) -> Statistic:
        """Return the statistic behind what the user sees: with few clusters, it is Student's."""
        return self._reference.applied_to(self._inference(method), self._shares)

    def _intervals(self, quantities: Quantities, level: float, method: str | None) -> Array:
        level = options.check_probability(level, "confidence_level")
        ends = self._referred(method).intervals(quantities, level, self._workers)
        return quantities.to_user(ends.T).T

    def _find(self, names: list[str]) -> Array:
        """Return the positions of some parameters."""
        check_is_fitted(self)
        position = {name: row for row, name in enumerate(self.params_.index.tolist())}
        index = [position.get(name, -1) if isinstance(name, str) else -1 for name in names]
        if not names or -1 in index or len(set(index)) < len(index):
            raise ValueError(
                f"Name one or more of the parameters {listing(self.params_.index, 30)}, each once; "
                f"got {brief(names)}."
            )
        return np.array(index)

    def _select(self, names: list[str]) -> Quantities:
        index = self._find(names)
        if self._aliased[index].any():
            raise ValueError(
                f"{listing(np.array(names)[self._aliased[index]])} is aliased (constant or "
                "collinear), so nothing can be inferred about it. Leave it out."
            )
        return self._parameters.take(index)


def warn_of_no_information(names: list[str]) -> None:
    """Say why some p-values are nan."""
    warn(
        f"The p-value for {listing(names)} is nan: the data set no bound on "
        f"{'it' if len(names) == 1 else 'one or more of these'}, so the test has no information."
    )
