"""A path for each group, and their ratio or difference against t0."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from sklearn.base import clone

from qrlearn._axes import COLUMNS, MOST_CURVES, group_numbers
from qrlearn._comparison.fits import check_options
from qrlearn._comparison.groups import fit_comparison
from qrlearn._comparison.results import method_line
from qrlearn._compat import Stored
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.clusters import cluster_numbers
from qrlearn._data.labels import read_labels
from qrlearn._data.reading import read_sample, with_clusters_of
from qrlearn._data.target import read_target
from qrlearn._data.vectors import check_length, read_numbers
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._inference.results import annotated
from qrlearn._inference.variance import cluster_correlation, correlation_of
from qrlearn._parallel import one_blas_thread
from qrlearn._paths.bands import band_level, sidak_level
from qrlearn._paths.cells import read_grid, report
from qrlearn._paths.drawing import AtRisk, Curve, draw_paths
from qrlearn._paths.fitting import fit_path
from qrlearn._paths.path import ResidualLifePath
from qrlearn._paths.table import ResidualLifeTable
from qrlearn._utils import Array, listing
from qrlearn._warnings import Notes, first_of_each_kind, held_warnings, relay_labelled, warn
from qrlearn.exceptions import NotIdentifiedError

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
    interpolated : bool or None
        Whether the contrasts smooth over the steps of their statistic. It is None in a comparison
        that version 0.1.0 stored.
    """

    def __init__(
        self,
        paths: dict[Any, ResidualLifePath],
        contrasts: pd.DataFrame,
        contrast: str,
        confidence_level: float,
        interpolated: bool | None,
    ) -> None:
        self.paths, self.contrast, self.confidence_level = paths, contrast, confidence_level
        self._contrasts, self.interpolated = contrasts, interpolated

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the contrasts, beside the groups' own residual lives.

        Returns
        -------
        pandas.DataFrame
            One row for each later ``group``, ``t0`` and ``quantile``, with the columns of
            `ResidualLifePath.to_frame` and the pointwise ``pvalue`` for no difference. Then come
            ``group_estimate``, ``group_lower`` and ``group_upper``, and the same for the first
            group as ``reference_estimate`` and so on. With strata, ``homogeneity_pvalue`` tests
            that they have a contrast in common.
        """
        return self._contrasts.copy()

    def plot(
        self,
        *,
        against: str | None = None,
        unit: str | None = None,
        at_risk: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw each group's residual life with its band.

        Parameters
        ----------
        against, unit, at_risk, ax : optional
            As for `ResidualLifePath.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curves = [self._curve(g, str(g), path.predict_frame()) for g, path in self.paths.items()]
        label = next(iter(self.paths.values()))._label(unit)
        level, counts = self.confidence_level, self._counts() if at_risk else []
        return draw_paths(ax, curves, against, level, unit, label, at_risk=counts, floor=0.0)

    def plot_contrast(
        self,
        *,
        against: str | None = None,
        unit: str | None = None,
        at_risk: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw each later group's ratio to the first, or its difference from it, with its band.

        Parameters
        ----------
        against, unit, at_risk, ax : optional
            As for `ResidualLifePath.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ratio, (first, *later), frame = self.contrast == "ratio", self.paths, self._contrasts
        sign = "/" if ratio else "−"
        curves = [self._curve(g, f"{g} {sign} {first}", frame[frame["group"] == g]) for g in later]
        what = self.paths[first]._label(None if ratio else unit)
        label = f"{'Ratio of' if ratio else 'Difference in'} {what[0].lower()}{what[1:]}"
        label += f"\n{curves[0][0]}" if len(curves) == 1 else ""
        style: dict[str, Any] = {"null": float(ratio), "log": ratio}
        style["at_risk"] = self._counts() if at_risk else []
        return draw_paths(ax, curves, against, self.confidence_level, unit, label, **style)

    def _curve(self, group: Any, name: str, frame: pd.DataFrame) -> Curve:
        return Curve(name, frame, self.paths[group]._group_number)

    def _counts(self) -> list[AtRisk]:
        return [line for group, path in self.paths.items() for line in path._counts(str(group))]

    def _printed(self) -> ResidualLifeTable:
        (first, path), frame = next(iter(self.paths.items())), self._contrasts
        axes = ["group", "t0", "quantile"][: 2 + (len(path.quantile) > 1)]
        own = {"reference_estimate": "reference", "group_estimate": "own"}
        shown = [*own, *COLUMNS, "pvalue", "homogeneity_pvalue"]
        names = own | {"estimate": self.contrast}
        table = frame.set_index(axes).filter(shown).rename(columns=names)
        heading = f"{path._label(None)}: each group's {self.contrast} against group {first!r}"
        notes = [f"{100 * self.confidence_level:g}% pointwise intervals and simultaneous bands"]
        if "homogeneity_pvalue" in frame:
            notes.append(f"The {self.contrast} is within strata; the groups' own values pool them.")
        if self.interpolated is not None:
            notes.append(method_line(path.method, self.interpolated))
        return annotated(ResidualLifeTable(table), [heading], notes)

    def __repr__(self) -> str:
        return repr(self._printed())

    def _repr_html_(self) -> str:
        return self._printed()._repr_html_()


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
    strata: Any = None,
    method: str | None = None,
    confidence_level: float = 0.95,
    interpolate: bool | None = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: int | None = None,
) -> PathComparison:
    """Follow residual life over time in several groups, and set each against the first.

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
    strata : array-like of shape (n_samples,), optional
        Each row's stratum. The contrast is then the one that the strata have in common, with its
        own test, and its band assumes the worst correlation. Each group's own path pools the
        strata, so it is not adjusted for them.
    method, confidence_level, sample_weight, n_jobs, verbose : optional
        As for `residual_life_path`.
    interpolate : bool, optional
        As for `compare_groups`.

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
    check_options(estimator, "compare_paths", method, interpolate)
    options.check_choice(contrast, "contrast", ("ratio", "difference"))
    y = read_target(y, intervals=True)
    weight: Array = np.ones(len(y))
    if sample_weight is not None:
        weight = read_numbers(sample_weight, "sample_weight")
        check_length("sample_weight", len(weight), len(y))
    codes, labels = read_labels(groups, "groups", len(y))
    if not 2 <= len(labels) <= MOST_CURVES:
        raise ValueError(f"groups must have 2 to {MOST_CURVES} labels, not {listing(labels)}.")
    if strata is not None:
        strata = pd.Categorical.from_codes(*read_labels(strata, "strata", len(y)))
    sample = read_sample(y, weight, intervals=True)
    y = with_clusters_of(sample, y)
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

    paths, said, raised, numbers = {}, {}, [], group_numbers(groups, labels)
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
                    group_number=numbers[code],
                )
            except NotIdentifiedError as error:
                raise NotIdentifiedError(f"Group {label!r}: {error}") from error
        raised.append((f"Group {label!r}", notes))
    relay_labelled(raised)
    tables, interpolated, cluster = [], False, cluster_numbers(y)
    for code, label in enumerate(labels[1:], 1):
        rows = np.isin(codes, (0, code))
        pair = pd.Categorical.from_codes(codes[rows], labels)
        compare = partial(
            fit_comparison,
            y=y[rows],
            groups=pair,
            contrast=contrast,
            null=None,
            strata=None if strata is None else strata[rows],
            method=method,
            confidence_level=confidence_level,
            interpolate=interpolate,
            sample_weight=weight[rows],
        )
        both, known = (paths[labels[0]], paths[label]), said[labels[0]] | said[label]
        clusters = None if cluster is None else [cluster[codes == k] for k in (0, code)]
        correlate = partial(_contrast_correlation, ratio=contrast == "ratio", clusters=clusters)
        table, smoothed = _contrast_path(
            *both, compare, contrast == "ratio", correlate if strata is None else None, known
        )
        table.insert(0, "group", [label] * len(table))
        tables.append(table)
        interpolated |= smoothed
    with held_warnings() as notes:
        own = {label: path._pointwise() for label, path in paths.items()}
    for note in first_of_each_kind(notes):
        if not any(note.kind in kinds for kinds in said.values()):
            note.relay()
    reference = own.pop(labels[0]).add_prefix("reference_")
    tables = [
        table.join([values.add_prefix("group_"), reference])
        for table, values in zip(tables, own.values(), strict=True)
    ]
    contrasts = pd.concat(tables, ignore_index=True)
    return PathComparison(paths, contrasts, contrast, confidence_level, interpolated)


