"""Quantile residual life from the Kaplan-Meier curve."""

from functools import partial

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import SurvivalFunctionMixin
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.step_test import StepTest, design_effects, score_roots, standardized
from qrlearn._inference.variance import influence_covariance
from qrlearn._survival.curve import through_knots
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._utils import Array
from qrlearn.nonparametric._base import CurveQRL
from qrlearn.nonparametric._hazard_likelihood import likelihood_ratios
from qrlearn.nonparametric._late_entry import check_late_entry

_LIKELIHOOD_BUDGET = 500**2  # steps times event times: up to 500 event times, all steps are solved
_LEAST_KNOTS = 24  # on a long curve the ratio to the score test is smooth, so few suffice


@fill_docstring()
class KaplanMeierQRL(SurvivalFunctionMixin, CurveQRL):
    r"""Quantile residual life of one sample, with or without late entry.

    The estimate is the first time at which the Kaplan-Meier curve of those who outlast ``t0``
    falls to ``1 - quantile``:

    .. math:: \hat\theta = \min\{\theta : \hat S(t_0 + \theta) \le (1 - \tau) \hat S(t_0)\}.

    Censoring and entry must be independent of the lifetime. If the frail drop out early, the
    estimate is too long. ``X`` is ignored and may be None, which makes this the null model of a
    comparison.

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The one entry ``residual_life``; ``inf``, with a warning, if the curve ends above
        ``1 - quantile``.

    See Also
    --------
    AalenJohansenQRL : One cause among competing ones.
    compare_groups : The ratio or difference between groups.

    Notes
    -----
    The inference methods are ``"likelihood"`` (the default: the empirical likelihood ratio),
    ``"score"`` (Greenwood's variance, moved to the null), ``"martingale"`` (Jeong's equation
    3.21), ``"bootstrap"`` and ``"plain"`` (Greenwood's variance as estimated).
    With clusters or sampling weights the robust variance takes the place of Greenwood's, and the
    likelihood ratio is divided by the ratio of the two.

    With late entry an early risk set can be so small that one event takes the curve to zero.
    The fit warns of this; a later ``t0`` avoids it.

    References
    ----------
    Jeong, J.-H. (2014). Statistical Inference on Residual Life, sections 3.5 and 5.2. Springer.

    Examples
    --------
    >>> from qrlearn import KaplanMeierQRL, make_target
    >>> y = make_target([1, 3, 4, 6, 7, 9, 12], [1, 1, 0, 1, 1, 0, 1])
    >>> KaplanMeierQRL(t0=2).fit(None, y).predict(None)
    array([5.])
    """

    _methods = ("likelihood", "score", "martingale", "bootstrap", "plain")
    _fitted_curve: IncidenceCurve

    def _curve(self, sample: Sample, t0: float) -> IncidenceCurve:
        return IncidenceCurve(sample.survivors(t0))

    def _fit(self, sample: Sample) -> None:
        super()._fit(sample)
        check_late_entry(self._fitted_curve, self._estimand.t0, self._estimate[0])

    def _statistic(self, method: str) -> Statistic:
        curve, quantile = self._fitted_curve, self._estimand.quantile
        if method == "likelihood" and len(curve.times):
            return likelihood_test(curve, quantile)
        if method == "martingale" and len(curve.times):
            variance = self._martingale_variance()
            return StepTest(curve, quantile, standardized(curve, quantile, variance))
        return super()._statistic(method)

    def _martingale_variance(self) -> float:
        """Return the variance in Jeong (2014), (3.21), divided by the squared survival at t0."""
        curve, t0, quantile = self._fitted_curve, self._estimand.t0, self._estimand.quantile
        whole = IncidenceCurve(self._sample)
        step = min(curve.crossing(quantile), len(curve.times) - 1)
        integrand = (1 - quantile) * (whole.times <= t0)
        integrand -= curve.survival[step] * (whole.times - t0 <= curve.times[step])
        terms = whole.table.martingale(integrand / whole.at_risk, whole.failures / whole.at_risk)
        return float(influence_covariance(terms, self._sample.sampling))


def likelihood_test(curve: IncidenceCurve, quantile: float) -> StepTest:
    """Solve every step of a short curve. On a long one the score test guides the interpolation."""
    guide, steps = score_roots(curve, quantile)[1:], np.arange(len(curve.times))
    spread = np.sqrt(design_effects(curve, curve.crossing(quantile)))

    def ratio(knots: Array) -> Array:
        exact = _likelihood_roots(curve, quantile, knots) / spread[knots + 1]
        return np.divide(exact, guide[knots], out=np.ones(len(knots)), where=guide[knots] != 0)

    n_knots = max(_LIKELIHOOD_BUDGET // len(steps), _LEAST_KNOTS)
    roots = guide * through_knots(ratio, steps, curve.crossing(quantile), n_knots)
    # Before the first event the null puts its mass where nobody failed: a binomial count of 0.
    first = -np.sqrt(-2 * curve.at_risk[0] * np.log1p(-quantile)) / spread[0]
    refine = (
        partial(_likelihood_root, curve, quantile, spread=spread) if len(steps) > n_knots else None
    )
    return StepTest(curve, quantile, np.r_[first, roots], refine)


def _likelihood_roots(curve: IncidenceCurve, quantile: float, steps: Array) -> Array:
    ratios = likelihood_ratios(curve.failures, curve.remaining, quantile, steps)
    return np.where(steps < curve.crossing(quantile), -1.0, 1.0) * np.sqrt(ratios)


def _likelihood_root(
    curve: IncidenceCurve, quantile: float, piece: int, spread: Array | None = None
) -> float:
    root = float(_likelihood_roots(curve, quantile, np.array([piece - 1]))[0])
    return root if spread is None else root / spread[piece]
