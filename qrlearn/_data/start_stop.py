"""Start/stop rows: a censored row is continued by the row of its cluster that enters as it ends."""

import numpy as np
import pandas as pd

from qrlearn._utils import Array, counted
from qrlearn._warnings import warn

# Rows look like start/stop data if this share of the late entries meet a censored row's end, beyond
# what ties explain, and if that excess is this many standard deviations.
_TELLING_SHARE, _TELLING_DEVIATIONS = 0.25, 3.0


def successors(
    cluster: Array, entry: Array, time: Array, event: Array, traits: Array, *, alike: bool = False
) -> Array:
    """Return the position of the row that continues each row, or -1.

    Two members of a cluster may be split at one time. So rows with equal `traits` are paired first,
    and with `alike` no others are. The rest are paired in the order of the rows.
    """
    following = np.full(len(time), -1)
    ends, starts = np.flatnonzero(event == 0), np.flatnonzero(entry > 0)
    joint = numbered(cluster[np.r_[ends, starts]], np.r_[time[ends], entry[starts]])
    is_end = np.arange(len(joint)) < len(ends)
    meets = np.isin(joint, joint[is_end]) & np.isin(joint, joint[~is_end])
    rows, joint, is_end = np.r_[ends, starts][meets], joint[meets], is_end[meets]
    kind = numbered(joint, *traits[rows].T)
    left, right = _pairs(kind, is_end)
    following[rows[left]] = rows[right]
    if alike:
        return following
    rest = np.delete(np.arange(len(rows)), np.r_[left, right])
    left, right = (rest[side] for side in _pairs(joint[rest], is_end[rest]))
    following[rows[left]] = rows[right]
    n_kinds = np.bincount(joint[rest][np.unique(kind[rest], return_index=True)[1]])
    if unclear := np.count_nonzero(n_kinds[joint[left]] > 2):
        warn(
            f"It is unclear which row continues which in {counted(unclear, 'case')}: several rows "
            "of one cluster end or enter at the same time. They are paired in the order of the "
            "rows, so keep the members of a cluster in one order."
        )
    return following


def numbered(*columns: Array) -> Array:
    """Number the distinct combinations of values. NaN equals NaN."""
    number = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        number = pd.factorize(number * len(values) + codes)[0]
    return number


def _pairs(key: Array, is_end: Array) -> tuple[Array, Array]:
    """Pair the k-th end of each key with its k-th start, and return the positions of both."""
    turn = pd.Series(key).groupby(2 * key + is_end).cumcount().to_numpy()
    slot, ends, starts = numbered(key, turn), np.flatnonzero(is_end), np.flatnonzero(~is_end)
    _, left, right = np.intersect1d(slot[ends], slot[starts], True, return_indices=True)
    return ends[left], starts[right]


def last_rows(following: Array) -> Array:
    """Return the row at which each row's chain of `successors` ends."""
    last = np.where(following < 0, np.arange(len(following)), following)
    while ((farther := last[last]) != last).any():
        last = farther
    return last


def is_first(following: Array) -> Array:
    """Tell which rows continue no other."""
    first = np.ones(len(following), dtype=bool)
    first[following[following >= 0]] = False
    return first


def check_unmarked(entry: Array, time: Array, event: Array) -> None:
    """Warn if rows without a cluster enter just as censored ones end, more than ties explain."""
    if not entry.any():
        return
    late, ends = np.sort(entry[entry > 0]), np.sort(time[event == 0])  # sorted, to search in cache
    if (ends.searchsorted(late) == ends.searchsorted(late, "right")).all():
        return
    grid = np.unique(np.r_[0.0, late, time])
    tick = np.diff(grid).min()
    entering, ending = (np.bincount(grid.searchsorted(t), None, len(grid)) for t in (late, ends))
    # Ties alone would match an entry as often with an end that is one tick of the clock away.
    near = np.diff(grid) < 1.5 * tick
    by_chance = max(
        np.minimum(entering[1:], ending[:-1]) @ near, np.minimum(entering[:-1], ending[1:]) @ near
    )
    met = np.minimum(entering, ending).sum()
    # On a coarse clock only the order of the rows tells: each would follow its predecessor.
    in_turn = np.count_nonzero((event[:-1] == 0) & (time[:-1] == entry[1:]))
    reversed_turn = np.count_nonzero((event[1:] == 0) & (time[1:] == entry[:-1]))
    if any(
        found - expected
        >= max(_TELLING_SHARE * len(late), _TELLING_DEVIATIONS * np.sqrt(found + expected))
        for found, expected in ((met, by_chance), (in_turn, reversed_turn))
    ) or 1 < in_turn == len(late):
        warn(
            f"These look like start/stop rows: {met:,} of the {len(late):,} that enter late do so "
            "just as a censored row ends. Without a cluster each row counts as a subject of its "
            "own. Name the subjects with make_target(..., cluster=id)."
        )