def _contrast_path(
    first: ResidualLifePath,
    second: ResidualLifePath,
    compare: Any,
    ratio: bool,
    correlate: Any,
    said: set[str],
) -> tuple[pd.DataFrame, bool]:
    """Tabulate the contrast, and tell whether it interpolated. With strata, `correlate` is None.

    The groups' own paths have passed on the warnings of kinds `said`.
    """
    both, pooled = np.intersect1d(first._fitted, second._fitted), correlate is not None
    columns = [*COLUMNS, "pvalue", "homogeneity_pvalue"]
    values, interpolated = np.full((len(first.cells), len(columns)), np.nan), ()
    if len(both):
        level = first.confidence_level
        band = sidak_level(level, len(both))  # the paths say nothing of correlation within strata
        if pooled:
            with one_blas_thread():
                band = band_level(correlate([first, second], both), level)
        models = [clone(first.estimators[cell]) for cell in both]
        found = first._map(partial(_contrast, compare, band), models, "Contrasts")
        values[both], interpolated, notes = zip(*found, strict=True)
        fresh = [[note for note in some if note.kind not in said] for some in notes]
        report([first._labels[first._fitted.index(cell)] for cell in both], fresh)
    table = first.cells[["t0", "quantile"]].join(pd.DataFrame(values, columns=columns))
    identified = np.isfinite(table["estimate"]) & ((table["estimate"] > 0) | (not ratio))
    if pooled:
        identified = first.cells["identified"] & second.cells["identified"]
        del table["homogeneity_pvalue"]
    table.insert(table.columns.get_loc("pvalue") + 1, "identified", identified)
    return table, any(interpolated)


