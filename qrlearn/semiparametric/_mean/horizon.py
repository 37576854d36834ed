"""How far the mean can reach."""

from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._survival.censoring import fit_censoring
from qrlearn._utils import brief, round_down
from qrlearn._warnings import warn
from qrlearn.exceptions import ExtrapolationWarning


def choose_horizon(option: Any, survivors: list[Sample]) -> float:
    """Return where the lives of the survivors at several ages are cut; inf if they are not."""
    is_auto = isinstance(option, str) and option == "auto"
    if not (is_auto or option is None or (options.is_number(option) and option > 0)):
        raise ValueError(
            f"horizon must be 'auto', None or a positive time counted from t0, not {brief(option)}."
        )
    known = min(map(end_of_curve, survivors))
    reliable = min(known, *map(_reliable_until, survivors))
    if is_auto:
        # Where censoring has thinned the tail, a last event does not show that nobody lasts longer.
        is_thinned = np.isinf(reliable) and not all(rows.event.all() for rows in survivors)
        return max(float(rows.time.max()) for rows in survivors) if is_thinned else reliable
    asked = np.inf if option is None else float(option)
    if asked > known * (1 + 1e-9):
        warn(
            f"Follow-up ends after {known:g} with some still event-free, so this is a restricted "
            f"mean: that of the residual life cut at {known:g}. Use horizon='auto', or set a "
            "shorter one."
        )
    elif option is not None and asked > reliable * (1 + 1e-9):
        warn(
            f"Few are followed to horizon={asked:g}, so the means lean on a Cox model of the "
            f"outcome. Follow-up can be relied on up to {round_down(reliable):g}.",
            ExtrapolationWarning,
        )
    return min(asked, known)


def end_of_curve(rows: Sample) -> float:
    """Return the last time if someone is censored there, or else inf: everyone has then failed."""
    last = rows.time.max()
    return np.inf if rows.event[rows.time == last].all() else float(last)


def _reliable_until(rows: Sample) -> float:
    entry = rows.entry if rows.entry.any() else None
    return float(fit_censoring(rows.time, rows.event == 0, rows.weight, entry=entry).horizon()[0])
