"""The result of a hypothesis test, and the summary table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from qrlearn._compat import Stored


@dataclass(frozen=True)
class HypothesisTest(Stored):
    """The result of a chi-squared test.

    Attributes
    ----------
    statistic : float
        Chi-squared under the null hypothesis; ``inf`` if the data rule the null out.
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
    """A data frame of estimates that prints as a paper would. What is derived from it is plain."""

    def __repr__(self) -> str:
        return self._written().to_string()

    def _repr_html_(self) -> str:
        return self._written().to_html()

    def _written(self) -> pd.DataFrame:
        return pd.DataFrame(
            {name: [_write(value, name) for value in column] for name, column in self.items()},
            index=self.index,
        )


def _write(value: object, column: str) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "nan" if column == "estimate" else ""
    if column == "pvalue":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if 1e3 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:#.4g}" if value else "0"
