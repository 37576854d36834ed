"""The results of comparisons, which print as tables."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qrlearn._inference.results import HypothesisTest, as_html
from qrlearn._utils import pvalue_words

_COLUMNS = ["survivors", "events", "estimate", "lower", "upper"]


@dataclass(frozen=True, repr=False, eq=False)
class _Comparison(HypothesisTest, ABC):
    title: str
    confidence_level: float
    interpolated: bool

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the printed table as numbers."""

    def __repr__(self) -> str:
        return "\n".join([self.title, "", self._formatted().to_string(), "", *self._verdicts()])

    def _repr_html_(self) -> str:
        return as_html([self.title], self._formatted(), self._verdicts())

    @abstractmethod
    def _verdicts(self) -> list[str]:
        """Return the lines under the table."""

    def _method_line(self) -> str:
        return method_line(self.method, self.interpolated)

    def _formatted(self) -> pd.DataFrame:
        table = self.to_frame().reindex(columns=_COLUMNS)
        ends = zip(table["lower"], table["upper"], strict=True)
        columns = {
            "survivors": [_count(value) for value in table["survivors"]],
            "events": [_count(value) for value in table["events"]],
            "estimate": [_number(value) for value in table["estimate"]],
            f"{100 * self.confidence_level:g}% interval": [
                f"{_number(lower)} to {_number(upper)}" for lower, upper in ends
            ],
        }
        return pd.DataFrame(columns, index=table.index)


@dataclass(frozen=True, repr=False, eq=False)
class GroupComparison(_Comparison):
    """The result of ``compare_groups``. It prints as a table.

    Attributes
    ----------
    estimate : float or None
        The second group over the first, or less the first; with strata, their common value.
        It is ``nan`` if neither group reaches the quantile, and None for more than two groups.
    confidence_interval : tuple of float, or None
        Its lower and upper end. An open end is infinite, or 0 for a ratio.
    statistic, df, pvalue
        The test that the contrast equals ``null``, in every stratum; for more than two groups,
        that all are equal.
    groups : pandas.DataFrame
        Each group's ``survivors`` and ``events`` beyond ``t0``, and its ``estimate``, ``lower``
        and ``upper``.
    strata : pandas.DataFrame or None
        For two groups in several strata, the contrast and its test within each.
    common : HypothesisTest or None
        With such strata, the test that the common contrast equals ``null``. This is the test
        that ``confidence_interval`` inverts, and the more powerful if the strata agree.
    homogeneity : HypothesisTest or None
        With such strata, the test that they have a contrast in common.
    contrast, null, method, confidence_level, interpolated
        The options in force.
    """

    groups: pd.DataFrame
    contrast: str
    null: float
    estimate: float | None = None
    confidence_interval: tuple[float, float] | None = None
    strata: pd.DataFrame | None = None
    common: HypothesisTest | None = None
    homogeneity: HypothesisTest | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return the printed table as numbers.

        Returns
        -------
        pandas.DataFrame
            The rows of ``groups``, and for two groups a row for each contrast.
        """
        if self.confidence_interval is None:
            return self.groups.copy()
        first, second = self.groups.index.get_level_values(-1)[:2]
        name = f"{self.contrast} {second} {'/' if self.contrast == 'ratio' else '-'} {first}"
        overall = [np.nan, np.nan, self.estimate, *self.confidence_interval]
        own = self.groups.reindex(columns=_COLUMNS)
        rows = list(zip(own.index, own.to_numpy().tolist(), strict=True))
        if self.groups.index.nlevels == 1:
            rows.append((name, overall))
        elif self.strata is None:
            rows.append(((rows[0][0][0], name), overall))
        else:
            for place, (stratum, *values) in enumerate(self.strata.itertuples()):
                rows.insert(3 * place + 2, ((stratum, name), [np.nan, np.nan, *values[:3]]))
            rows.append((("common", name), overall))
        labels, numbers = zip(*rows, strict=True)
        index = pd.Index(list(labels)).set_names(self.groups.index.names)
        return pd.DataFrame(list(numbers), index=index, columns=_COLUMNS)

    def _verdicts(self) -> list[str]:
        claim = "equal groups" if self.estimate is None else f"{self.contrast} = {self.null:g}"
        where = "" if self.groups.index.nlevels == 1 else " in every stratum"
        tests = {
            claim + where: self,
            f"common {claim}": self.common,
            f"equal {self.contrast}s across strata": self.homogeneity,
        }
        lines = [_verdict(claim, test) for claim, test in tests.items() if test is not None]
        return [*lines, self._method_line()]


@dataclass(frozen=True, repr=False, eq=False)
class TimeComparison(_Comparison):
    """The result of ``compare_times``. It prints as a table.

    Attributes
    ----------
    statistic, df, pvalue
        The test that residual life is the same at all the times.
    times : pandas.DataFrame
        For each ``t0`` the ``survivors`` and ``events`` beyond it, and the ``estimate``,
        ``lower`` and ``upper``.
    method, confidence_level, interpolated
        The options in force.
    """

    times: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return the printed table as numbers.

        Returns
        -------
        pandas.DataFrame
            A copy of ``times``.
        """
        return self.times.copy()

    def _verdicts(self) -> list[str]:
        which = "these times" if self.df == len(self.times) - 1 else "the first and last time"
        return [_verdict(f"equality at {which}", self), self._method_line()]


def method_line(method: str, interpolated: bool) -> str:
    """Say how a comparison was made. Naming the method turns interpolation off, so say that too."""
    return f"Method: {method}, {'with interpolated steps' if interpolated else 'not interpolated'}"


def _verdict(claim: str, test: HypothesisTest) -> str:
    if np.isnan(test.statistic):
        return f"Test of {claim}: the data hold no information, p = nan"
    pvalue = pvalue_words(test.pvalue)
    return f"Test of {claim}: chi-squared = {test.statistic:.2f} on {test.df} df, {pvalue}"


def _count(value: float) -> str:
    return "" if np.isnan(value) else f"{value:,.{0 if value == round(value) else 1}f}"


def _number(value: float) -> str:
    """Show four significant digits, and large values in full."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.4g}" if value else "0"
