"""Folds with a fair share of the events."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from qrlearn._compat import StoredOptions
from qrlearn._data.calls import public_call
from qrlearn._data.clusters import cluster_numbers
from qrlearn._data.columns import count_rows
from qrlearn._data.folds import deal_folds
from qrlearn._data.options import check_choice, check_count
from qrlearn._data.target import read_target
from qrlearn._data.vectors import check_length
from qrlearn._docstrings import fill_docstring
from qrlearn._utils import Array, counted
from qrlearn._warnings import warn


class EventStratifiedKFold(StoredOptions, BaseCrossValidator):
    """K folds, each with its share of the censored rows and of each cause, early and late.

    The rows of each kind are sorted by time, and every ``n_splits`` consecutive ones go to
    different folds. Beyond any ``t0``, the folds' numbers of events of a cause then differ by at
    most one, so one splitter suits every ``t0``.

    If ``y`` has clusters, each stays in one fold. They are dealt like rows, by their number of
    events and the time of the last.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=False
        Deal the consecutive rows out at random, and not in turn.
    n_repeats : int, default=1
        The number of times to deal, with ``shuffle``. Each gives ``n_splits`` further folds.
    random_state : int, optional
        The seed, with ``shuffle``.

    Examples
    --------
    >>> from qrlearn.datasets import load_lung
    >>> from qrlearn.model_selection import EventStratifiedKFold
    >>> X, y = load_lung(return_X_y=True)
    >>> [int(y["event"][test].sum()) for _, test in EventStratifiedKFold().split(X, y)]
    [33, 33, 33, 33, 33]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        n_repeats: int = 1,
        random_state: Any = None,
    ) -> None:
        self.n_splits = check_count(n_splits, "n_splits", 2)
        self.shuffle = check_choice(shuffle, "shuffle", (False, True))
        self.n_repeats = check_count(n_repeats, "n_repeats")
        if not shuffle and (random_state is not None or n_repeats > 1):
            raise ValueError("random_state and n_repeats have no effect unless shuffle=True.")
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds, over all repeats. The arguments are ignored."""
        return self.n_splits * self.n_repeats

    @public_call
    @fill_docstring()
    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of each fold's training and test rows.

        Parameters
        ----------
        X : array-like or None
            Only its length is checked.
        %(y)s
        groups : None
            Not used: the clusters are those of ``y``.

        Yields
        ------
        train, test : numpy.ndarray
        """
        if y is None:
            raise ValueError("EventStratifiedKFold needs the target: call split(X, y).")
        target, k = read_target(y, coded=True, intervals=True), self.n_splits
        cluster = cluster_numbers(target)
        if groups is not None and cluster is None:
            warn(
                "EventStratifiedKFold ignores groups. To keep them together, pass them to "
                "make_target as cluster, or use GroupKFold."
            )
        if X is not None:
            check_length("X", count_rows(X), len(target))
        if len(target) < k:
            raise ValueError(f"n_splits={k} is more than the {counted(len(target))} of y.")
        event = target["event"].astype(np.intp)
        fewest = min(np.unique(event[event > 0], return_counts=True)[1], default=0)
        if fewest < k:
            warn(f"A cause has {counted(fewest, 'event')}, so some of the {k} folds get none.")

        seed = self.random_state
        is_legacy = isinstance(seed, np.random.RandomState)
        rng = np.random.default_rng(seed.randint(2**31 - 1) if is_legacy else seed)
        for _ in range(self.n_repeats):
            fold = deal_folds(target["time"], event, cluster, k, rng if self.shuffle else None)
            for number in range(k):
                yield np.flatnonzero(fold != number), np.flatnonzero(fold == number)
