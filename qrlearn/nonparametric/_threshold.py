"""Quantile residual life on each side of a marker's threshold."""

from functools import partial
from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._data.vectors import plain_label
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._inference.contrasts.base import PercentileContrast
from qrlearn._inference.contrasts.step import StepContrast
from qrlearn._inference.open_bootstrap import OpenBootstrap
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._inference.step_test import score_test
from qrlearn._inference.variance import (
    Influence,
    cluster_correlation,
    influence_covariance,
    kept_apart,
)
from qrlearn._survival.effective_size import at_effective_size
from qrlearn._survival.risk import distinct_values
from qrlearn._utils import Array, brief, counted
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.nonparametric._base import unreached_message
from qrlearn.nonparametric._beran import BeranCurve, choose_bandwidth, read_bandwidth, read_marker
from qrlearn.nonparametric._two_sides import Picked, Ratio, TwoSides, with_ratio

_SIDES = ("at or below", "above")
_FINEST = 1e-12  # of the marker's range: a narrower window cannot be placed in floating point
_FEW_AT_RISK = 5  # with fewer, one event moves the curve by a quarter or more
_MOST_BORROWED = 0.2  # of the survival at the quantile: a smaller share can bias it little
_MISSING_BY_CHANCE = 30  # fewer rows than this can be missing from some windows by chance alone
_SCALE_LEVEL = 0.8  # of the intervals that give the scale: low enough that they are seldom open


