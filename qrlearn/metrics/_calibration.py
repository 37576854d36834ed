"""The share of subjects who fail within their predicted time."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from qrlearn._axes import COLORS, draw_legend, get_axes, set_labels, with_unit
from qrlearn._compat import Stored
from qrlearn._data.calls import public_call
from qrlearn._data.options import check_count, check_probability
from qrlearn._docstrings import fill_docstring
from qrlearn._inference.few_clusters import Reference
from qrlearn._inference.statistic import critical_value
from qrlearn._inference.variance import cluster_weight, influence_covariance
from qrlearn._survival.robust_scoring import RobustOutcomes
from qrlearn._survival.scoring import cut_at_horizon, reliable_until, weighted_quantile
from qrlearn._utils import Array, brief, counted
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError
from qrlearn.metrics._evaluation import Evaluation


@dataclass(frozen=True, eq=False)
class QuantileCalibration(Stored):
    """The result of ``quantile_calibration``.

    Attributes
    ----------
    quantile : float
        The share that should fail within the predicted time.
    observed : float
        The share that did, over all groups.
    confidence_interval : tuple of float
        Its interval.
    confidence_level : float
        The level of all intervals.
    n_unchecked : float
        The survivors whose prediction lies beyond reliable follow-up, and so are left out.
    """

    quantile: float
    observed: float
    confidence_interval: tuple[float, float]
    confidence_level: float
    n_unchecked: float
    _groups: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """List the groups, from the shortest predictions to the longest.

        Returns
        -------
        pandas.DataFrame
            With ``n``, the median ``predicted`` time, and the ``observed`` share that failed
            within its own prediction, with ``lower`` and ``upper``.
        """
        return self._groups.copy()

    def plot(self, *, label: str | None = None, unit: str | None = None, ax: Any = None) -> Any:
        """Draw each group's observed share against its predictions.

        Parameters
        ----------
        label : str, optional
            The model's name in the legend.
        unit : str, optional
            The unit of time, for the axis label.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default. Several models can share one.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax, groups = get_axes(ax), self._groups
        if not ax.containers:
            ax.axhline(self.quantile, color="0.4", ls="--", lw=1, label="Perfect calibration")
        bars = ax.errorbar(
            groups["predicted"],
            groups["observed"],
            yerr=np.abs(groups[["lower", "upper"]].T - groups["observed"]),
            fmt="o-",
            lw=1.2,
            capsize=3,
            color=COLORS[len(ax.containers) % len(COLORS)],
            label=label or f"Observed, with {100 * self.confidence_level:g}% interval",
        )
        bars.is_calibration = True  # a later legend must find it, whatever its label starts with
        xlabel = with_unit(f"Predicted {self.quantile:g} quantile of residual life", unit)
        set_labels(ax, xlabel, "Share failing within the predicted time")
        ax.set_ylim(0, min(1.0, max(2 * self.quantile, 1.1 * ax.dataLim.y1)))
        models = [bars for bars in ax.containers if getattr(bars, "is_calibration", False)]
        others = [
            one for one in ax.get_legend_handles_labels()[0] if not any(one is m for m in models)
        ]
        draw_legend(ax, [(artist.get_label(), artist) for artist in others + models])
        return ax

    def __repr__(self) -> str:
        lower, upper = self.confidence_interval
        return (
            f"Share failing within the predicted time: {self.observed:.3f} ({lower:.3f} to "
            f"{upper:.3f}), for a quantile of {self.quantile:g}\n{self._groups.round(3)}"
        )


