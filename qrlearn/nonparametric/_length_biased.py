"""Quantile residual life from a prevalent cohort."""

from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import SurvivalFunctionMixin
from qrlearn._inference.statistic import critical_value
from qrlearn._warnings import warn
from qrlearn.nonparametric._base import CurveQRL
from qrlearn.nonparametric._huang_qin import LengthBiasedCurve, require_entry
from qrlearn.nonparametric._late_entry import check_late_entry

_ALARM = 0.001  # every fit runs the test, so false alarms must be rare


@fill_docstring()
class LengthBiasedQRL(SurvivalFunctionMixin, CurveQRL):
    r"""Quantile residual life of a population, from the cases alive at recruitment.

    Such a cohort over-represents long lives. If onsets occurred at a constant rate, the time
    from onset to entry and the time from entry to the event share one distribution :math:`S_A`.
    Huang and Qin's curve estimates it from both, and uses the hazard

    .. math:: \frac{\#\{\text{events at } u\}}{\#\{\text{time} \ge u\} - n \hat S_A(u)}.

    This gives shorter intervals than ``KaplanMeierQRL`` with ``entry``, but **it is biased unless
    onset is stationary**: look at ``check_stationarity`` first. ``time``, ``entry`` and ``t0`` all
    count from onset. The length of follow-up must be independent of entry and of the lifetime.
    ``X`` is ignored and may be None.

    Parameters
    ----------
    t0 : float, default=0.0
        The time already survived since onset, in the unit of ``y``.
    %(quantile)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The one entry ``residual_life``; ``inf``, with a warning, if the curve ends above
        ``1 - quantile``.

    See Also
    --------
    KaplanMeierQRL : Late entry with any pattern of onset.
    qrlearn.diagnostics.check_stationarity : A test and a plot of the assumption.
    compare_groups : The ratio or difference between groups.

    Notes
    -----
    The inference methods are ``"score"`` (the default: the influence function's variance, moved
    to the null), ``"bootstrap"`` and ``"plain"`` (that variance as estimated, as in Lopa). The fit
    warns if the stationarity test has a p-value below 0.001.

    References
    ----------
    Lopa, S. H. (2014). Inference on Quantile Residual Life for Length-Biased Survival Data,
    chapters 2 and 3. Dissertation, University of Pittsburgh.

    Examples
    --------
    >>> from qrlearn import LengthBiasedQRL
    >>> from qrlearn.datasets import make_prevalent_cohort
    >>> cohort = make_prevalent_cohort(5000, t0=0.5, random_state=0)
    >>> model = LengthBiasedQRL(t0=0.5).fit(None, cohort.target)
    >>> print(f"{model.predict(None)[0]:.1f} {cohort.true_quantile:.1f}")
    1.2 1.2
    """

    _fitted_curve: LengthBiasedCurve

    def _curve(self, sample: Sample, t0: float) -> LengthBiasedCurve:
        return LengthBiasedCurve(sample, t0)

    def _fit(self, sample: Sample) -> None:
        sample = sample.joined()
        require_entry(sample, type(self).__name__)
        super()._fit(sample)
        watched = self._fitted_curve.product_limit()
        check_late_entry(watched, self._estimand.t0, self._estimate[0])
        root = self._fitted_curve.stationarity_root()
        if root**2 > critical_value(1 - _ALARM):
            warn(
                f"Onset does not look stationary (p < {_ALARM:g}): entry times are "
                f"{'shorter' if root > 0 else 'longer'} than the times from entry to the event, so "
                "this estimate is biased. See qrlearn.diagnostics.check_stationarity; "
                "KaplanMeierQRL takes the same y and does not assume stationarity."
            )
