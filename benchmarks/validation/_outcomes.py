"""What one replicate reports, and how many replicates become a figure."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

ALPHA = 0.05


@dataclass(frozen=True)
class Figure:
    """One outcome over a cell's replicates. Rates are in percent."""

    kind: str
    value: float
    error: float
    """The simulation standard error of `value`."""
    count: int
    """The replicates that gave this outcome; the others failed."""
    infinite: int = 0
    length: float | None = None
    """The median length of an interval."""
    bias: float | None = None


class Interval(NamedTuple):
    """A 95% interval, for its coverage. An open interval counts like any other."""

    lower: float
    upper: float
    truth: float

    @staticmethod
    def summarize(rows):
        lower, upper, truth = rows.T
        finite = np.isfinite(lower) & np.isfinite(upper)
        length = np.subtract(upper, lower, where=finite, out=np.full(len(rows), np.inf))
        return _rate(
            "coverage",
            (lower <= truth) & (truth <= upper),
            infinite=int(np.sum(~finite)),
            length=float(np.median(length)),
        )


class Hit(NamedTuple):
    """Whether a 95% region or band holds the truth, for its coverage."""

    inside: bool

    @staticmethod
    def summarize(rows):
        return _rate("coverage", rows[:, 0] > 0)


class Size(NamedTuple):
    """The p-value of a true null hypothesis, for the rate of rejection at 5%."""

    pvalue: float

    @staticmethod
    def summarize(rows):
        return _rate("size", rows[:, 0] < ALPHA)


class Power(NamedTuple):
    """The p-value of a false null hypothesis, for the rate of rejection at 5%."""

    pvalue: float

    @staticmethod
    def summarize(rows):
        return _rate("power", rows[:, 0] < ALPHA)


class Estimate(NamedTuple):
    """An estimate, for its standard deviation and bias. Infinite ones are counted apart."""

    value: float
    truth: float

    @staticmethod
    def summarize(rows):
        value, truth = rows[np.isfinite(rows[:, 0])].T
        infinite = len(rows) - len(value)
        if len(value) < 2:
            return Figure("sd", np.nan, np.nan, len(rows), infinite, bias=np.nan)
        deviation = value - truth
        sd, squares = deviation.std(ddof=1), (deviation - deviation.mean()) ** 2
        error = squares.std() / np.sqrt(len(value)) / (2 * sd) if sd else 0.0  # delta method
        return Figure(
            "sd", float(sd), float(error), len(rows), infinite, bias=float(deviation.mean())
        )


def summarize(outcomes):
    """Return the figure of outcomes of one type, or None if each has a nan and so has failed."""
    rows = np.array(outcomes, dtype=float).reshape(len(outcomes), -1)
    rows = rows[~np.isnan(rows).any(axis=1)]
    return outcomes[0].summarize(rows) if len(rows) else None


def _rate(kind, events, **extras):
    share, count = float(events.mean()), len(events)
    return Figure(kind, 100 * share, 100 * (share * (1 - share) / count) ** 0.5, count, **extras)
