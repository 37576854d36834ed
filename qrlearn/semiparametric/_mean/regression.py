"""Proportional and additive regression of the mean residual life."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.columns import SCORING
from qrlearn._data.sample import Sample
from qrlearn._data.vectors import check_length, read_numbers
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.coefficients import CoefficientsMixin
from qrlearn._estimators.whole_curve import some_rows
from qrlearn._inference.bootstrap import Bootstrap
from qrlearn._inference.few_clusters import Reference
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic, Wald
from qrlearn._inference.variance import Influence
from qrlearn._survival.effective_size import at_effective_size
from qrlearn._utils import Array, brief, counted, listing
from qrlearn._warnings import setting, warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.semiparametric._mean.equation import Age, MeanEquation
from qrlearn.semiparametric._mean.horizon import choose_horizon
from qrlearn.semiparametric._mean.pseudo_outcomes import cut_at
from qrlearn.semiparametric._mean.r2 import censored_r2

_ROUNDING = 1e-9
_HARDLY = 0.01  # a chance of follow-up that no weight can make up for
_NOTABLE_SHARE = 0.05  # of the survivors: fewer such rows hardly move a coefficient
_AGE_BY_ROW = """
    t0 : float or array-like of shape (n_samples,), optional
        The time already survived, one for all rows or one a row; by default as fitted. Any other
        must be among ``ages``."""


@fill_docstring()
class MeanResidualRegression(CoefficientsMixin):
    """Regression of the mean residual life: proportional or additive, at one age or several.

    Among those who outlast ``t0``, the mean of ``min(T - t0, horizon_)`` is
    ``exp(intercept + z @ coef)`` with the log link, and ``intercept + z @ coef`` with the identity.
    Unless follow-up sees everyone fail, that is a restricted mean, and the coefficients depend on
    the horizon. The summary says so.

    Each row's cut life is replaced by a pseudo-outcome, which has the right mean if a Cox model of
    censoring or one of the outcome is right. Censoring and entry must be independent of the
    lifetime given the covariates. Late entrants count in full.

    The inference methods are "wald" (the default) and "bootstrap". Both allow for the working
    models having been estimated, for clusters, and for a subject's surviving to several ages.

    Parameters
    ----------
    %(t0)s
    link : {"log", "identity"}, default="log"
        With "log", ``exp(coef)`` is a ratio of means. With "identity", ``coef`` is a difference of
        means, in the unit of ``y``.
    horizon : "auto", float or None, default="auto"
        Where each life is cut, counted from ``t0`` or from each of ``ages``. "auto" takes the time
        at which the censoring curve falls to 0.1 or becomes imprecise, or else the last time; it
        cuts nothing if nobody is censored. None cuts only where the last time is censored. Give
        fits that are compared the same number.
    ages : sequence of float, optional
        Estimate common coefficients from the survivors at each of these times, with an intercept
        for each. A ``t0`` that is not among them gets an intercept too, but has no say in the
        coefficients.
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The intercept, or one for each age, and the coefficients.
    coef_, intercept_ : numpy.ndarray, float
        The same, as scikit-learn has them. The intercept is that of ``t0``.
    covariance_ : pandas.DataFrame
        The sandwich covariance of ``params_``.
    horizon_ : float
        Where the lives were cut; ``inf`` if the mean is not restricted.
    censoring_ : "robust"
        How censoring was allowed for.

    See Also
    --------
    MeanResidualLife : One sample.
    DoublyRobustQRL : Quantiles, which do not depend on a horizon.

    References
    ----------
    Jeong, J.-H. (2014). Statistical Inference on Residual Life, section 2.3. Springer.

    Examples
    --------
    >>> from qrlearn import MeanResidualRegression
    >>> model = MeanResidualRegression(t0=1, link="identity")
    >>> model.fit([[0], [0], [0], [1], [1], [1]], [2, 3, 4, 5, 6, 10]).params_.round(1).tolist()
    [2.0, 4.0]
    """

    _methods = ("wald", "bootstrap")
    _for_several_causes = "DoublyRobustQRL(cause=...)"

    def __init__(
        self,
        *,
        t0: float = 0.0,
        link: str = "log",
        horizon: float | str | None = "auto",
        ages: Any = None,
        formula: str | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.link = link
        self.horizon = horizon
        self.ages = ages
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        log_link = options.check_choice(self.link, "link", ("log", "identity")) == "log"
        t0, shared = self._estimand.t0, self._read_ages()
        self._ages = shared if _find(shared, np.array([t0]))[0] >= 0 else np.sort(np.r_[t0, shared])
        sample = at_effective_size(sample)
        survivors = [_survivors(sample, age) for age in self._ages]
        self.horizon_ = choose_horizon(self.horizon, survivors)
        ends = [min(self.horizon_, rows.time.max()) for rows in survivors]
        failed = np.concatenate([rows.rows[rows.event > 0] for rows in survivors])
        sample = sample.replace(event=np.isin(sample.rows, failed) * 1)  # to count them
        survivors = [cut_at(*both) for both in zip(survivors, ends, strict=True)]

        sets_slopes = np.isin(self._ages, shared)
        self._standardizer = self._standardize(_once_each(sample, survivors, sets_slopes))
        used = _once_each(sample, survivors, np.ones(len(ends), bool))
        self._rows, ages = used.rows, []
        used = used.replace(X=self._standardizer.transform(used.X)[:, 1:])
        for age, rows, end, is_shared in zip(self._ages, survivors, ends, sets_slopes, strict=True):
            if not rows.event.any():
                raise _no_event(
                    age, f" within the horizon of {end:g} in {counted(len(rows), 'sample')}"
                )
            place = used.rows.searchsorted(rows.rows)
            X = used.X if len(rows) == len(used) else used.X[place]  # spares a copy
            ages.append(Age(rows.replace(X=X, rows=place), end, is_shared))
        if used.cluster is not None:
            self._n_clusters, self._reference = (
                used.sampling.n_clusters,
                Reference.of(used.sampling),
            )
        self._equation = MeanEquation(used, ages, log_link)
        self._record(self._equation.estimate)

    def _read_ages(self) -> Array:
        if self.ages is None:
            return np.array([self._estimand.t0])
        ages = np.sort(read_numbers(np.atleast_1d(self.ages), "ages"))
        if not len(ages) or (np.diff(ages) == 0).any():
            raise ValueError(f"ages must list one or more different times, not {brief(self.ages)}.")
        return ages

    def _record(self, estimate: Array) -> None:
        n_ages, parameters = len(self._ages), Linear.of(self._to_original())
        names = ["intercept"] if self.ages is None else [f"intercept[{a:.10g}]" for a in self._ages]
        aliased = np.r_[np.zeros(n_ages, bool), self._standardizer.aliased]
        self._set_parameters(estimate, parameters, [*names, *self._feature_names], aliased)
        self.intercept_ = float(self.params_.iloc[self._age_numbers(None, 1)[0]])
        self.coef_, self.censoring_ = self.params_.to_numpy()[n_ages:].copy(), "robust"

    def _to_original(self) -> Array:
        """Return the matrix that turns the working parameters into the user's."""
        n_ages, one_age = len(self._ages), self._standardizer.to_original
        slopes = np.vstack([np.tile(one_age[0, 1:], (n_ages, 1)), one_age[1:, 1:]])
        return np.hstack([np.eye(len(slopes), n_ages), slopes])

    def _age_numbers(self, t0: Any, n_rows: int) -> Array:
        asked = read_numbers(np.atleast_1d(self._estimand.t0 if t0 is None else t0), "t0")
        if np.ndim(t0):
            check_length("t0", len(asked), n_rows, "X")
        if ((numbers := _find(self._ages, asked)) < 0).any():
            raise ValueError(
                f"This model has an intercept only for t0 of {listing(self._ages, 12)}, not "
                f"{asked[numbers < 0][0]:g}. Fit it again with that time among ages."
            )
        return np.broadcast_to(numbers, n_rows)

    def _predictions(self, X: Array, t0: Any = None) -> Quantities:
        intercepts = np.eye(len(self._ages))[self._age_numbers(t0, len(X))]
        design = np.hstack([intercepts, self._standardizer.transform(X)[:, 1:]])
        return Linear.of(design, log=self._equation.log_link)

    def _predict(self, X: Array) -> Array:
        return np.maximum(super()._predict(X), 0.0)

    @public_call
    @fill_docstring(age=_AGE_BY_ROW)
    def predict(self, X: Any, t0: Any = None) -> Array:
        """Predict the mean remaining time beyond ``t0``, with each life cut at ``horizon_``.

        Parameters
        ----------
        %(X)s
        %(age)s

        Returns
        -------
        numpy.ndarray of shape (n_samples,)
            In the unit of ``y``, counted from ``t0``. Neither link keeps a mean below the horizon,
            nor the identity above 0. Such a result comes with a warning, and is 0 if negative.
        """
        quantities = self._predictions(self._encode(X), t0)
        mean = quantities.to_user(quantities.evaluate(self._estimate))
        if (outside := (mean < 0) | (mean > self.horizon_ * (1 + _ROUNDING))).any():
            warn(
                f"For {some_rows(outside)} the model's mean is not between 0 and the horizon of "
                f"{self.horizon_:.4g}, as a true one is. The link fits poorly at their covariates.",
                ExtrapolationWarning,
            )
        return np.maximum(mean, 0.0)

    @public_call
    @fill_docstring(age=_AGE_BY_ROW)
    def predict_confidence_interval(
        self, X: Any, confidence_level: float = 0.95, method: str | None = None, *, t0: Any = None
    ) -> Array:
        """Compute an interval for each row's mean. It is not a range for its lifetime.

        Parameters
        ----------
        %(X)s
        %(confidence_level)s
        %(method)s
        %(age)s

        Returns
        -------
        numpy.ndarray of shape (n_samples, 2)
            The lower and upper ends, counted from ``t0``.
        """
        quantities = self._predictions(self._encode(X), t0)
        return np.maximum(self._intervals(quantities, confidence_level, method), 0.0)

    @public_call
    @fill_docstring()
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the censoring-aware R² of the residual life at ``t0``, cut at ``horizon_``.

        Without censoring it is the usual R². Scores are comparable between models with the same
        ``t0`` and ``horizon_``.

        Parameters
        ----------
        %(X)s
        %(y)s
        %(sample_weight)s

        Returns
        -------
        float
            1 is perfect and 0 is the best constant. Rows with too few events give a stand-in
            between -1 and 0, with a warning.
        """
        with setting(SCORING, True):
            sample = self._read(self._encode(X, any_rows=True), y, sample_weight, coded=True)
        survivors = at_effective_size(
            sample.survivors(self._estimand.t0).joined(), covariates=False
        )
        return censored_r2(survivors, self._predict(survivors.X), self.horizon_)

    @cached_property
    def _covariance(self) -> Array:
        return self._equation.covariance()

    @property
    def covariance_(self) -> pd.DataFrame:
        """The sandwich covariance of ``params_``, computed when first asked for."""
        check_is_fitted(self)
        gradient = self._parameters.jacobian(self._estimate)
        matrix = np.full((len(gradient), len(gradient)), np.inf)
        if np.isfinite(self._covariance).all():
            matrix = gradient @ self._covariance @ gradient.T
        matrix[self._aliased] = matrix[:, self._aliased] = np.nan
        return pd.DataFrame(matrix, index=self.params_.index, columns=self.params_.index)

    def _statistic(self, method: str) -> Statistic:
        if method == "wald" or not np.isfinite(self._covariance).all():
            return Wald(self._estimate, self._covariance)
        equation = self._equation
        draws = self._resampler.run(equation.reweighted, equation.sample, len(self._estimate))
        return Bootstrap(self._estimate, draws)

    def _influence(self, quantities: Quantities) -> Influence:
        values = self._equation.influence() @ quantities.jacobian(self._estimate).T
        return Influence(self._rows, self._equation.sample.sampling, values)

    def _ratio_name(self) -> str | None:
        return "mean_ratio" if self._equation.log_link else None

    def _summary_notes(self) -> list[str]:
        notes = ["The mean is not restricted: follow-up sees the last survivor fail."]
        if self.horizon_ < np.inf:
            notes = [f"Restricted mean: each residual life is cut at {self.horizon_:.4g}."]
        if not self._equation.log_link:
            notes.append("Coefficients are differences in that mean, in the unit of y.")
        if len(self._ages) > 1:
            shared = self._ages[[age.sets_slopes for age in self._equation.ages]]
            notes.append(f"Coefficients are shared by the survivors at {listing(shared, 12)}.")
        share = max(one.unobserved_share(_HARDLY) for one in self._equation.outcomes)
        if share >= _NOTABLE_SHARE:
            notes.append(
                f"{share:.0%} of the survivors have under a {_HARDLY:.0%} chance of being "
                "followed that long: a Cox model of the outcome completes their lives."
            )
        return notes


def _find(ages: Array, asked: Array) -> Array:
    """Return the number of each asked age, or -1."""
    number = np.minimum(ages.searchsorted(asked * (1 - _ROUNDING)), len(ages) - 1)
    return np.where(np.abs(ages[number] - asked) <= _ROUNDING * asked, number, -1)


def _survivors(sample: Sample, age: float) -> Sample:
    """Return one row for each subject who outlasts an age by more than rounding."""
    rows = sample.take(sample.time > age * (1 + _ROUNDING)).survivors(age)
    rows = rows.replace(entry=np.where(rows.entry > _ROUNDING * age, rows.entry, 0.0)).joined()
    if not rows.event.any():
        raise _no_event(age, f" in {counted(len(rows), 'sample')}")
    if rows.entry.all():
        raise NotIdentifiedError(
            f"Nobody is under observation at t0={age:g}, so the mean from there is unknown. The "
            f"first entry after it is at {age + rows.entry.min():g}: choose a later t0 or ages."
        )
    return rows


def _no_event(age: float, where: str) -> NotIdentifiedError:
    return NotIdentifiedError(
        f"No event follows t0={age:g}{where}, so no mean can be estimated. Choose an earlier t0 or "
        "ages, and check their unit and how events are coded."
    )


def _once_each(sample: Sample, survivors: list[Sample], among: Array) -> Sample:
    """Return the rows that survive to some of the ages."""
    parts = [rows.rows for rows, is_among in zip(survivors, among, strict=True) if is_among]
    return sample.take(np.isin(sample.rows, np.concatenate(parts)))
