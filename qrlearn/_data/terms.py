"""The terms of a regression: the groups of coded columns that are tested and drawn together."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Term:
    """A number, a factor, a spline or an interaction."""

    name: str
    names: list[str]
    """Its coded columns."""
    labels: list[str]
    """The same, short enough for a plot."""
    variables: frozenset[str]
    """What it multiplies. A term lies within another that has all its variables."""
    reference: str | None = None
    """The level that a factor's columns are set against, named as they are."""
    is_basis: bool = False
    """Whether it holds a spline or a polynomial, whose single coefficients mean little."""
