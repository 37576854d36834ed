"""Censoring curves as short sums of terms, each a row's factor times a curve shared by many.

Sums over rows of G_i(t), for every t at once, then become cumulative sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qrlearn._survival.censoring import (
    Censoring,
    CoxCensoring,
    KaplanMeierCensoring,
    StratifiedCensoring,
)
from qrlearn._utils import Array

# Under a Cox model G is interpolated in the log hazard ratio, from the six nearest nodes. At
# this spacing the error in G is below _ACCURACY. Where the ratios hardly differ, fewer nodes do.
_SPACING = 0.125
_NODES = np.arange(-2, 4)
_ACCURACY = 1e-6
_MOST_HAZARD = 600.0  # keeps 1/G finite


@dataclass(frozen=True)
class Term:
    """Adds ``share * exp(-rate * H(t))`` to the curves of some rows, with H that of `source`.

    The same shares give ratios and reciprocals of G.
    """

    source: KaplanMeierCensoring
    rate: float
    rows: Array
    share: Array

    def position(self, times: Array) -> Array:
        """Count the curve's jumps strictly before the times."""
        return self.source.table.times.searchsorted(times)

    def hazard(self, position: Array) -> Array:
        """Return minus the log of the shared curve."""
        return np.minimum(self.rate * self.source.cumulative[position], _MOST_HAZARD)


def sources(censoring: Censoring) -> Iterator[tuple[KaplanMeierCensoring, Array]]:
    """Yield each separately fitted curve with the rows that it was fitted to."""
    if isinstance(censoring, StratifiedCensoring):
        yield from zip(censoring.curves, censoring.members, strict=True)  # type: ignore[arg-type]
    else:
        assert isinstance(censoring, KaplanMeierCensoring)
        yield censoring, np.arange(len(censoring.weight))


def separate(censoring: Censoring, wanted: Array) -> list[Term]:
    """Return the terms that make up the curves of the rows in a mask."""
    if not isinstance(censoring, CoxCensoring):
        groups = ((source, rows[wanted[rows]]) for source, rows in sources(censoring))
        return [Term(source, 1.0, rows, np.ones(len(rows))) for source, rows in groups if len(rows)]
    rows = np.flatnonzero(wanted)
    log_risk = (censoring.model.X @ censoring.model.coef)[rows]
    if len(rows) and len(nodes := _chebyshev_nodes(log_risk.min(), log_risk.max())) < len(_NODES):
        pairs = zip(np.exp(nodes), _lagrange_basis(nodes, log_risk), strict=True)
        return [Term(censoring, rate, rows, share) for rate, share in pairs]
    cell, offset = np.divmod(log_risk / _SPACING, 1.0)
    order = np.argsort(cell, kind="stable")
    rows, cell = rows[order], cell[order].astype(np.intp)
    shares = _lagrange_basis(_NODES, offset[order])
    terms = []
    for node in np.unique(np.unique(cell)[:, None] + _NODES):
        near = np.arange(*cell.searchsorted([node - _NODES[-1], node - _NODES[0] + 1]))
        rate = np.exp(max(node * _SPACING, -_MOST_HAZARD))
        terms.append(Term(censoring, rate, rows[near], shares[node - cell[near] - _NODES[0], near]))
    return terms


def _lagrange_basis(nodes: Array, points: Array) -> Array:
    """Return each node's share in the value that is interpolated at each point."""
    shares = np.ones((len(nodes), len(points)))
    for share, node in zip(shares, nodes, strict=True):
        for other in nodes[node != nodes]:
            share *= (points - other) / (node - other)
    return shares


def _chebyshev_nodes(low: float, high: float) -> Array:
    """Return enough nodes to interpolate exp(-H exp(u)) for u in an interval, whatever H is.

    That is at most 1 in size within π/2 of the real axis. So each node divides the error by ρ, the
    sum of the semi-axes of the ellipse in that strip whose foci are the interval's ends.
    """
    half = max((high - low) / 2, _ACCURACY)
    count = np.ceil(np.log(4 / _ACCURACY) / np.arcsinh(np.pi / 2 / half))  # the arcsinh is log ρ
    return (low + high) / 2 + half * np.cos(np.pi * (np.arange(count) + 0.5) / count)
