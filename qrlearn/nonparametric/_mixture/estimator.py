"""Residual life within and beyond follow-up, from a Dirichlet-process mixture of Weibulls."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from qrlearn._axes import COLORS, get_axes, legend_above, set_labels, with_unit
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import SurvivalFunctionMixin, WholeCurveInferenceMixin
from qrlearn._inference.bootstrap import Bootstrap, percentile_intervals
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._utils import Array
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.nonparametric._mixture.posterior import Posterior
from qrlearn.nonparametric._mixture.sampler import run_chain, split_rhat
from qrlearn.nonparametric._mixture.weibulls import Remaining

_WORST_RHAT = 1.05  # above this, an interval's ends move visibly with the seed
_LEAST_DRAWS = 4  # each half of a chain needs a variance
_PLOT_POINTS = 200
_PLOT_REACH = 1.5  # times the follow-up, or the estimate if that is longer


@fill_docstring()
class DirichletMixtureQRL(SurvivalFunctionMixin, WholeCurveInferenceMixin):
    """Quantile residual life of one sample, also where follow-up does not reach the quantile.

    Lifetimes follow a mixture of Weibull distributions, under a Dirichlet-process prior. Within
    follow-up the curve tracks Kaplan-Meier's, whatever its shape. Beyond it the data are silent:
    the prior carries the curve on, the intervals widen, and each result comes with a warning.

    The estimate is the quantile of the posterior mean of the survivors' curve. Intervals are
    equal-tailed credible intervals. One fit serves every ``t0`` and quantile. Censoring and entry
    must be independent of the lifetime, and rows of each other. ``X`` is ignored and may be None.

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    n_draws : int, default=500
        The draws kept from each chain, after a warm-up half as long.
    n_chains : int, default=4
        The number of independent chains.
    n_jobs : int, optional
        The number of joblib workers for the chains. It never changes a result.
    random_state : int, RandomState or Generator, optional
        Seeds the chains.
    %(verbose)s

    Attributes
    ----------
    params_ : pandas.Series
        The one entry ``residual_life``.
    draws_ : numpy.ndarray of shape (n_chains, n_draws)
        Its posterior draws.
    rhat_ : float
        Their split R-hat. Above 1.05 the chains disagree, and the fit warns.

    See Also
    --------
    KaplanMeierQRL : No prior, and no answer beyond follow-up.
    ParametricQRL : Extrapolation by one distribution, with covariates.
    compare_groups : The ratio or difference between groups, with its credible interval.

    Notes
    -----
    The one inference method is ``"posterior"``. Its p-value is twice the smaller posterior
    probability on either side of the null value.

    References
    ----------
    Jeong, J.-H. (2014). Statistical Inference on Residual Life, section 5.3. Springer.

    Examples
    --------
    >>> from qrlearn import DirichletMixtureQRL
    >>> from qrlearn.datasets import load_lung
    >>> _, y = load_lung(return_X_y=True)
    >>> model = DirichletMixtureQRL(t0=0.5, n_draws=200, n_chains=2, random_state=0).fit(None, y)
    >>> model.predict(None, quantile=0.25).round(1)
    array([0.3])
    """

    _methods = ("posterior",)
    _covariates = "ignored"
    _for_several_causes = "AalenJohansenQRL"

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        n_draws: int = 500,
        n_chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        n_draws = options.check_count(self.n_draws, "n_draws", _LEAST_DRAWS)
        self._n_chains = options.check_count(self.n_chains, "n_chains")
        sample.refuse_clusters(type(self).__name__, "Use KaplanMeierQRL or ParametricQRL.")
        if not sample.event.any():
            raise NotIdentifiedError(
                "The data have no event, so the curve would be the prior's alone. Check how events "
                "are coded."
            )
        # The data say nothing of the time before the first entry, so the clock starts there.
        self._sample, self._first_entry = sample, float(sample.entry.min())
        if self._neighbour is not None and self._neighbour._seed == self._seed:
            self._mixtures: Any = self._neighbour._mixtures
        else:
            posterior = Posterior(sample.survivors(self._first_entry))
            chain = partial(run_chain, posterior, n_draws, self._seed)
            chains = self._workers.map(chain, range(self._n_chains), "Chains")
            self._mixtures = posterior.mixtures(np.concatenate(chains))

        t0, quantile = self._estimand.t0, self._estimand.quantile
        self.draws_ = self._draws(t0, quantile)
        self.rhat_ = split_rhat(self.draws_)
        _check_mixing(self.rhat_)
        estimate = self._quantiles(np.empty((1, 0)), np.array([t0]), quantile)
        self._set_parameters(estimate, Linear.of(np.ones((1, 1))), ["residual_life"])
        self._check_follow_up(np.array([t0]), estimate)

    def _remaining(self, age: float) -> tuple[Remaining, float]:
        """Return the draws' curves at an age, and the wait until their clock starts."""
        since = age - self._first_entry
        return self._mixtures.beyond(max(since, 0.0)), max(-since, 0.0)

    def _draws(self, age: float, quantile: float) -> Array:
        remaining, wait = self._remaining(age)
        return wait + remaining.quantiles(quantile).reshape(self._n_chains, -1)

    def _quantiles(self, X: Array, ages: Array, quantile: float) -> Array:
        distinct, index = np.unique(ages, return_inverse=True)
        curves = map(self._remaining, distinct)
        return np.array([wait + one.predictive_quantile(quantile) for one, wait in curves])[index]

    def _vet_quantiles(self, X: Array, ages: Array, quantile: float, remaining: Array) -> Array:
        self._check_follow_up(ages, remaining)
        return remaining

    def _cumulative_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        self._check_follow_up(ages, times.max(initial=0.0))
        distinct, index = np.unique(ages, return_inverse=True)
        survival = [self._survival(age, times, np.mean) for age in distinct]
        with np.errstate(divide="ignore"):
            return -np.log(np.minimum(survival, 1.0).reshape(-1, len(times)))[index]

    def _survival(self, age: float, times: Array, summarize: Any) -> Array:
        """Summarize the draws' chances of lasting each of some further times."""
        remaining, wait = self._remaining(age)
        with np.errstate(divide="ignore"):
            log_times = np.log(np.maximum(times - wait, 0.0))
        return np.array([summarize(remaining.survival(log_time)) for log_time in log_times])

    def _predictions(self, X: Array) -> Quantities:
        return Linear.of(np.ones((len(X), 1)))

    def _statistic(self, method: str) -> Statistic:
        return Bootstrap(self._estimate, self.draws_.reshape(-1, 1))

    def _intervals(self, quantities: Quantities, level: float, method: str | None) -> Array:
        ends = super()._intervals(quantities, self._read_level(level), method)
        self._check_follow_up(np.array([self._estimand.t0]), ends[:, 1])
        return ends

    def _quantile_intervals(
        self, X: Array, ages: Array, quantile: float, level: float, method: str | None
    ) -> Array:
        self._method(method)
        level = self._read_level(level)
        distinct, index = np.unique(ages, return_inverse=True)
        ends, worst = np.empty((len(distinct), 2)), 1.0
        for row, age in zip(ends, distinct, strict=True):
            is_fitted = (age, quantile) == (self._estimand.t0, self._estimand.quantile)
            draws = self.draws_ if is_fitted else self._draws(age, quantile)
            row[:] = percentile_intervals(draws.reshape(-1, 1), level)[0]
            worst = worst if is_fitted else max(worst, split_rhat(draws))
        _check_mixing(worst)
        self._check_follow_up(distinct, ends[:, 1])
        return ends[index]

    def _read_level(self, level: Any) -> float:
        level = options.check_probability(level, "confidence_level")
        if self.draws_.size < (needed := np.ceil(2 / (1 - level) - 1e-9)):
            raise ValueError(
                f"{self.draws_.size} draws are too few for a level of {level:g}. Raise n_draws "
                f"until the chains hold at least {needed:.0f}, and fit again."
            )
        return level

    def _check_follow_up(self, ages: Array, lengths: Array) -> None:
        if (ages < self._first_entry).any():
            warn(
                f"t0 comes before the first entry, at {self._first_entry:g}. The data say nothing "
                "of the hazard until then, and it is taken as 0: use a later t0.",
                ExtrapolationWarning,
            )
        if (ages + lengths > (end := self._sample.time.max()) * (1 + 1e-9)).any():
            warn(
                f"From t0={ages.max():g}, some results lie beyond the end of follow-up, at "
                f"{end:g}. There the prior is speaking, and the data cannot check it.",
                ExtrapolationWarning,
            )

    def _summary_notes(self) -> list[str]:
        notes = [
            f"Credible interval from {self.draws_.size} posterior draws; split R-hat "
            f"{self.rhat_:.3f}."
        ]
        share = np.mean(self._estimand.t0 + self.draws_ > self._sample.time.max())
        if round(100 * share):
            notes.append(f"{share:.0%} of the draws lie beyond follow-up, where the prior speaks.")
        return notes

    @public_call
    def plot(
        self,
        *,
        until: float | None = None,
        confidence_level: float = 0.95,
        unit: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the survivors' curve and its pointwise credible band, beside Kaplan-Meier's.

        Parameters
        ----------
        until : float, optional
            The last time to draw, counted from ``t0``; by default half as far again as follow-up
            or the estimate.
        confidence_level : float, default=0.95
            The posterior probability within the band.
        unit : str, optional
            The unit of time, for the axis label.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_is_fitted(self)
        level, t0 = self._read_level(confidence_level), self._estimand.t0
        observed = IncidenceCurve(self._sample.survivors(t0))
        if until is None:
            until = _PLOT_REACH * max(observed.end, self._estimate[0])
        times = np.linspace(0, options.check_number(until, "until", positive=True), _PLOT_POINTS)
        mean, lower, upper = self._survival(t0, times, partial(_mean_and_ends, level)).T

        ax = get_axes(ax)
        ax.plot(times, mean, color=COLORS[0], label="Mixture")
        band = f"{100 * level:g}% credible band"
        ax.fill_between(times, lower, upper, color=COLORS[0], alpha=0.2, linewidth=0, label=band)
        corners = np.r_[0.0, observed.times, observed.end]
        steps = observed.survival_at(corners)
        ax.step(corners, steps, where="post", color=COLORS[1], linewidth=1, label="Kaplan-Meier")
        if observed.end < until:
            ax.axvspan(observed.end, until, color="0.93", zorder=0, label="Beyond follow-up")
        ax.axhline(1 - self._estimand.quantile, color="0.4", linewidth=0.8, linestyle=":")
        ax.set(xlim=(0, until), ylim=(0, 1.02))
        set_labels(ax, with_unit(f"Time since t0 = {t0:g}", unit), "Share still event-free")
        legend_above(ax)
        return ax


def _mean_and_ends(level: float, draws: Array) -> Array:
    return np.r_[draws.mean(), percentile_intervals(draws[:, None], level)[0]]


def _check_mixing(rhat: float) -> None:
    if rhat > _WORST_RHAT:
        warn(
            f"The chains disagree (split R-hat {rhat:.2f}, over {_WORST_RHAT:g}), so the result "
            "depends on random_state. Raise n_draws."
        )
