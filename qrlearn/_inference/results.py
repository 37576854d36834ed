"""The result of a hypothesis test."""

from dataclasses import dataclass

from scipy.special import chdtrc


@dataclass(frozen=True)
class HypothesisTest:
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
