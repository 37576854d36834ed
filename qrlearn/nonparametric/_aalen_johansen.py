"""Quantile residual life of one cause, from the Aalen-Johansen curve."""

from typing import Any

from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import CumulativeIncidenceMixin
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn.nonparametric._base import CurveQRL
from qrlearn.nonparametric._late_entry import check_late_entry


@fill_docstring()
class AalenJohansenQRL(CumulativeIncidenceMixin, CurveQRL):
    r"""Quantile residual life of one sample under competing risks, with or without late entry.

    The estimate is the time by which a share ``quantile`` of those free of any event at ``t0``
    have had an event of the given cause:

    .. math::

        \hat\theta = \min\{\theta : \hat F_k(t_0 + \theta) - \hat F_k(t_0) \ge \tau \hat S(t_0)\}.

    The causes may depend on each other, but censoring and entry must be independent of them. A
    cause that claims less than ``quantile`` of the survivors has no such time, so a rare cause
    needs a small ``quantile``. ``X`` is ignored and may be None.

    Parameters
    ----------
    %(t0)s
    quantile : float, default=0.5
        The cumulative incidence to reach among the survivors.
    %(cause)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The one entry ``residual_life``. If the cause is too rare it is ``inf``, and a warning
        gives the largest quantile that can be estimated.

    See Also
    --------
    KaplanMeierQRL : One kind of event.
    compare_groups : The ratio or difference between groups.

    Notes
    -----
    The inference methods are ``"score"`` (the default: the variance of the curve, moved to the
    null), ``"bootstrap"`` and ``"plain"`` (the variance as estimated). The variance comes from
    the influence function, not from Jeong's equation 4.38, which depends on the unit of time.

    References
    ----------
    Jeong, J.-H. (2014). Statistical Inference on Residual Life, section 4.4. Springer.

    Examples
    --------
    >>> from qrlearn import AalenJohansenQRL, make_target
    >>> y = make_target([1, 3, 4, 6, 7, 9, 12], [1, 2, 0, 1, 2, 1, 0])
    >>> AalenJohansenQRL(t0=2, quantile=0.25).fit(None, y).predict(None)
    array([7.])
    """

    _fitted_curve: IncidenceCurve

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        cause: int = 1,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        super().__init__(
            t0=t0,
            quantile=quantile,
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
        )
        self.cause = cause

    def _curve(self, sample: Sample, t0: float) -> IncidenceCurve:
        return IncidenceCurve(sample.survivors(t0), self._estimand.cause or 1)

    def _fit(self, sample: Sample) -> None:
        super()._fit(sample)
        check_late_entry(self._fitted_curve, self._estimand.t0, self._estimate[0])
