"""Mean residual life from the Kaplan-Meier curve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._inference.bootstrap import Bootstrap
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic, Wald
from qrlearn._inference.variance import Influence, influence_covariance
from qrlearn._survival.curve import TOUCH
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._utils import Array
from qrlearn._warnings import warn
from qrlearn.nonparametric._interval_mean import IntervalMean
from qrlearn.nonparametric._late_entry import check_late_entry
from qrlearn.nonparametric._restricted_mean import RestrictedMean
from qrlearn.nonparametric._turnbull_curve import Turnbull, TurnbullCurve

_MOST_SLACK = 0.5  # standard errors; a bias of half as much costs under 1% of coverage


@fill_docstring()
class MeanResidualLife(InferenceMixin):
    r"""Mean residual life of one sample, with or without late entry.

    The estimate is the area under the Kaplan-Meier curve of those who outlast ``t0``:

    .. math:: \hat\mu = \int_0^L \hat S(t_0 + u) / \hat S(t_0) \, du.

    Unlike a quantile, the mean depends on the whole tail. If follow-up ends before everyone has
    failed, only the mean of the residual life cut at some :math:`L` can be estimated. Set
    ``horizon`` then, and give groups that are compared the same one. Censoring and entry must be
    independent of the lifetime. ``X`` is ignored and may be None.

    For doubly or interval censored times (`make_interval_target`) the curve is Turnbull's, which
    steps at the upper end of each innermost interval. A warning says if that lengthens the mean by
    much, as it does where all rows share a few inspections.

    Parameters
    ----------
    %(t0)s
    horizon : float, optional
        :math:`L`, counted from ``t0``. By default the last observed time, with a warning if it
        is censored.
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The one entry ``residual_life``; ``inf``, with a warning, if no event follows ``t0``.
    horizon_ : float
        Where the residual life was cut, counted from ``t0``; ``inf`` if the curve reaches zero
        and the mean is not restricted.

    See Also
    --------
    KaplanMeierQRL : Quantiles, which need no horizon.
    compare_groups, compare_times : Differences in the mean.

    Notes
    -----
    The inference methods are ``"likelihood"`` (the default: the empirical likelihood ratio),
    ``"wald"`` (Greenwood's variance, on the log scale) and ``"bootstrap"``. ``score`` judges the
    mean as a prediction of the median, so that it can be set beside other models.

    References
    ----------
    Jeong, J.-H. (2014). Statistical Inference on Residual Life, section 5.2. Springer.

    Zhou, M. Empirical likelihood test for mean residual life time and median residual life time.

    Examples
    --------
    >>> from qrlearn import MeanResidualLife, make_target
    >>> y = make_target([1, 3, 4, 6, 7, 9, 12], [1, 1, 0, 1, 1, 0, 1])
    >>> MeanResidualLife(t0=2).fit(None, y).predict(None).round(2)
    array([6.21])
    """

    _methods = ("likelihood", "wald", "bootstrap")
    _covariates = "ignored"
    _for_several_causes = "AalenJohansenQRL"
    _takes_intervals = True

    def __init__(
        self,
        *,
        t0: float = 0.0,
        horizon: float | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.horizon = horizon
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        t0, horizon = self._estimand.t0, np.inf
        if self.horizon is not None:
            horizon = options.check_number(self.horizon, "horizon", positive=True)
        self._sample, self._survivors, self._horizon = sample, sample.survivors(t0), horizon
        self._mean: RestrictedMean | IntervalMean | None = None
        self.horizon_, estimate = horizon, np.inf
        followed = self._survivors.time.max(initial=0.0) >= horizon
        if followed or self._survivors.event.any():
            if sample.lower is None:
                self._mean = RestrictedMean(IncidenceCurve(self._survivors), horizon)
            else:  # rows that end before t0 help to place those whose interval holds it
                self._mean = IntervalMean(TurnbullCurve(Turnbull.of(sample), t0), horizon)
                self._survivors = sample
                _check_slack(self._mean)
            mean = self._mean
            self.horizon_, estimate = np.inf if mean.complete else mean.end, np.log(mean.value)
            check_late_entry(mean.curve, t0, mean.end)
            if self.horizon_ < horizon:
                left = 1 - mean.curve.cdf.max(initial=0.0)
                warn(
                    f"Follow-up ends {mean.end:g} after t0={t0:g} with "
                    f"{100 * left:.3g}% still event-free, so this is a "
                    f"restricted mean: that of the residual life cut at {mean.end:g}. Set a "
                    "horizon of at most that to choose the cut, or estimate a quantile."
                )
        else:
            cause = "No event follows" if len(self._survivors) else "Nobody is observed beyond"
            warn(
                f"{cause} t0={t0:g}, so no mean can be estimated and the residual life is inf. "
                "Choose an earlier t0, and check its unit and how events are coded."
            )
        parameters = Linear.of(np.ones((1, 1)), log=True)
        self._set_parameters(np.array([estimate]), parameters, ["residual_life"])

    def _log_likelihoods(self, sample: Sample) -> Array:
        return Turnbull.of(self._sample).log_likelihoods(sample)

    def _predictions(self, X: Array) -> Quantities:
        return Linear.of(np.ones((len(X), 1)), log=True)

    def _statistic(self, method: str) -> Statistic:
        mean = self._mean
        variance = 0.0 if mean is None else mean.variance() / mean.value**2
        plain, sampling = variance, self._survivors.sampling
        if mean is not None and plain and sampling.cluster is not None:
            variance = influence_covariance(mean.influence(), sampling) / mean.value**2
        if mean is None or variance <= TOUCH * plain:
            warn(
                "The residual lives that were observed do not vary, so the uncertainty of their "
                "mean is unknown: the interval is open and no test rejects."
            )
            return Wald(np.zeros(1), np.full((1, 1), np.inf))
        if method == "bootstrap":
            draws = self._resampler.run(partial(_refit, mean), self._survivors, 1)
            return Bootstrap(self._estimate, draws)
        covariance = np.full((1, 1), variance)
        if method == "wald":
            return Wald(self._estimate, covariance)
        if isinstance(mean, IntervalMean):
            return _IntervalMeanLikelihood(mean, covariance, variance / plain)
        return _MeanLikelihood(mean, covariance, variance / plain)

    def _influence(self, quantities: Quantities) -> Influence | None:
        if self._mean is None:
            return None
        influence = np.outer(self._mean.influence(), np.ones(len(quantities)))
        return Influence(self._survivors.rows, self._survivors.sampling, influence)

    def _joint_likelihood(self, times: Array) -> Callable[[float], float] | None:
        """Return the statistic that the mean has one value at all these times, from t0 on."""
        if not isinstance(self._mean, RestrictedMean) or self._survivors.cluster is not None:
            return None
        likelihood, atoms = RestrictedMean(self._mean.curve, np.inf).likelihood()
        remaining = atoms[:, None] - (times - self._estimand.t0)
        alive = remaining > 0
        if not alive.any(axis=0).all():
            return None
        remaining = np.minimum(remaining, self._horizon)
        return lambda mean: likelihood.solve(alive * (remaining - mean)).statistic


class _MeanLikelihood(Statistic):
    """The empirical likelihood ratio of the log of the mean, over the design effect."""

    tolerance = 1e-9
    _design_effect = 1.0

    def __init__(self, mean: RestrictedMean, covariance: Array, design_effect: float) -> None:
        self.estimate, self.covariance = np.log([mean.value]), covariance
        self._likelihood, self._times = mean.likelihood()
        self._design_effect = design_effect

    def profile(self, quantities: Quantities, values: Array) -> float:
        if not np.log(self._times[0]) < values[0] < np.log(self._times[-1]):
            return np.inf
        solved = self._likelihood.solve(self._times[:, None] / np.exp(values[0]) - 1)
        return solved.statistic / self._design_effect


class _IntervalMeanLikelihood(Statistic):
    """The same on Turnbull's curve. The mean is smooth, so the ratio is chi-squared here too."""

    def __init__(self, mean: IntervalMean, covariance: Array, design_effect: float) -> None:
        self.estimate, self.covariance = np.log([mean.value]), covariance
        self._mean, self._design_effect = mean, design_effect

    def profile(self, quantities: Quantities, values: Array) -> float:
        if values[0] >= np.log(self._mean.end):
            return np.inf
        return self._mean.ratio(np.exp(values[0])) / self._design_effect


def _check_slack(mean: IntervalMean) -> None:
    if (slack := mean.slack()) > _MOST_SLACK * np.sqrt(mean.variance()):
        warn(
            "The inspections are too far apart to fix the mean: with each event at the start of "
            f"its innermost interval, not the end, it would be {slack:.3g} less. Intervals and "
            "tests do not allow for that. Use TurnbullQRL, or ParametricQRL and its predict_mean."
        )


def _refit(mean: Any, weight: Array) -> Array:
    return np.log([type(mean)(mean.curve.reweighted(weight), mean.end).value])
