"""The table of a comparison of models."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from qrlearn._axes import AS_WRITTEN, COLORS, get_axes
from qrlearn._estimators.heading import censoring_words
from qrlearn._inference.results import Summary, annotated
from qrlearn._utils import listing

_PAIRED = ["difference", "std_error", "lower", "upper", "pvalue"]
_ON_THE_SCORES_SCALE = ["score", "std", *_PAIRED[:-1]]


class ModelComparison(Summary):
    """The table of ``compare_models``: a data frame with one row a model, best first.

    Its columns are the mean ``score`` and its ``std`` over the folds; the ``difference`` from
    the best model with its ``std_error``, interval (``lower``, ``upper``) and ``pvalue``; and the
    number of folds in which the model ``failed``. A comparison at several times is indexed by
    ``model`` and ``t0``, and each time has its own best model.

    Attributes
    ----------
    fold_scores : pandas.DataFrame
        One row a fold and one column for each row of the table.
    censoring : str, list or None
        The model of censoring behind the scores; None for a scorer of the user's own. If it differs
        between the times, a dict with that of each.
    """

    _metadata: ClassVar[list[str]] = [*Summary._metadata, "fold_scores", "censoring", "_label"]
    censoring: Any = None

    def _written(self) -> pd.DataFrame:
        written = super()._written()
        # The best model's comparison with itself says nothing.
        is_best = np.flatnonzero(self._numbers("difference") == 0)
        is_best = is_best[~self._times[is_best].duplicated()]
        written.iloc[is_best, np.flatnonzero([name in _PAIRED for name in written])] = ""
        none_failed = (self._numbers("failed") == 0).all()
        return written.loc[:, [not (none_failed and name == "failed") for name in written]]

    @property
    def _times(self) -> pd.Index:
        """Each row's time, or 0 for all if the table has only one."""
        has_times = "t0" in self.index.names
        return self.index.get_level_values("t0") if has_times else pd.Index(np.zeros(len(self)))

    def _numbers(self, name: str) -> np.ndarray:
        """Return a column, or NaN if an edit has taken it away or turned it into text."""
        names = list(self.columns)
        column = self.iloc[:, names.index(name)] if name in names else None
        if column is None or column.dtype.kind not in "fiu":
            return np.full(len(self), np.nan)
        return column.to_numpy(float, na_value=np.nan)

    def _cell(self, value: Any, column: Any) -> str:
        if column in _ON_THE_SCORES_SCALE and isinstance(value, float):
            return self._write(value, extra=1)
        return super()._cell(value, column)

    def _write(self, value: float, extra: int = 0) -> str:
        """Write a value to the decimals that give the largest score three digits, or more."""
        scores = np.abs(self._numbers("score"))
        largest = scores[np.isfinite(scores)].max(initial=0.0)
        if not largest or not np.isfinite(value):
            return super()._cell(value, None)
        digits = max(0, 2 + extra - int(np.floor(np.log10(largest))))
        return f"{round(value, digits) + 0.0:.{digits}f}"

    def _with_rows(self, rows: pd.DataFrame, notes: Sequence[str]) -> "ModelComparison":
        """Return another table of the same score and level."""
        table = ModelComparison(rows)
        table._label = self._label
        return annotated(table, self._heading, notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the table as a plain data frame.

        Returns
        -------
        pandas.DataFrame
        """
        return pd.DataFrame(self, copy=True)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each model's difference from the best, with its interval and its folds.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if gone := [name for name in ("score", "difference", "lower", "upper") if name not in self]:
            raise ValueError(f"The plot needs the columns {listing(gone)}: edit a copy instead.")
        ax, place = get_axes(ax), np.arange(len(self))
        scores = self.fold_scores
        by_time = [scores] if scores.columns.nlevels == 1 else _by_time(scores)
        folds = pd.concat(map(_less_the_best, by_time), axis=1).reindex(columns=self.index)
        folds = folds.where(np.tile(self["score"].notna(), (len(folds), 1)))
        ax.axvline(0, color="0.4", ls="--", lw=1)
        ax.plot(folds.T.to_numpy().ravel(), place.repeat(len(folds)) + 0.18, "|", color="0.55")
        ax.hlines(place, self["lower"], self["upper"], color=COLORS[0], lw=1.8)
        ax.plot(self["difference"], place, "o", color=COLORS[0])
        shown = [self._write(score) or "failed" for score in self["score"]]
        names = list(self.index)
        if self.index.names == ["model", "t0"]:
            names = [f"{model} at t0 = {time:g}" for model, time in names]
            for edge in np.flatnonzero(np.diff(self._times)):
                ax.axhline(edge + 0.55, color="0.85", lw=1)
        labels = [f"{name} ({score})" for name, score in zip(names, shown, strict=True)]
        ax.set_yticks(place, labels, **AS_WRITTEN)
        ax.set_ylim(len(self) - 0.4, -0.6)
        ax.set_xlabel(self._label)
        return ax


def _by_time(scores: pd.DataFrame) -> list[pd.DataFrame]:
    times = scores.columns.get_level_values("t0")
    return [scores.loc[:, times == time] for time in times.unique()]


def _less_the_best(scores: pd.DataFrame) -> pd.DataFrame:
    return scores.sub(scores[scores.dropna(how="all").mean(skipna=False).idxmax()], axis=0)


def stacked(tables: dict[float, ModelComparison]) -> ModelComparison:
    """Join the comparisons at several times."""
    first, names = next(iter(tables.values())), ["t0", "model"]
    rows = pd.concat({time: one.to_frame() for time, one in tables.items()}, names=names)
    folds = pd.concat({time: one.fold_scores for time, one in tables.items()}, axis=1, names=names)
    censoring = {time: one.censoring for time, one in tables.items()}
    are_alike = all(one._notes == first._notes for one in tables.values())
    notes = [
        f"Censoring model of the score at t0 = {time:g}: {censoring_words(one)}"
        for time, one in censoring.items()
    ]
    table = first._with_rows(rows.swaplevel(), first._notes if are_alike else notes)
    table.fold_scores = folds.swaplevel(axis=1)
    table.censoring = first.censoring if are_alike else censoring
    return table
