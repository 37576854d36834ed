"""The result of a hypothesis test, and the summary table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from qrlearn._compat import Stored

_Table = TypeVar("_Table", bound="Summary")


@dataclass(frozen=True)
class HypothesisTest(Stored):
    """The result of a chi-squared test.

    Attributes
    ----------
    statistic : float
        Chi-squared under the null hypothesis; ``inf`` if the data rule the null out, and
        ``nan`` if they hold no information on it.
    df : int
        Its degrees of freedom.
    method : str
        The inference method.
    """

    statistic: float
    df: int
    method: str

    @property
    def pvalue(self) -> float:
        """The chance of a statistic at least this large under the null hypothesis."""
        return float(chdtrc(self.df, max(self.statistic, 0.0)))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(statistic={self.statistic:.4g}, df={self.df}, "
            f"pvalue={self.pvalue:.4g}, method={self.method!r})"
        )


class Summary(Stored, pd.DataFrame):
    """A data frame of estimates that prints as a paper would. What is derived from it is plain.

    It can be edited in place like any other, so printing relies on no column, row or label.
    """

    _metadata: ClassVar[list[str]] = ["_heading", "_notes", "_marked"]
    _heading: Sequence[str] = ()
    _notes: Sequence[str] = ()
    _marked: Sequence[tuple[str, float]] = ()

    def __repr__(self) -> str:
        parts = ["\n".join(self._heading), self._written().to_string(), "\n".join(self._notes)]
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        return as_html(self._heading, self._written(), self._notes)

    def _written(self) -> pd.DataFrame:
        """Return the cells as text."""
        cells = [
            [self._cell(value, name) for value in self.iloc[:, place]]
            for place, name in enumerate(self.columns)
        ]
        written = pd.DataFrame(np.array(cells, dtype=object).reshape(self.shape[::-1]).T)
        written.index, written.columns = self.index, self.columns
        if any(marks := [self._is_marked(row) for row in range(len(self))]):
            blank = ("",) * self.columns.nlevels if self.columns.nlevels > 1 else ""
            written.insert(self.shape[1], blank, np.where(marks, "*", ""), allow_duplicates=True)
        return written

    def _is_marked(self, row: int) -> bool:
        """Know a marked row by its name, or once that is changed by its estimate."""
        return any(
            self.index[row] == name
            if name in self.index
            else any(isinstance(cell, float) and cell == estimate for cell in self.iloc[row])
            for name, estimate in self._marked
        )

    def _cell(self, value: Any, column: Any) -> str:
        if not isinstance(value, float | np.floating):
            return "" if value is None or value is pd.NA else str(value)
        number = float(value)
        name = re.sub(r"[\W_]", "", str(column)).lower()
        if np.isnan(number):
            return "nan" if name == "estimate" else ""
        if name in ("pvalue", "p") and 0 <= number <= 1:
            return "<0.001" if number < 0.001 else f"{number:.3f}"
        if 1e3 <= abs(number) < 1e9:
            return f"{number:.0f}"
        return f"{number:#.4g}" if number else "0"


def annotated(
    table: _Table,
    heading: Sequence[str] = (),
    notes: Sequence[str] = (),
    marked: Sequence[tuple[str, float]] = (),
) -> _Table:
    """Give a table lines to print over and under it, and the names and estimates to mark."""
    table._heading, table._notes, table._marked = tuple(heading), tuple(notes), tuple(marked)
    return table


def as_html(heading: Sequence[str], table: pd.DataFrame, notes: Sequence[str]) -> str:
    """Set a table between its lines. The classes keep a notebook from reading $ as a formula."""
    over, under = (
        f"<p>{'<br>'.join(map(escape, lines))}</p>" if lines else "" for lines in (heading, notes)
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{over}{table.to_html()}{under}</div>'
