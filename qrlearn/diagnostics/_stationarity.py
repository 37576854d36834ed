"""A check that the onsets behind a prevalent cohort occurred at a constant rate."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._axes import COLORS, get_axes, set_labels, with_unit
from qrlearn._data.calls import public_call
from qrlearn._data.reading import read_sample
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._inference.few_clusters import Reference
from qrlearn._inference.results import HypothesisTest
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._utils import pvalue_words
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.nonparametric._huang_qin import require_entry, stationarity_root


@dataclass(frozen=True, repr=False)
class StationarityTest(HypothesisTest):
    """The result of ``check_stationarity``: ``statistic``, ``df`` and ``pvalue``, with a plot.

    Attributes
    ----------
    z : float
        The signed root of the statistic. It is positive where entry times are the shorter, as
        under rising onset, and negative under falling onset.
    backward : pandas.Series
        The survival curve of the time from onset to entry, indexed by time.
    forward : pandas.Series
        The Kaplan-Meier curve of the time from entry to the event, indexed by time.
    """

    z: float
    backward: pd.Series = field(compare=False)
    forward: pd.Series = field(compare=False)

    def plot(self, *, unit: str | None = None, ax: Any = None) -> Any:
        """Draw the two curves, which coincide under stationary onset.

        Parameters
        ----------
        unit : str, optional
            The unit of time, for the axis label.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = get_axes(ax)
        for curve, label, color, style in [
            (self.backward, "Onset to entry", COLORS[0], "-"),
            (self.forward, "Entry to event", COLORS[1], "--"),
        ]:
            ax.step(curve.index, curve.to_numpy(), style, where="post", color=color, label=label)
        pvalue = pvalue_words(self.pvalue)
        set_labels(ax, with_unit("Duration", unit), "Share lasting longer")
        ax.set(xlim=(0, None), ylim=(0, 1.02))
        ax.legend(title=f"Test of equal curves: {pvalue}", frameon=False, alignment="left")
        return ax


@public_call
@fill_docstring()
def check_stationarity(y: Any, *, sample_weight: Any = None) -> StationarityTest:
    """Test whether the onsets behind a prevalent cohort occurred at a constant rate.

    If they did, the time from onset to entry and the time from entry to the event share one
    distribution, which ``LengthBiasedQRL`` relies on. A log-rank test compares the two, with a
    variance that allows for each subject giving one of each.

    The length of follow-up must be independent of both. A change in survival over calendar time
    is rejected too. A large p-value in a small cohort proves little, so look at the plot. Where
    times are recorded on a grid, such as whole months, a shift of up to one step is put down to
    rounding, which makes the test conservative.

    Parameters
    ----------
    y : array-like of shape (n_samples,)
        A target with ``entry``; both times count from onset. An event of any cause ends a life.
    %(sample_weight)s

    Returns
    -------
    StationarityTest
        With ``statistic``, ``df``, ``pvalue``, the signed ``z`` and ``plot()``.

    Examples
    --------
    >>> from qrlearn.datasets import make_prevalent_cohort
    >>> from qrlearn.diagnostics import check_stationarity
    >>> rising = make_prevalent_cohort(500, onset_growth=1.0, random_state=0)
    >>> check_stationarity(rising.target).pvalue < 0.001
    True
    """
    sample = read_sample(y, sample_weight).joined()
    require_entry(sample, "check_stationarity")
    if not sample.event.any():
        raise NotIdentifiedError(
            "y has no events, so the time from entry to the event cannot be estimated. Check how "
            "events are coded."
        )
    root = stationarity_root(sample)
    root = float(np.copysign(np.sqrt(Reference.of(sample.sampling).statistic(root**2)), root))
    backward = _survival(sample.replace(time=sample.entry, event=np.ones_like(sample.event)))
    forward = _survival(sample.replace(time=sample.time - sample.entry))
    return StationarityTest(root**2, 1, "paired log-rank", root, backward, forward)


def _survival(durations: Sample) -> pd.Series:
    """Return the Kaplan-Meier curve from 0 to the longest duration."""
    curve = IncidenceCurve(durations.replace(entry=np.zeros(len(durations))))
    times = np.unique(np.r_[0.0, curve.table.times, durations.time.max()])
    return pd.Series(curve.survival_at(times), pd.Index(times, name="time"), name="survival")
