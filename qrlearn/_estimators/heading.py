"""The lines over a summary: the question, the rows behind the answer, and how it was found."""

from typing import Any, NamedTuple

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._estimators.inputs import Estimand
from qrlearn._utils import Array, counted, listing

_CENSORING = {
    "km": "one Kaplan-Meier curve",
    "cox": "a Cox model on the covariates",
    "robust": "robust, by Cox models of censoring and of the outcome",
}


class Tally(NamedTuple):
    """Some survivors at t0 and their events of interest, as rows and as weights."""

    survivors: int
    events: int
    survivor_weight: float
    event_weight: float

    @classmethod
    def of(cls, sample: Sample, estimand: Estimand, among: Array | bool = True) -> "Tally":
        """Count the survivors among some rows."""
        alive = (sample.time > estimand.t0) & among
        failed = alive & (sample.event == (estimand.cause or 1))
        weights = (float(sample.counts @ rows) for rows in (alive, failed))
        return cls(int(np.count_nonzero(alive)), int(np.count_nonzero(failed)), *weights)


def describe(model: Any, estimand: Estimand) -> str:
    """Name what the model estimates."""
    if not hasattr(model, "quantile"):
        return "Mean residual life"
    name = "Median" if estimand.quantile == 0.5 else f"{estimand.quantile:g}-quantile"
    return f"{name} residual life" + (f" of cause {estimand.cause}" if estimand.cause else "")


def heading(
    model: Any, estimand: Estimand, tally: Tally | None, n_clusters: int | None = None
) -> list[str]:
    """Write the lines, leaving out what a model stored by an earlier version does not know."""
    lines = [f"{describe(model, estimand)} at t0 = {estimand.t0:g} ({type(model).__name__})"]
    survivors = getattr(model, "n_survivors_", tally and tally.survivors)
    if survivors is not None:
        line = f"{_counted(survivors, 'survivor')} at t0"
        if tally:
            line += f", with {_counted(tally.events, 'event')}"
            line += f" of cause {estimand.cause}" if estimand.cause else ""
            if tally[:2] != tally[2:]:
                line += f" (weighted: {tally.survivor_weight:.7g} and {tally.event_weight:.7g})"
        lines.append(line)
    if n_clusters is not None:
        lines.append(f"Robust variance, from {_counted(n_clusters, 'independent unit')}")
    if hasattr(model, "censoring_"):
        lines.append(f"Censoring model: {censoring_words(model.censoring_)}")
    return lines


def interval_line(level: float, method: str) -> str:
    """Say what the columns ``lower`` and ``upper`` hold."""
    return f"{100 * level:g}% intervals; method: {method}"


def censoring_words(censoring: Any) -> str:
    """Put a value of the `censoring` option into words. Anything else speaks for itself."""
    if isinstance(censoring, list | tuple | np.ndarray):
        which = "value" if len(censoring) == 1 else "combination"
        return f"a Kaplan-Meier curve for each {which} of {listing(censoring)}"
    return _CENSORING.get(str(censoring), str(censoring))


def _counted(number: int, noun: str) -> str:
    return counted(number, noun).replace(",", "")  # as the table writes its numbers