@public_call
@fill_docstring()
def quantile_calibration(
    y_true: Any,
    y_pred: Any,
    *,
    t0: Any = 0.0,
    quantile: float = 0.5,
    cause: int = 1,
    sample_weight: Any = None,
    censoring: Any = "km",
    X: Any = None,
    n_bins: int = 5,
    confidence_level: float = 0.95,
) -> QuantileCalibration:
    """Estimate the share of survivors who fail within their own predicted time.

    It should equal ``quantile``, overall and in each group of similar predictions; above it,
    the predictions are too long. With coarsely rounded times a true quantile overshoots by up
    to the share that fails at one time. The intervals allow for the fitted censoring model and
    for clusters, and take the predictions as fixed, so use held-out rows.

    Parameters
    ----------
    y_true, y_pred, t0, quantile, cause, sample_weight, censoring, X
        As for ``pinball_loss``.
    n_bins : int, default=5
        The number of groups, of about equal size. Equal predictions stay together.
    %(confidence_level)s

    Returns
    -------
    QuantileCalibration
        With ``observed``, ``confidence_interval``, ``to_frame`` and ``plot``.

    Examples
    --------
    >>> from qrlearn.metrics import quantile_calibration
    >>> quantile_calibration([1.0, 2.0, 3.0, 4.0], 1.5).observed
    0.25
    """
    quantile = check_probability(quantile, "quantile")
    level = check_probability(confidence_level, "confidence_level")
    n_bins = check_count(n_bins, "n_bins")
    data = Evaluation.read(y_true, y_pred, t0, cause, sample_weight, censoring, X)
    rows, prediction = data.survivors, data.prediction
    if not len(rows):
        raise NotIdentifiedError(f"Nobody is under observation beyond t0={brief(t0)}. Lower t0.")
    shares = shares_of(data)
    checked = prediction <= shares.horizon
    if not checked.any():
        raise NotIdentifiedError(
            "Every prediction lies beyond reliable follow-up, so none can be checked. Choose a "
            "smaller quantile, and make sure that y_pred counts from t0."
        )
    if n_unchecked := float(rows.counts @ ~checked):
        warn(
            f"The predictions for {counted(n_unchecked, 'survivor')} lie beyond reliable "
            "follow-up. They cannot be checked, and are left out of the calibration.",
            ExtrapolationWarning,
        )

    def describe(members: Array) -> list[float]:
        size = float(rows.counts @ members)
        median = weighted_quantile(prediction[members], rows.weight[members], 0.5)
        share, influence, effective = shares.among(members)
        if not effective:
            warn(f"All of the group with predictions near {median:g} were censored before them.")
            return [size, median, np.nan, 0.0, 1.0]
        variance = influence_covariance(influence, rows.sampling)
        sampling = rows.sampling.reweighted(rows.weight * members)
        if 1e-12 < share < 1 - 1e-12 and variance > 0:
            effective = share * (1 - share) / variance
        else:
            effective /= cluster_weight(sampling)
        reference = Reference.of(sampling)
        ends = _wilson(share, effective, reference.level(level)) if reference.df else (0.0, 1.0)
        return [size, median, share, *ends]

    cuts = np.arange(1, min(n_bins, len(rows))) / min(n_bins, len(rows))
    edges = [weighted_quantile(prediction[checked], rows.weight[checked], cut) for cut in cuts]
    group = np.searchsorted(edges, prediction)
    groups = pd.DataFrame(
        [describe(checked & (group == number)) for number in np.unique(group[checked])],
        columns=["n", "predicted", "observed", "lower", "upper"],
    )
    if (groups["n"] % 1 == 0).all():
        groups["n"] = groups["n"].astype(int)
    observed, lower, upper = describe(checked)[2:]
    return QuantileCalibration(quantile, observed, (lower, upper), level, n_unchecked, groups)


def shares_of(data: Evaluation) -> "_WeightedShares | _AugmentedShares":
    """Prepare to estimate the shares of rows that fail within their predictions."""
    return _AugmentedShares(data) if data.is_robust else _WeightedShares(data)


class _WeightedShares:
    """Shares that fail within their predictions, among the rows whose outcome is known by then."""

    def __init__(self, data: Evaluation) -> None:
        self.rows, self.model = rows, model = data.survivors, data.censoring()
        self.horizon = reliable_until(model, rows.time)
        limit = np.where(data.prediction <= self.horizon, data.prediction, 0.0)
        self.inverse = cut_at_horizon(rows.time, rows.event, data.cause, model, limit)[1]
        self.position = np.minimum(model.own_position, model.position(limit, before=True))
        self.failed = (rows.event == data.cause) & (rows.time <= limit)

    def among(self, members: Array) -> tuple[float, Array, float]:
        """Return the share among some rows, its influence, and Kish's number of subjects."""
        weight, inverse = self.rows.weight, members * self.inverse
        if (total := weight @ inverse) == 0:
            return np.nan, inverse, 0.0
        share = float(weight @ (inverse * self.failed) / total)
        residual = inverse * (self.failed - share) / total
        influence = residual + self.model.influence(weight * residual, self.position)
        return share, influence, total**2 / (weight @ inverse**2)


class _AugmentedShares:
    """The same from every row's pseudo distribution function."""

    def __init__(self, data: Evaluation) -> None:
        self.outcomes = cast(RobustOutcomes, data.outcomes())
        self.horizon = self.outcomes.horizon
        self.limit = np.minimum(data.prediction, self.horizon)

    def among(self, members: Array) -> tuple[float, Array, float]:
        """Return the share among some rows, its influence, and their number."""
        share, influence = self.outcomes.share_failed(self.limit, members)
        return float(np.clip(share, 0.0, 1.0)), influence, float(self.outcomes.weight @ members)


def _wilson(share: float, size: float, level: float) -> tuple[float, float]:
    """Return Wilson's interval for a share of an effective number of subjects."""
    pull = critical_value(level) / size
    centre = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * max(share * (1 - share), 0.0) + pull**2 / 4) / (1 + pull)
    return float(max(centre - half, 0.0)), float(min(centre + half, 1.0))