@fill_docstring()
class ThresholdQRL(InferenceMixin):
    r"""Quantile residual life at or below, and above, a threshold of one marker.

    Each side's survival curve is an average of Beran's curves, which are Kaplan-Meier curves
    with Epanechnikov weights in the marker :math:`x`:

    .. math:: \hat S(t \mid X \le c) = \int \hat S(t \mid x) \, d\hat F(x \mid X \le c).

    Censoring must be independent of the lifetime given the marker. It may depend on the marker
    itself, which would bias two separate Kaplan-Meier curves. The threshold must be chosen
    without looking at the outcomes: after a search for the best split, the ratio is too far from
    1 and its p-value too small. ``X`` has one column, the marker at time 0.

    Parameters
    ----------
    threshold : float
        Where to split the marker. It must be given.
    bandwidth : "cv" or float, default="cv"
        The kernel's half width, in the marker's unit. "cv" chooses it by leave-one-out
        cross-validation and then narrows it. A very wide one gives two Kaplan-Meier curves.
    %(t0)s
    %(quantile)s
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        ``below``, ``above`` and their ``ratio``, above over below. A side whose curve never
        reaches the quantile has ``inf``, with a warning.
    bandwidth_ : float
        The bandwidth that was used.

    See Also
    --------
    compare_groups : Two Kaplan-Meier curves, where censoring does not depend on the marker.

    Notes
    -----
    The inference methods are ``"bootstrap"`` (the default, which resamples subjects) and
    ``"score"`` (quicker, but too narrow where few are at risk); both hold the bandwidth fixed.
    A bootstrap p-value cannot fall below ``2 / (n_resamples + 1)``, so the default's 0.004 means
    "at most 0.004"; ``"score"`` has no such floor.

    With late entry only the rows under observation at ``t0`` are used, and being under
    observation then must not depend on the marker. Time and memory grow linearly with the number
    of rows, whatever the bandwidth.

    References
    ----------
    Abrams, S., Janssen, P. and Veraverbeke, N. (2021). Quantiles of the conditional residual
    lifetime. Statistics, 55, 1271-1290.

    Examples
    --------
    >>> from qrlearn import ThresholdQRL
    >>> from qrlearn.datasets import make_copula
    >>> X, y = make_copula(2000, theta=2.0, random_state=0, return_X_y=True)
    >>> ThresholdQRL(threshold=1.243).fit(X, y).params_.round(1).to_dict()
    {'below': 0.7, 'above': 1.8, 'ratio': 2.4}
    """

    _methods = ("bootstrap", "score")
    _uses_late_entrants = False

    def __init__(
        self,
        threshold: float | None = None,
        *,
        bandwidth: float | str = "cv",
        t0: float = 0.0,
        quantile: float = 0.5,
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.threshold = threshold
        self.bandwidth = bandwidth
        self.t0 = t0
        self.quantile = quantile
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, sample: Sample) -> None:
        given = read_marker(sample.X, self._feature_names, type(self).__name__)
        self._cut = self._read_threshold(given)
        t0, quantile = self._estimand.t0, self._estimand.quantile
        # Censoring before t0 distorts the survivors' markers, so all rows are used. Late entry
        # distorts the markers of all rows, and then only those observed at t0 can serve.
        rows, start = (sample.observed_at(t0), 0.0) if sample.entry.any() else (sample, t0)
        rows = at_effective_size(rows)
        marker = rows.X[:, 0] - self._cut
        self._members = [np.flatnonzero(marker <= 0), np.flatnonzero(marker > 0)]
        self._check_sides(given, rows.time > start)
        self.bandwidth_ = read_bandwidth(self.bandwidth) or choose_bandwidth(
            marker, rows.time, rows.event > 0, rows.weight, rows.cluster
        )
        width = max(self.bandwidth_, _FINEST * np.abs(marker).max())
        # Ranks tell the distinct rows apart for the bootstrap, in any unit of the marker.
        ranks = distinct_values(marker)[1]
        self._sample = rows.replace(X=ranks[:, None].astype(float))
        self._curves = [
            BeranCurve(self._sample.take(side), start, marker[side], width)
            for side in self._members
        ]
        estimate = with_ratio(*(curve.quantile(quantile) for curve in self._curves))
        self._set_parameters(estimate, Picked.of(np.arange(3)), ["below", "above", "ratio"])
        self._check_follow_up()

    def _read_threshold(self, marker: Array) -> float:
        threshold: Any = plain_label(self.threshold)
        if not options.is_number(threshold):
            raise ValueError(
                f"threshold must be one finite number in the marker's unit, not "
                f"{brief(threshold)}. Pass the value to split at, such as "
                "ThresholdQRL(threshold=3.4)."
            )
        # In single precision 3.4 is stored as 3.4000001, and it still lies at a threshold of 3.4.
        with np.errstate(over="ignore"):
            single = np.array_equal(marker, marker.astype(np.float32))
            return max(float(threshold), float(np.float32(threshold)) if single else -np.inf)

    def _check_sides(self, marker: Array, survives: Array) -> None:
        if not marker.min() <= self._cut < marker.max():
            raise NotIdentifiedError(
                f"threshold={self._cut:g} leaves one side empty: {self._feature_names[0]!r} runs "
                f"from {marker.min():g} to {marker.max():g} in {counted(len(marker), 'sample')}. "
                "Choose a threshold within that range."
            )
        for name, side in zip(_SIDES, self._members, strict=True):
            if not survives[side].any():
                raise NotIdentifiedError(
                    f"Nobody {name} the threshold is under observation beyond "
                    f"t0={self._estimand.t0:g}, so no quantile can be estimated there. Choose "
                    "another t0 or threshold, and check that t0 is in the unit of y."
                )

    def _check_follow_up(self) -> None:
        t0, quantile = self._estimand.t0, self._estimand.quantile
        for name, curve, estimate in zip(_SIDES, self._curves, self._estimate[:2], strict=True):
            if np.isinf(estimate):
                warn(f"{name.capitalize()} the threshold: {unreached_message(curve, t0, quantile)}")
                continue
            share, at_risk = curve.borrowed_share(estimate), _at_risk(curve, estimate)
            if share > _MOST_BORROWED and at_risk * share > _MISSING_BY_CHANCE * (1 - share):
                warn(
                    f"For {share:.0%} of those {name} the threshold who last to the quantile, "
                    "nobody with a similar marker is followed that long. They are given the "
                    "hazard of others, which may bias the estimate; choose a smaller quantile or "
                    "an earlier t0.",
                    ExtrapolationWarning,
                )
        if np.isnan(self._estimate[2]):
            warn("Neither side reaches the quantile, so the ratio is nan.")

    def _predictions(self, X: Array) -> Quantities:
        return Picked.of((X[:, 0] > self._cut).astype(np.intp))

    def _statistic(self, method: str) -> Statistic:
        quantile = self._estimand.quantile
        for name, curve, estimate in zip(_SIDES, self._curves, self._estimate[:2], strict=True):
            if 0 < (at_risk := _at_risk(curve, estimate)) < _FEW_AT_RISK:
                warn(
                    f"The quantile {name} the threshold is reached with only "
                    f"{counted(at_risk, 'subject')} at risk, so intervals may cover less often "
                    "than stated. Choose a smaller quantile or an earlier t0."
                )
        correlation = self._correlation()
        if method == "bootstrap":
            refit = partial(_refit, self._curves, self._members, quantile)
            # Multipliers never empty a window, and so understate the variance of sparse ones.
            most = self._resampler.run(refit, self._sample, 2, counts=True)
            least = np.minimum(most, [curve.end for curve in self._curves])
            both = self._estimate[:2]
            parts = [OpenBootstrap(both[[k]], least[:, [k]], most[:, [k]]) for k in range(2)]
            return TwoSides(
                [*parts, Ratio(PercentileContrast(both, least, most, ratio=True))], correlation
            )
        sides = [score_test(curve, quantile) for curve in self._curves]
        ratio = StepContrast(sides, ratio=True, interpolate=True, correlation=correlation)
        return TwoSides([*sides, Ratio(ratio)], correlation)

    def _correlation(self) -> Array | None:
        """Correlate the two quantiles, if some cluster lies on both sides."""
        cluster, quantile = self._sample.cluster, self._estimand.quantile
        below, above = self._members
        if cluster is None or not np.isin(cluster[below], cluster[above]).any():
            return None
        influences = [
            Influence(side, curve.sample.sampling, curve.quantile_influence(quantile)[:, None])
            for curve, side in zip(self._curves, self._members, strict=True)
        ]
        n_events = np.array([np.count_nonzero(curve.survivors.event) for curve in self._curves])
        return kept_apart(cluster_correlation(influences, cluster), n_events)

    def _influence(self, quantities: Quantities) -> Influence | None:
        quantile, sample = self._estimand.quantile, self._sample
        influence = np.zeros((len(sample), 2))
        for k, (curve, side) in enumerate(zip(self._curves, self._members, strict=True)):
            # The ratio needs both sides on one scale: that of the log quantile's interval.
            lower, upper = score_test(curve, quantile).interval(_SCALE_LEVEL)
            direction = curve.quantile_influence(quantile)
            if not (0 < lower < upper < np.inf and direction.any()):
                return None
            influence[side, k] = np.log(upper / lower) * direction
            influence[side, k] /= np.sqrt(influence_covariance(direction, curve.sample.sampling))
        columns = influence @ np.array([[1, 0, -1], [0, 1, 1]])
        return Influence(
            sample.rows, sample.sampling, columns[:, quantities.evaluate(np.arange(3))]
        )

    def _select(self, names: list[str]) -> Quantities:
        quantities = super()._select(names)
        if len(names) == 3:
            raise ValueError(
                "Any two of 'below', 'above' and 'ratio' determine the third. Name at most two."
            )
        return quantities

    def _no_effect(self) -> dict[str, float]:
        return {"ratio": 1.0}

    def _axis_label(self, name: str) -> tuple[str, bool]:
        if name == "ratio":
            return "Ratio, above / below", False
        return f"Residual life {name} the threshold", True


def _at_risk(curve: BeranCurve, time: float) -> float:
    return float(curve.survivors.weight @ (curve.survivors.time >= time))


def _refit(curves: list[BeranCurve], members: list[Array], quantile: float, weight: Array) -> Array:
    pairs = zip(curves, members, strict=True)
    return np.array([curve.quantile_under(weight[side], quantile) for curve, side in pairs])