def _contrast(compare: Any, band: float, model: InferenceMixin) -> tuple[Array, bool, Notes]:
    with held_warnings() as notes:
        try:
            point, contrast = compare(model)
            ends = *point.confidence_interval, *contrast.interval(band)
        except NotIdentifiedError as error:  # a stratum can run out before its group does
            warn(str(error))
            return np.full(len(COLUMNS) + 2, np.nan), False, notes
    homogeneity = point.homogeneity.pvalue if point.homogeneity else np.nan
    pvalues = (point.common or point).pvalue, homogeneity
    return np.array([point.estimate, *ends, *pvalues]), point.interpolated, notes


def _contrast_correlation(
    paths: list[ResidualLifePath], cells: Array, ratio: bool, clusters: list[Array] | None = None
) -> Array:
    """Correlate the contrasts at some cells. `clusters` numbers those of each group's rows.

    An influence has no scale, so intervals supply it.
    """
    places, widths = [np.searchsorted(path._fitted, cells) for path in paths], []
    for path, place in zip(paths, places, strict=True):
        with held_warnings(), np.errstate(divide="ignore", invalid="ignore"):
            ends = [
                path._models[k].predict_confidence_interval(None, _SCALE_LEVEL, path.method)
                for k in place
            ]
            widths.append(np.diff(np.log(ends) if ratio else ends).ravel())
    first, second = np.where(np.isfinite(widths).all(axis=0), widths, 0.0)
    if clusters is None:
        each = [path._correlations([v.residual_life for v in path._views])[0] for path in paths]
        joint = block_diag(*(one[np.ix_(k, k)] for one, k in zip(each, places, strict=True)))
    else:
        influences = []
        for path, place, offset in zip(paths, places, (0, len(clusters[0])), strict=True):
            for view in (path._views[k] for k in place):
                found = None
                with suppress(NotIdentifiedError):
                    found = view.influence(view.residual_life)
                influences.append(found and found._replace(rows=found.rows + offset))
        joint = cluster_correlation(influences, np.concatenate(clusters))
    difference = np.hstack([-np.diag(first), np.diag(second)])
    return correlation_of(difference @ joint @ difference.T)
