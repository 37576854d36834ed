"""One cause's hazard: a smooth additive Cox model, corrected by trees, averaged over folds.

Each fold's model sees none of its held-out subjects at either stage. So the same folds choose the
ridge of the first stage and stop the trees of the second.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._optimize.elastic_net import Design, cross_validate
from qrlearn._survival.cox_loss import CoxLoss
from qrlearn._survival.risk import RiskTable
from qrlearn._utils import Array
from qrlearn.ensemble._exposure import thinned_episodes
from qrlearn.ensemble._features import Features, Ranks
from qrlearn.ensemble._trees import Counts, Growth, boost

# The trees start from this share of the additive model, whose index they may also split on. They
# can then keep it where it fits, and need undo little where it does not.
_ADDITIVE_SHARE = 0.5
_MOST_ADDITIVE_ROWS = 20_000  # with an event, and as many without: ample for a start
_MOST_EPISODES = 500_000  # without an event. More add little beside the events' own noise
_FOLD_EPISODES = 1_500_000  # in all folds together: a large study gains nothing by averaging
_FEWEST_LEAVES, _MOST_LEAVES, _EVENTS_A_LEAF = 8, 64, 1000
_BLOCK = 2**21  # cells of a table of features at once


@dataclass(frozen=True)
class BoostedHazard:
    """The rate of coded rows in each piece, and the baseline that it multiplies."""

    features: Features
    coef: Array
    """Each fold's additive model, one a column."""
    index_ranks: list[Ranks]
    trees: list[Any]
    n_trees: int
    n_pieces: int

    @classmethod
    def fit(
        cls,
        sample: Sample,
        cause: int,
        table: RiskTable,
        pieces: Array,
        held_out: Array,
        blocks: list[list[int]],
        growth: Growth,
    ) -> tuple["BoostedHazard", Array]:
        """Fit sorted rows, whose `table` is cut at `pieces`. The cumulative baseline comes too."""
        rng, n_pieces = np.random.default_rng(growth.seed), len(pieces) - 1
        features, coef = _additive_model(sample, cause, held_out, blocks, rng)
        index = np.vstack([features.basis(X) @ coef for X in _in_blocks(sample.X, len(coef))])
        rates = np.exp(_ADDITIVE_SHARE * index.mean(axis=1))
        episodes, weight, exposure = thinned_episodes(
            sample, cause, table, pieces, rates, _MOST_EPISODES, rng
        )
        row, failed = episodes.row, episodes.event == cause

        n_folds = int(np.clip(_FOLD_EPISODES // len(row), 1, held_out.shape[1]))
        coef, index = coef[:, :n_folds], np.ascontiguousarray(index[:, :n_folds])
        ranks = [Ranks.learn(own, sample.weight) for own in index.T]
        bins = features.bins(sample.X)

        def counts(fold: int, share: Array) -> Counts:
            """Return the episodes with a share of each row's weight."""
            kept = np.flatnonzero(share[row] > 0)
            rows, own = row[kept], index[row[kept], fold]
            part, expected = weight[kept] * share[rows], np.exp(_ADDITIVE_SHARE * own)
            columns = _table(bins[rows], ranks[fold].bin(own), episodes.piece[kept])
            return Counts(columns, part * failed[kept], part * (exposure[kept] * expected))

        shares = (held_out[:, fold] / sample.weight for fold in range(n_folds))
        folds = ((counts(k, 1 - share), counts(k, share)) for k, share in enumerate(shares))
        if growth.max_leaf_nodes is None:
            leaves = np.clip(weight @ failed // _EVENTS_A_LEAF, _FEWEST_LEAVES, _MOST_LEAVES)
            growth = replace(growth, max_leaf_nodes=int(leaves))
        model = cls(features, coef, ranks, *boost(folds, features.categorical, growth), n_pieces)
        parts = zip(*(_in_blocks(a, bins.shape[1]) for a in (row, episodes.piece)), strict=True)
        rates = np.concatenate([model._rates(bins[r], index[r], piece) for r, piece in parts])
        return model, episodes.baseline(cause, weight, rates)[0]

    def rates(self, X: Array) -> Array:
        """Return the rates, with a column for each piece."""
        parts = [np.empty(0)]
        for block in _in_blocks(X, len(self.coef) + self.n_pieces * len(self.features.blocks)):
            row, piece = np.divmod(np.arange(len(block) * self.n_pieces), self.n_pieces)
            index = self.features.basis(block) @ self.coef
            parts.append(self._rates(self.features.bins(block)[row], index[row], piece))
        return np.concatenate(parts).reshape(-1, self.n_pieces)

    def _rates(self, bins: Array, index: Array, piece: Array) -> Array:
        total = _ADDITIVE_SHARE * index.sum(axis=1)
        for trees, ranks, own in zip(self.trees, self.index_ranks, index.T, strict=True):
            if trees is not None:
                total += trees.predict(_table(bins, ranks.bin(own), piece), num_threads=1)
        return np.exp(total / len(self.trees))


def _table(bins: Array, index: Array, piece: Array) -> Array:
    return np.column_stack([bins, index.astype(np.float32), piece.astype(np.float32)])


def _in_blocks(X: Array, width: int) -> list[Array]:
    size = 1 + _BLOCK // width
    return [X[first : first + size] for first in range(0, len(X), size)]


def _additive_model(
    sample: Sample, cause: int, held_out: Array, blocks: list[list[int]], rng: np.random.Generator
) -> tuple[Features, Array]:
    """Return the features, and each fold's ridge Cox coefficients at the best penalty."""
    failed, chance = sample.event == cause, np.ones(len(sample))
    for kind in (failed, ~failed):
        chance[kind] = min(1.0, _MOST_ADDITIVE_ROWS / max(int(kind.sum()), 1))
    rows = np.flatnonzero(rng.random(len(sample)) < chance)
    factor = chance[failed].max(initial=chance.min()) / chance[rows]  # an event keeps its weight
    some = sample.take(rows).replace(weight=sample.weight[rows] * factor)
    features = Features.learn(some.X, some.weight, blocks)
    design = Design.of(features.basis(some.X), 0.0, has_intercept=False)
    start = np.zeros(design.columns.shape[1])
    found = cross_validate(CoxLoss(some, cause), design, held_out[rows] * factor[:, None], start)
    return features, np.column_stack([design.coefficients(point) for point in found.points])
