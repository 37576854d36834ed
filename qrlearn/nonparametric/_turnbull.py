"""Quantile residual life of one interval-censored sample."""

from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.whole_curve import SurvivalFunctionMixin
from qrlearn._inference.statistic import Statistic
from qrlearn._survival.curve import Curve
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._utils import Array
from qrlearn.nonparametric._base import CurveQRL
from qrlearn.nonparametric._kaplan_meier import likelihood_test
from qrlearn.nonparametric._late_entry import check_late_entry
from qrlearn.nonparametric._turnbull_curve import Turnbull, TurnbullCurve
from qrlearn.nonparametric._turnbull_ratio import TurnbullTest


@fill_docstring()
class TurnbullQRL(SurvivalFunctionMixin, CurveQRL):
    """Quantile residual life of one sample whose events are seen only at inspections.

    Turnbull's curve is the distribution under which the intervals of `make_interval_target` are
    most likely. It has mass only in the innermost intervals, and the data cannot say where within
    one: the curve steps at its upper end, and ``bounds_`` shows how much that matters. With only
    exact and right-censored times, all answers are those of `KaplanMeierQRL`.

    Inspections and entry must be independent of the lifetime. If symptoms bring a visit forward,
    the estimate is too short. ``X`` is ignored and may be None.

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
    bounds_ : tuple of float
        The least and the most residual life among the curves that fit equally well: the ends of the
        innermost interval that holds the quantile, counted from ``t0``. If ``t0`` lies inside one
        too, the upper bound lets that mass come before it. This is not a confidence interval.
    masses_ : pandas.DataFrame
        The innermost intervals that have mass, as ``lower`` and ``upper`` on the clock of ``y``,
        with their ``mass`` and the ``survival`` after each.

    See Also
    --------
    ParametricQRL : Covariates, and a curve between the inspections.
    compare_groups : The ratio or difference between groups.

    Notes
    -----
    The one inference method is ``"likelihood"``. With exact times among the rows (double censoring)
    it is the empirical likelihood ratio, which is chi-squared. With intervals alone it is smaller,
    and is referred to Banerjee and Wellner's limit as far as the estimate pools its inspections.
    The ordinary bootstrap is not offered, because it is inconsistent here. If all rows share a few
    inspection times, intervals end at those times and so cover more than they claim.

    References
    ----------
    Turnbull (1976). The empirical distribution function with arbitrarily grouped, censored and
    truncated data. JRSS B 38, 290-295.

    Banerjee and Wellner (2001). Likelihood ratio tests for monotone functions. Annals of Statistics
    29, 1699-1731.

    Examples
    --------
    >>> from qrlearn import TurnbullQRL, make_interval_target
    >>> y = make_interval_target([0, 1, 3, 4, 4, 7], [2, 3, 6, 5, 8, None])
    >>> model = TurnbullQRL().fit(None, y)
    >>> model.predict(None), model.bounds_
    (array([5.]), (4.0, 5.0))
    """

    _methods = ("likelihood",)
    _takes_intervals = True
    _turnbull: Turnbull

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        sample = super()._prepare(X, y, sample_weight)
        self._turnbull = Turnbull.of(sample)  # it serves every t0
        return sample

    def _curve(self, sample: Sample, t0: float) -> Curve:
        if sample.lower is None:
            return IncidenceCurve(sample.survivors(t0))
        return TurnbullCurve(self._turnbull, t0)

    def _fit(self, sample: Sample) -> None:
        super()._fit(sample)
        t0, curve = self._estimand.t0, self._fitted_curve
        self.bounds_ = TurnbullCurve(self._turnbull, t0).bounds(self._estimand.quantile)
        cells, hazard = self._turnbull.likelihood, self._turnbull.hazard
        survival = np.exp(-np.cumsum(hazard))
        mass = -np.diff(survival, prepend=1.0)
        table = {"lower": cells.lower, "upper": cells.upper, "mass": mass, "survival": survival}
        self.masses_ = pd.DataFrame({name: column[mass > 0] for name, column in table.items()})
        check_late_entry(curve, t0, self._estimate[0])

    def _statistic(self, method: str) -> Statistic:
        curve, quantile = self._fitted_curve, self._estimand.quantile
        if isinstance(curve, TurnbullCurve):
            return TurnbullTest(curve, quantile)
        if isinstance(curve, IncidenceCurve) and len(curve.times):
            return likelihood_test(curve, quantile)
        return super()._statistic(method)

    def _log_likelihoods(self, sample: Sample) -> Array:
        return self._turnbull.log_likelihoods(sample)
