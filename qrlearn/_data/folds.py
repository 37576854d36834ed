"""Dealing rows into folds, each with a fair share of the events and only whole clusters."""

import numpy as np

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
