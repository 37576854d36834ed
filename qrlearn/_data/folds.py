"""Dealing rows into folds, each with a fair share of the events and only whole clusters."""

import numpy as np

from qrlearn._data.sample import Sample
from qrlearn._utils import Array, counted


def deal_folds(
    time: Array,
    event: Array,
    cluster: Array | None,
    n_folds: int,
    rng: np.random.Generator | None = None,
) -> Array:
    """Return each row's fold. With `rng`, rows that are alike are dealt at random, not in turn.

    A cluster is dealt as one row: its last event, or without one its last exit, among the clusters
    with as many events.
    """
    if cluster is None:
        return _deal(time, event, n_folds, rng)
    labels, number = np.unique(cluster, return_inverse=True)
    if len(labels) < n_folds:
        raise ValueError(
            f"{n_folds} folds are more than the {counted(len(labels), 'cluster')} of y, and a "
            "cluster stays in one fold. Use fewer folds."
        )
    order = np.lexsort([event, time, event > 0, number])
    last = order[np.cumsum(np.bincount(number)) - 1]
    n_events = np.bincount(number[event > 0], minlength=len(labels))
    return _deal(time[last], n_events * (int(event.max()) + 1) + event[last], n_folds, rng)[number]


def held_out_weights(sample: Sample, n_folds: int, seed: int) -> Array:
    """Return the weight that each fold holds out of each row, with a column for each fold.

    The folds ignore the order of the rows. A weight that counts subjects is shared out as its
    subjects would be, so it equals repeated rows.
    """
    rng = np.random.default_rng(seed)
    if sample.cluster is not None:
        fold = deal_folds(sample.time, sample.event, sample.cluster_ranks(), n_folds, rng)
        return np.eye(n_folds)[fold] * sample.weight[:, None]
    first, group = sample.distinct()
    total = np.rint(np.bincount(group, sample.weight)).astype(np.int64)
    counts = np.eye(n_folds)[
        deal_folds(sample.time[first], sample.event[first], None, n_folds, rng)
    ]
    counts[total > 1] += rng.multinomial(total[total > 1] - 1, np.full(n_folds, 1 / n_folds))
    # Line up each group's subjects by fold and by row, and count the overlaps.
    order, high = np.argsort(group, kind="stable"), np.empty(len(sample))
    high[order] = np.rint(sample.weight[order]).cumsum() - (total.cumsum() - total)[group[order]]
    low = high - np.rint(sample.weight)
    passed = np.clip(counts.cumsum(axis=1)[group], low[:, None], high[:, None])
    return np.diff(passed, prepend=low[:, None]) * (sample.weight / (high - low))[:, None]


def _deal(time: Array, kinds: Array, k: int, rng: np.random.Generator | None) -> Array:
    """Deal each kind from its latest rows down, since those outlast every t0."""
    fold, dealt = np.empty(len(time), dtype=np.intp), 0
    ties = np.arange(len(time)) if rng is None else rng.permutation(len(time))
    order = np.lexsort([ties, -time, kinds])
    for kind in np.unique(kinds):
        rows = order[kinds[order] == kind]
        turns = (dealt + np.arange(len(rows))) % k
        if rng is not None:
            turns = turns[np.lexsort([rng.random(len(rows)), np.arange(len(rows)) // k])]
        fold[rows], dealt = turns, dealt + len(rows)
    return fold
