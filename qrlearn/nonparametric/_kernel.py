"""Residual life at a given value of one marker."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from qrlearn._axes import (
    draw_curves,
    draw_rug,
    get_axes,
    group_style,
    legend_above,
    pointwise_curve,
    set_labels,
    with_unit,
)
from qrlearn._data.calls import public_call
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.hazard_curves import CurveQuantiles, HazardCurvesQRL
from qrlearn._estimators.heading import describe
from qrlearn._estimators.whole_curve import SurvivalFunctionMixin, some_rows
from qrlearn._inference.quantities import Linear, Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.variance import Influence
from qrlearn._survival.effective_size import at_effective_size
from qrlearn._survival.scoring import weighted_quantile
from qrlearn._utils import Array, counted, listing
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.nonparametric._beran import choose_bandwidth, read_bandwidth, read_marker
from qrlearn.nonparametric._local_curves import FixedWindows, LocalCurves, RankWindows
from qrlearn.nonparametric._local_test import LocalScore, local_influence

_PERCENTILES = (25, 50, 75)
# The cross-validation smooths twice, into windows and back out. One window has the same spread if
# it is 1.4 times as wide, and the same reach if twice.
_ONE_WINDOW = 1.7
_PLOT_POINTS = 101
_PLOT_TAIL = 0.025  # of the markers on each side are not drawn: their windows are one-sided


@fill_docstring()
class KernelQRL(SurvivalFunctionMixin, HazardCurvesQRL):
    """Quantile residual life as a smooth function of one marker, with no model of its shape.

    At each value of the marker, the survivors at ``t0`` are weighted by their distance from it,
    and the quantile is read off their Kaplan-Meier curve: Beran's estimator. Censoring and entry
    may depend on the marker, but given the marker they must be independent of the lifetime. ``X``
    has one numeric column.

    Intervals are pointwise, and leave out the bias of smoothing. That is greatest at the ends of
    the marker's range and at sharp bends; the default bandwidth is narrow, to keep it small.

    Parameters
    ----------
    bandwidth : "cv" or float, default="cv"
        The half width of the Epanechnikov window, in the marker's unit. "cv" measures distance in
        ranks instead, so that windows widen where the marker is sparse and its scale does not
        matter. It cross-validates their width, and then undersmooths.
    %(t0)s
    %(quantile)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The residual life at the marker's quartiles: ``marker_p25``, ``marker_p50`` and
        ``marker_p75``.
    quartiles_ : numpy.ndarray of shape (3,)
        Those values of the marker, among all rows.
    bandwidth_ : float
        The half width in the marker's unit. Under "cv" it varies, and this is the median's.
    span_ : float or None
        Under "cv", the half width as a share of the survivors.

    See Also
    --------
    ThresholdQRL : Residual life below and above a value of the marker.
    DoublyRobustQRL : Several covariates, with a model of their effects.

    Notes
    -----
    The inference methods are ``"score"`` (the default) and ``"bootstrap"``. Both take the
    bandwidth as given.

    References
    ----------
    Abrams, S., Janssen, P. and Veraverbeke, N. (2021). Quantiles of the conditional residual
    lifetime. Statistics 55, 1271-1290.

    Examples
    --------
    >>> from qrlearn import KernelQRL
    >>> marker, times = [[0], [0], [0], [5], [5], [5]], [1, 2, 3, 7, 8, 9]
    >>> KernelQRL(bandwidth=1.0).fit(marker, times).predict([[0.2], [4.9]])
    array([2., 8.])
    """

    _methods = ("score", "bootstrap")
    _for_several_causes = "DoublyRobustQRL(cause=...)"
    _curves: LocalCurves

    def __init__(
        self,
        *,
        bandwidth: float | str = "cv",
        t0: float = 0.0,
        quantile: float = 0.5,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.t0 = t0
        self.quantile = quantile
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        marker = read_marker(sample.X, self._feature_names, type(self).__name__)
        width = read_bandwidth(self.bandwidth)
        self.quartiles_ = np.array(
            [weighted_quantile(marker, sample.weight, share / 100) for share in _PERCENTILES]
        )
        # Of start/stop rows, the marker at t0 speaks for all that follows.
        rows = self._rows_to_fit(sample.replace(X=marker[:, None]), landmark=True).joined()
        if not np.ptp(rows.X):
            raise NotIdentifiedError(
                f"{self._feature_names[0]!r} has one value in the {counted(len(rows), 'sample')} "
                f"beyond t0={self._origin:g}. Use KaplanMeierQRL."
            )
        rows = at_effective_size(rows)
        self._range = rows.X.min(), rows.X.max()
        self.span_: float | None = None
        self.bandwidth_ = width
        windows = FixedWindows(width) if width else self._cross_validated(rows)
        self._curves = LocalCurves(rows, windows, self.quartiles_[:, None], self._estimand.quantile)
        names = [f"marker_p{share}" for share in _PERCENTILES]
        self._set_parameters(self._curves.params, Linear.of(np.eye(len(names))), names)
        if (unreached := np.isinf(self._estimate)).any():
            asked = self._predictions(self._curves.reported[unreached])
            self._warn_unreached(asked, f"at {listing(self.params_.index[unreached])}")

    def _cross_validated(self, rows: Sample) -> RankWindows:
        windows = RankWindows.of(rows.X[:, 0], rows.weight)
        ranks = windows.position(rows.X[:, 0])
        failed = rows.event > 0
        chosen = choose_bandwidth(ranks, rows.time, failed, rows.weight, rows.cluster, rows.entry)
        self.span_ = span = float(_ONE_WINDOW * chosen)
        low, high = np.interp([0.5 - span, 0.5 + span], windows.ranks, windows.values)
        self.bandwidth_ = float(high - low) / 2 * max(2 * span, 1.0)
        return replace(windows, width=span)

    def _vet_quantiles(self, X: Array, ages: Array, quantile: float, remaining: Array) -> Array:
        self._check_markers(X)
        return super()._vet_quantiles(X, ages, quantile, remaining)

    def _cumulative_hazard(self, X: Array, ages: Array, times: Array) -> Array:
        self._check_markers(X)
        return super()._cumulative_hazard(X, ages, times)

    def _check_markers(self, X: Array) -> None:
        low, high = self._range
        if (outside := (X[:, 0] < low) | (X[:, 0] > high)).any():
            warn(
                f"The marker of {some_rows(outside)} lies outside the survivors' range, {low:g} "
                f"to {high:g}. The fit follows no trend beyond it.",
                ExtrapolationWarning,
            )
        if self.span_ is None and (empty := self._curves.follow_up(X)[1] == 0).any():
            warn(
                f"No survivor's marker is within bandwidth={self.bandwidth_:g} of that of "
                f"{some_rows(empty)}. Widen it, or use bandwidth='cv'.",
                ExtrapolationWarning,
            )

    def _intervals(self, quantities: Quantities, level: float, method: str | None) -> Array:
        asked = _on_curves(self._curves, quantities)
        self._check_markers(asked.X)
        ends = super()._intervals(quantities, level, method)
        # Replicates that never reach the quantile show only that it lies beyond follow-up.
        followed = self._curves.follow_up(asked.X)[1] - asked.start
        return np.c_[np.where(np.isposinf(ends[:, 0]), followed, ends[:, 0]), ends[:, 1]]

    def _statistic(self, method: str) -> Statistic:
        if method == "score":
            return LocalScore(self._curves, partial(_on_curves, self._curves))
        return super()._statistic(method)

    def _influence(self, quantities: Quantities) -> Influence:
        curves = self._curves
        values = local_influence(curves, _on_curves(curves, quantities))
        return Influence(curves.sample.rows, curves.sample.sampling, values)

    def _no_effect(self) -> dict[str, float]:
        return {}

    def _axis_label(self, name: str) -> tuple[str, bool]:
        value = self.quartiles_[self.params_.index.get_loc(name)]
        return f"Residual life at {self._feature_names[0]} = {value:.4g}", True

    def _summary_notes(self) -> list[str]:
        values = ", ".join(f"{value:.4g}" for value in self.quartiles_)
        width = f"{self.bandwidth_:.4g}" if self.span_ is None else f"{self.span_:.0%} of the ranks"
        return [f"The quartiles of {self._feature_names[0]} are {values}. Bandwidth: {width}."]

    @public_call
    @fill_docstring()
    def plot(
        self,
        *,
        confidence_level: float | None = 0.95,
        method: str | None = None,
        unit: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw residual life against the marker, with pointwise intervals and a rug of survivors.

        The curve spans the middle 95% of the survivors' markers. A quantile that is not reached
        and an open interval are marked at the top.

        Parameters
        ----------
        confidence_level : float or None, default=0.95
            The coverage of the band at each point. With None there is no band.
        %(method)s
        unit : str, optional
            The unit of time, for the axis label.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_is_fitted(self)
        marker, weight = self._curves.sample.X[:, 0], self._curves.sample.weight
        shares = np.linspace(_PLOT_TAIL, 1 - _PLOT_TAIL, _PLOT_POINTS)
        grid = np.unique(marker[(weight.cumsum() / weight.sum()).searchsorted(shares)])
        values = np.full((len(grid), 3), np.nan)
        values[:, 0] = self._predict(grid[:, None])
        if confidence_level is not None:
            asked = self._predictions(grid[:, None])
            values[:, 1:] = self._intervals(asked, confidence_level, method)

        ax, curve = get_axes(ax), pointwise_curve(grid, values)
        keys = draw_curves(
            ax, [("Estimate", curve, group_style(0))], "x", confidence_level, floor=0.0
        )
        draw_rug(ax, marker, grid)
        what = f"{describe(self, self._estimand)} at t0 = {self._estimand.t0:g}"
        set_labels(ax, self._feature_names[0], with_unit(what, unit))
        legend_above(ax, keys)
        return ax


def _on_curves(curves: LocalCurves, quantities: Quantities) -> CurveQuantiles:
    """Find the parameters, which pick among the quartiles, on the curves."""
    if isinstance(quantities, CurveQuantiles):
        return quantities
    X = curves.reported[quantities.jacobian(curves.params).argmax(axis=1)]
    return CurveQuantiles(curves, X, np.zeros(len(X)), curves.quantile, quantities.log)
