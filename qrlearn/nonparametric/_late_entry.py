"""Warnings for the two ways in which late entry undermines a product-limit curve."""

import numpy as np

from qrlearn._survival.curve import Curve
from qrlearn._survival.incidence import IncidenceCurve
from qrlearn._utils import counted
from qrlearn._warnings import warn

_FEW_ROWS = 5  # one event among fewer rows takes a quarter or more off the curve
_UNWATCHED_SHARE = 0.05  # of the residual life: a shorter gap can bias it only by about as much


def check_late_entry(curve: Curve, t0: float, estimate: float) -> None:
    """Warn of a nearly empty risk set, or of time in which nobody was watched."""
    if curve.survivors.entry.any():
        if isinstance(curve, IncidenceCurve):
            _check_collapse(curve, t0, estimate)
        else:
            _check_emptied(curve, t0)
        _check_gaps(curve, t0, estimate)


def _check_collapse(curve: IncidenceCurve, t0: float, estimate: float) -> None:
    times, rows = curve.table.times, curve.table.at_risk(np.ones(len(curve.survivors)))
    size = np.maximum(rows, curve.at_risk)  # a row may stand for many subjects
    largest_later = np.maximum.accumulate(size[::-1])[::-1]
    emptied = (curve.remaining == 0) & (times <= curve.survivors.entry.max())
    thin = (size < _FEW_ROWS) & (largest_later >= 2 * _FEW_ROWS)
    harmful = np.flatnonzero(((emptied | thin) & (times <= estimate)) | (emptied & thin))
    if len(harmful):
        last = harmful[-1]
        effect = "collapses to zero" if emptied[harmful].any() else "nearly collapses"
        warn(
            f"The survival curve {effect} early: with late entry, the risk set at the event at "
            f"time {t0 + times[last]:g} holds only {counted(size[last], 'subject')}, and others "
            "enter after it. The estimate is unreliable; choose a t0 beyond that time."
        )


def _check_emptied(curve: Curve, t0: float) -> None:
    emptied = curve.times[curve.cdf == 1]
    if len(emptied) and emptied[0] <= curve.survivors.entry.max():
        warn(
            f"The survival curve collapses to zero early: with late entry, nobody is known to "
            f"outlive the events up to time {t0 + emptied[0]:g}, and others enter after it. The "
            "estimate is unreliable; choose a t0 beyond that time."
        )


def _check_gaps(curve: Curve, t0: float, estimate: float) -> None:
    # The risk set is empty wherever the k-th exit comes before the (k + 1)-th entry.
    entries = np.sort(curve.survivors.entry)
    exits = np.r_[0.0, np.sort(curve.survivors.time)]
    span = min(estimate, exits[-1])
    gaps = np.maximum(np.minimum(entries, span) - exits[:-1], 0.0)
    if gaps.sum() > _UNWATCHED_SHARE * span:
        widest = gaps.argmax()
        warn(
            f"Nobody is under observation between times {t0 + exits[widest]:g} and "
            f"{t0 + entries[widest]:g}. The curve takes it that no event happens there, so the "
            "residual life may be too long; choose a t0 beyond that gap."
        )
