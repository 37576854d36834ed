"""A path for each group, and their ratio or difference against t0."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from qrlearn._comparison.fits import check_options
from qrlearn._comparison.groups import compare_groups
from qrlearn._compat import Stored
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.reading import read_sample
from qrlearn._data.target import read_target
from qrlearn._data.vectors import check_length, read_labels, read_numbers
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._inference.variance import correlation_of
from qrlearn._parallel import one_blas_thread
from qrlearn._paths.bands import band_level
from qrlearn._paths.cells import read_grid, report
from qrlearn._paths.drawing import COLUMNS, draw_paths
from qrlearn._paths.fitting import fit_path
from qrlearn._paths.path import ResidualLifePath
from qrlearn._utils import Array, Notes, held_warnings, listing, relay_labelled
from qrlearn.exceptions import NotIdentifiedError

_MOST_GROUPS = 12  # a plot cannot tell more curves apart
_SCALE_LEVEL = 0.8  # of the intervals that give the scale: low enough that they are seldom open


class PathComparison(Stored):
    """Residual life against ``t0`` in several groups, as returned by `compare_paths`.

    Attributes
    ----------
    paths : dict
        Each group's `ResidualLifePath`, in the order of the groups.
    contrast : {"ratio", "difference"}
        How each later group is set against the first.
    confidence_level : float
        The coverage of each pointwise interval, and of each curve's band as a whole.
    """

    def __init__(
        self,
        paths: dict[Any, ResidualLifePath],
        contrasts: pd.DataFrame,
        contrast: str,
        confidence_level: float,
    ) -> None:
        self.paths, self.contrast, self.confidence_level = paths, contrast, confidence_level
        self._contrasts = contrasts

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the contrasts. Each group's own table is ``paths[group].predict_frame()``.

        Returns
        -------
        pandas.DataFrame
            One row for each later ``group``, ``t0`` and ``quantile``, with the columns of
            `ResidualLifePath.to_frame` and the pointwise ``pvalue`` for no difference.
        """
        return self._contrasts.copy()

    def plot(self, *, against: str | None = None, unit: str | None = None, ax: Any = None) -> Any:
        """Draw each group's residual life with its band.

        Parameters
        ----------
        against, unit, ax : optional
            As for `ResidualLifePath.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curves = [(str(group), path.predict_frame()) for group, path in self.paths.items()]
        label = next(iter(self.paths.values()))._label(unit)
        level = self.confidence_level
        return draw_paths(ax, curves, against, level, unit, label, floor=0.0)

    def plot_contrast(
        self, *, against: str | None = None, unit: str | None = None, ax: Any = None
    ) -> Any:
        """Draw each later group's ratio to the first, or its difference from it, with its band.

        Parameters
        ----------
        against, unit, ax : optional
            As for `ResidualLifePath.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ratio, (first, *later), frame = self.contrast == "ratio", self.paths, self._contrasts
        sign = "/" if ratio else "−"
        curves = [(f"{group} {sign} {first}", frame[frame["group"] == group]) for group in later]
        what = self.paths[first]._label(None if ratio else unit)
        label = f"{'Ratio of' if ratio else 'Difference in'} {what[0].lower()}{what[1:]}"
        label += f"\n{curves[0][0]}" if len(curves) == 1 else ""
        level = self.confidence_level
        return draw_paths(ax, curves, against, level, unit, label, null=float(ratio), log=ratio)

    def __repr__(self) -> str:
        table = self._contrasts.to_string(index=False, float_format="{:.4g}".format)
        return f"{self.contrast.capitalize()} against group {next(iter(self.paths))!r}\n{table}"


@public_call
@fill_docstring()
def compare_paths(
    estimator: InferenceMixin,
    y: Any,
    groups: Any,
    *,
    t0: Any = None,
    quantile: Any = None,
    contrast: str = "ratio",
    method: str | None = None,
    confidence_level: float = 0.95,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: int | None = None,
) -> PathComparison:
    """Follow residual life over time in independent groups, and set each against the first.

    At each cell the contrast is that of `compare_groups`, under the same assumptions. Its band
    covers all cells at once, so it allows for having looked at many times.

    Parameters
    ----------
    estimator : estimator
        A one-sample or parametric estimator. It is cloned.
    %(y)s
    groups : array-like of shape (n_samples,)
        Each row's group. Groups are in sorted order, or in the order of a categorical.
    t0, quantile : float or increasing array-like, optional
        The grid, as for `residual_life_path`.
    contrast : {"ratio", "difference"}, default="ratio"
        A later group over the first, or a later group less the first.
    method, confidence_level, sample_weight, n_jobs, verbose : optional
        As for `residual_life_path`.

    Returns
    -------
    PathComparison
        With ``paths``, ``to_frame``, ``plot`` and ``plot_contrast``.

    Examples
    --------
    >>> from qrlearn import KaplanMeierQRL, compare_paths
    >>> times, groups = [1, 2, 3, 4, 5, 2, 4, 6, 8, 10], ["a"] * 5 + ["b"] * 5
    >>> compare_paths(KaplanMeierQRL(), times, groups, t0=[0, 2]).to_frame()["estimate"].tolist()
    [2.0, 2.0]
    """
    check_options(estimator, "compare_paths", method, None)
    options.check_choice(contrast, "contrast", ("ratio", "difference"))
    y = read_target(y)
    weight: Array = np.ones(len(y))
    if sample_weight is not None:
        weight = read_numbers(sample_weight, "sample_weight")
        check_length("sample_weight", len(weight), len(y))
    codes, labels = read_labels(groups, "groups", len(y))
    if not 2 <= len(labels) <= _MOST_GROUPS:
        raise ValueError(f"groups must have 2 to {_MOST_GROUPS} labels, not {listing(labels)}.")
    sample = read_sample(y, weight)
    weight = np.bincount(sample.rows, sample.weight, len(y))  # what is left out is said once
    with held_warnings():
        times, quantiles = read_grid(estimator, sample, t0, quantile)
    fit_group = partial(
        fit_path,
        t0=times,
        quantile=quantiles if hasattr(estimator, "quantile") else None,
        method=method,
        confidence_level=confidence_level,
        n_jobs=n_jobs,
        verbose=verbose,
    )

    paths, said, raised = {}, {}, []
    for code, label in enumerate(labels):
        rows = codes == code
        with held_warnings() as notes:
            try:
                paths[label], said[label] = fit_group(
                    estimator,
                    None,
                    y[rows],
                    sample_weight=weight[rows],
                    notes_in=f".paths[{label!r}].cells['note']",
                )
            except NotIdentifiedError as error:
                raise NotIdentifiedError(f"Group {label!r}: {error}") from error
        raised.append((f"Group {label!r}", notes))
    relay_labelled(raised)
    tables = []
    for code, label in enumerate(labels[1:], 1):
        rows = np.isin(codes, (0, code))
        pair = pd.Categorical.from_codes(codes[rows], labels)
        compare = partial(
            compare_groups,
            y=y[rows],
            groups=pair,
            contrast=contrast,
            method=method,
            sample_weight=weight[rows],
        )
        both, known = (paths[labels[0]], paths[label]), said[labels[0]] | said[label]
        tables.append(_contrast_path(*both, compare, contrast == "ratio", known))
        tables[-1].insert(0, "group", [label] * len(tables[-1]))
    return PathComparison(paths, pd.concat(tables, ignore_index=True), contrast, confidence_level)


def _contrast_path(
    first: ResidualLifePath, second: ResidualLifePath, compare: Any, ratio: bool, said: set[str]
) -> pd.DataFrame:
    """Tabulate the contrast. The groups' own paths have passed on the warnings of kinds `said`."""
    both = np.intersect1d(first._fitted, second._fitted)
    values = np.full((len(first.cells), len(COLUMNS) + 1), np.nan)
    if len(both):
        level = first.confidence_level
        with one_blas_thread():
            levels = level, band_level(_contrast_correlation([first, second], both, ratio), level)
        models = [clone(first.estimators[cell]) for cell in both]
        found = first._map(partial(_contrast, compare, levels), models, "Contrasts")
        values[both], notes = zip(*found, strict=True)
        fresh = [[note for note in some if note.kind not in said] for some in notes]
        report([first._labels[first._fitted.index(cell)] for cell in both], fresh)
    table = pd.DataFrame(values, columns=[*COLUMNS, "pvalue"])
    identified = first.cells["identified"] & second.cells["identified"]
    return first.cells[["t0", "quantile"]].join(table).assign(identified=identified)


def _contrast(
    compare: Any, levels: tuple[float, float], model: InferenceMixin
) -> tuple[Array, Notes]:
    with held_warnings() as notes:
        point, band = (compare(model, confidence_level=level) for level in levels)
    ends = *point.confidence_interval, *band.confidence_interval
    return np.array([point.estimate, *ends, point.pvalue]), notes


def _contrast_correlation(paths: list[ResidualLifePath], cells: Array, ratio: bool) -> Array:
    """Add the groups' covariances. An influence has no scale, so intervals supply it."""
    covariance, bounded = np.zeros((len(cells), len(cells))), np.ones(len(cells), dtype=bool)
    for path in paths:
        place = np.searchsorted(path._fitted, cells)
        correlation = path._correlations([view.residual_life for view in path._views])[0]
        with held_warnings(), np.errstate(divide="ignore", invalid="ignore"):
            ends = [
                path._models[k].predict_confidence_interval(None, _SCALE_LEVEL, path.method)
                for k in place
            ]
            width = np.diff(np.log(ends) if ratio else ends).ravel()
        bounded &= np.isfinite(width)
        width = np.where(bounded, width, 0.0)
        covariance += correlation[np.ix_(place, place)] * np.outer(width, width)
    return correlation_of(covariance * np.outer(bounded, bounded))
