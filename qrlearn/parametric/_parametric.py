"""Residual life under a parametric lifetime distribution."""

from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import (
    SurvivalFunctionMixin,
)
from qrlearn._inference.statistic import Statistic
from qrlearn._optimize.newton import Optimum
from qrlearn._utils import Array, counted
from qrlearn._warnings import warn
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.parametric._base import MaximumLikelihoodQRL
from qrlearn.parametric._catalogue import choose_distribution
from qrlearn.parametric._hazard import Hazard
from qrlearn.parametric._likelihood import LogLikelihood
from qrlearn.parametric._outcome import FOREVER, Lifetime

_BARELY = 1.001  # a curve that only just reaches the quantile has been held there by the search


@fill_docstring()
class ParametricQRL(SurvivalFunctionMixin, MaximumLikelihoodQRL):
    """Quantile residual life from a lifetime distribution fitted by maximum likelihood.

    With H the cumulative hazard of a subject, the remaining time is
    ``H⁻¹(H(t0) - log(1 - quantile)) - t0``. One fit answers for every ``t0`` and quantile.

    The distribution and the form of the effect must be right: otherwise estimates are biased and
    intervals too short, most of all beyond follow-up. Censoring and entry may depend on the
    covariates, but must be independent of the lifetime given them.

    ``y`` may be interval censored (`make_interval_target`). On start/stop rows the hazard at each
    time is that of the covariates then in force, and a prediction holds them fixed from ``t0`` on.

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    distribution : str, default="weibull"
        One of these, with its cumulative hazard:

        - "exponential": λt
        - "weibull": λt^κ
        - "gompertz": κ(exp(ρt) - 1)/ρ; a negative ρ leaves a cured fraction
        - "gompertz3": κ(exp(η exp(ρt)) - exp(η))/(ρη)
        - "loglogistic": log(1 + λt^κ)
        - "lognormal": -log Φ((μ - log t)/σ)
        - "pareto": κ log(1 + λt)
        - "exponential_power": exp((λt)^κ) - 1
        - "linear_hazard": λt + κt²/2
        - "gengamma": Prentice's generalised gamma, with σ and q. It holds the lognormal (q = 0),
          the Weibull (q = 1) and the gamma (q = σ).
        - "spline": log H is a natural cubic spline in log t. With ``effect="ph"`` this is Royston
          and Parmar's model.
    effect : {"aft", "ph", "residual"}, default="aft"
        Accelerated time, ``H(t exp(-β'z))``, where a positive coefficient means a longer life;
        or proportional hazards, ``H(t) exp(β'z)``, where it means a shorter one. With "residual",
        hazards are proportional and the quantile residual life at ``t0`` is ``exp(β'z)``, so the
        coefficients mean the same as those of `JungJeongQRL`.
    landmark : bool, default=False
        Fit the remaining time of those who outlive ``t0``, instead of the whole lifetime. The
        model then assumes nothing about earlier times, and cannot predict from them.
    n_knots : int, default=2
        The number of inner knots of "spline". With none it is the Weibull distribution.
    %(formula)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        ``intercept``, the coefficients, and then the shapes, such as ``kappa`` or ``sigma``, as in
        the formulas above. One of those that covariates would change is that of a subject with
        the mean covariates.
    coef_ : numpy.ndarray
        Log time ratios ("aft", "residual") or log hazard ratios ("ph").
    intercept_ : float
        The log time scale ("aft"), log hazard level ("ph") or log residual life ("residual").
    knots_ : numpy.ndarray
        Only for "spline": the times of its knots, with the two outer ones.
    covariance_ : pandas.DataFrame
        The covariance of ``params_``; ``nan`` for an aliased coefficient, and an infinite
        variance for a parameter without a finite estimate.
    log_likelihood_ : float
        The maximum, with densities in the unit of ``y``.
    aic_ : float
        Akaike's criterion. Landmark fits are comparable only at the same ``t0``.

    Notes
    -----
    The inference methods are ``"adjusted"`` (the default: Wald's, and for shapes the likelihood
    ratio with its bias removed), ``"wald"``, ``"likelihood"`` and ``"bootstrap"``.

    References
    ----------
    Jeong (2014), *Statistical Inference on Residual Life*, sections 3.4 and 3.6.

    Jung, Jeong and Bandos (2009), Regression on quantile residual life, section 4.

    Examples
    --------
    >>> from qrlearn import ParametricQRL
    >>> from qrlearn.datasets import load_channing
    >>> X, y = load_channing(return_X_y=True)
    >>> model = ParametricQRL(distribution="gompertz", effect="ph").fit(X, y)
    >>> model.predict(X[X["male"] == 1].head(2), t0=[75, 85]).round(1)
    array([9.9, 5. ])
    """

    _for_several_causes = "ParametricCompetingRisksQRL"
    _takes_intervals = True

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        distribution: str = "weibull",
        effect: str = "aft",
        landmark: bool = False,
        n_knots: int = 2,
        formula: str | None = None,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.distribution = distribution
        self.effect = effect
        self.landmark = landmark
        self.n_knots = n_knots
        self.formula = formula
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        distribution = choose_distribution(self.distribution, self.n_knots)
        effect = options.check_choice(self.effect, "effect", ("aft", "ph", "residual"))
        landmark = options.check_choice(self.landmark, "landmark", (False, True))
        model = Lifetime((Hazard(distribution, effect),))
        origin = self._estimand.t0 if landmark else 0.0
        sample = _from(sample, origin)
        _check_inspections(sample, 1 + len(distribution.shapes))
        self._fit_model(model, sample, [1], origin)

    def _maximize(self, likelihood: LogLikelihood) -> tuple[LogLikelihood, list[Optimum]]:
        optima = likelihood.fit()
        (hazard,) = likelihood.model.hazards
        if hazard.effect == "residual" and np.isfinite(optima[0].value):
            typical = likelihood.layout.inputs(
                optima[0].point, np.zeros((1, likelihood.design.shape[1]))
            )
            ever = likelihood.model.residual_hazard(
                np.full(1, hazard.log_t0), np.full(1, FOREVER), typical
            )
            if not ever[0] > _BARELY * hazard.needed:
                raise NotIdentifiedError(
                    f"The curve levels off before quantile={self._estimand.quantile:g}, so "
                    "effect='residual' has no residual life to model. Choose a smaller quantile, "
                    "or effect='ph'."
                )
        return likelihood, optima

    def _log_likelihoods(self, sample: Sample) -> Array:
        if self._origin:
            warn(
                f"A landmark fit's likelihood covers only the time after t0={self._origin:g}. "
                "Compare it only with landmark fits at the same t0."
            )
        values = np.zeros(len(sample))
        values[sample.time > self._origin] = self._row_likelihoods(_from(sample, self._origin), [1])
        return values

    def _statistic(self, method: str) -> Statistic:
        if method in ("adjusted", "wald"):
            self._warn_of_rival()
        return super()._statistic(method)

    def _ratio_name(self) -> str | None:
        if not self._feature_names:
            return None
        (hazard,) = self._solution.likelihood.model.hazards
        return "hazard_ratio" if hazard.effect == "ph" else "time_ratio"


def _check_inspections(sample: Sample, n_parameters: int) -> None:
    """Refuse a curve that has more parameters than there are times at which it is seen."""
    if sample.lower is None or (sample.event > 0)[sample.lower == sample.time].any():
        return
    n_times = len(np.unique(np.r_[sample.entry, sample.lower, sample.time])) - 1
    if 0 < n_times < n_parameters:
        raise NotIdentifiedError(
            f"The rows were inspected only at {counted(n_times, 'time')}, which cannot fix a curve "
            f"with {n_parameters} parameters. Choose a distribution with fewer: 'exponential' has "
            "one, and 'weibull' two."
        )


def _from(sample: Sample, origin: float) -> Sample:
    """Return the rows that outlive the origin, on a clock that starts there."""
    lower = sample.time if sample.lower is None else sample.lower
    if unclear := np.count_nonzero((lower < origin) & (origin < sample.time)):
        raise ValueError(
            f"landmark=True needs to know who outlives t0={origin:g}, but it lies within the "
            f"interval of {counted(unclear, 'event')}. Use landmark=False or TurnbullQRL, or "
            "a t0 at which everyone was inspected."
        )
    return sample.survivors(origin) if origin else sample
