"""The result of fitting over a grid of times and quantiles."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._axes import COLUMNS, MOST_CURVES
from qrlearn._compat import Stored
from qrlearn._data.calls import public_call
from qrlearn._data.columns import count_rows, for_any_model
from qrlearn._estimators.view import ModelView
from qrlearn._inference.quantities import Quantities
from qrlearn._parallel import Workers, one_blas_thread
from qrlearn._paths.bands import band_level, correlations
from qrlearn._paths.cells import Cell, report
from qrlearn._paths.drawing import AtRisk, Curve, draw_paths, panels, residual_life_label
from qrlearn._utils import Array, listing
from qrlearn._warnings import Notes, held_warnings, warn
from qrlearn.exceptions import NotIdentifiedError


class ResidualLifePath(Stored):
    """Fits over a grid of times and quantiles, as returned by `residual_life_path`.

    A band covers one parameter, or one row's residual life, at all cells of the grid at once.
    It says nothing of the times between them. Intervals are computed when first asked for.

    Attributes
    ----------
    t0, quantile : numpy.ndarray
        The grid. For `MeanResidualLife` the one quantile is ``nan``.
    cells : pandas.DataFrame
        One row a cell: ``t0``, ``quantile``, the numbers of ``survivors`` and their ``events``,
        whether it is ``identified``, and a ``note`` with the fit's warnings or its failure.
    estimators : list
        The fitted model for each row of ``cells``; None where the fit failed.
    method : str
        The inference method.
    confidence_level : float
        The coverage of each pointwise interval, and of each band as a whole.
    """

    _at_risk: pd.Series | None = None
    _group_number = 0

    def __init__(
        self,
        cells: Sequence[Cell],
        table: pd.DataFrame,
        n_rows: int,
        method: str,
        confidence_level: float,
        workers: Workers,
        preprocessing: Any,
        at_risk: pd.Series,
        group_number: int,
    ) -> None:
        self._at_risk, self._group_number = at_risk, group_number
        self.cells, self.method, self.confidence_level = table, method, confidence_level
        self.t0, self.quantile = table["t0"].unique(), table["quantile"].unique()
        self.estimators = [cell.model for cell in cells]
        self._fitted = [k for k, cell in enumerate(cells) if cell.model is not None]
        self._models = [cell.model for cell in cells if cell.model is not None]
        self._labels = [cells[k].label for k in self._fitted]
        self._n_rows, self._workers, self._preprocessing = n_rows, workers, preprocessing

    @property
    def _views(self) -> list[ModelView]:
        return [ModelView(model) for model in self._models]

    def _map(self, function: Callable[[Any], Any], tasks: Sequence[Any], label: str) -> list[Any]:
        return self._workers.map(function, tasks, label)

    @cached_property
    def _values(self) -> dict[str, Array]:
        """The parameters whose intervals have been found so far."""
        return {}

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the parameters.

        Returns
        -------
        pandas.DataFrame
            One row for each ``parameter``, ``t0`` and ``quantile``: the ``estimate``, its
            pointwise ``lower`` and ``upper``, the simultaneous ``band_lower`` and ``band_upper``,
            and whether it is ``identified``. A failed fit or an aliased coefficient has ``nan``.
        """
        return self._parameter_frame(list(self._models[0].params_.index))

    def _parameter_frame(self, names: list[str]) -> pd.DataFrame:
        """Tabulate some parameters. Intervals are costly, so each one's are found only once."""
        index = self._models[0].params_.index
        wanted = index if self.method == "bootstrap" else names  # there all share one band level
        if new := [name for name in wanted if name not in self._values]:
            which = index.get_indexer(new)
            known = ~np.array([view.aliased[which] for view in self._views])
            estimates = np.where(known, [model.params_[new] for model in self._models], np.nan)
            quantities = [view.parameters.take(which) for view in self._views]
            self._values.update(
                zip(new, self._with_ends(estimates, known, quantities), strict=True)
            )
        return self._tabulate(
            "parameter", pd.Index(names), np.array([self._values[n] for n in names])
        )

    def _label(self, unit: str | None) -> str:
        return residual_life_label(self.quantile, unit, self._views[0].estimand.cause)

    def _counts(self, name: str = "") -> list[AtRisk]:
        """Return the numbers at risk for a plot. A path that 0.1.0 stored has none."""
        return [] if self._at_risk is None else [AtRisk(name, self._at_risk, self._group_number)]

    @public_call
    def predict(self, X: Any) -> Array:
        """Predict the remaining time at every cell.

        Separate fits can cross. Each row's predictions at one ``t0`` are therefore sorted along
        the quantiles, which never moves them further from a truth that is itself in order.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), or None
            Covariates. A model without covariates also takes None, for one prediction.

        Returns
        -------
        numpy.ndarray of shape (n_samples, len(t0), len(quantile))
            Counted from each cell's ``t0``. It is ``inf`` where the quantile is never reached, and
            ``nan`` where the fit failed or no survivor has the row's level of a covariate.
        """
        return self._uncrossed(self._on_grid(self._predict(X)[0]))

    @public_call
    def predict_frame(self, X: Any = None) -> pd.DataFrame:
        """Tabulate predictions with their intervals and bands.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), optional
            Covariates, if the model has any.

        Returns
        -------
        pandas.DataFrame
            Like ``to_frame``, with ``row`` (a data frame's index, or the position) for
            ``parameter``. The ends are sorted along the quantiles, as the predictions are.
        """
        estimates, quantities = self._predict(X)
        values = self._uncrossed(self._with_ends(estimates, ~np.isnan(estimates), quantities))
        labels = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(values))
        return self._tabulate("row", labels.to_flat_index(), values)

    @public_call
    def plot(
        self,
        params: str | Sequence[str] | None = None,
        *,
        X: Any = None,
        against: str | None = None,
        ratio: bool = False,
        unit: str | None = None,
        at_risk: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw parameters, or residual life, against ``t0`` or the quantile.

        Parameters
        ----------
        params : str or sequence of str, optional
            The parameters to draw. By default a regression's coefficients, or the residual life
            of a model without covariates.
        X : array-like or data frame, optional
            Draw the residual life of these few rows instead, named by a data frame's index.
        against : {"t0", "quantile"}, optional
            The horizontal axis; by default ``t0``, unless it has one value. The other gets a
            curve for each of its values.
        ratio : bool, default=False
            Draw coefficients as time or hazard ratios.
        unit : str, optional
            The unit of time, for the axis labels.
        at_risk : bool, default=True
            Write the numbers at risk under an axis of ``t0``.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for all curves, or one a parameter. By default each gets a panel of a new figure.

        Returns
        -------
        matplotlib.axes.Axes, or an array of them for several panels
        """
        style: dict[str, Any] = {"against": against, "level": self.confidence_level, "unit": unit}
        style["at_risk"] = self._counts() if at_risk else []
        if X is not None and params is not None:
            raise ValueError("Pass params to draw parameters, or X to draw predictions, not both.")
        if params is None and (X is not None or not self._views[0].feature_names):
            if ratio:
                raise ValueError("ratio=True is for coefficients. For groups use compare_paths.")
            if (n_rows := 1 if X is None else count_rows(X)) > MOST_CURVES:
                raise ValueError(f"X has {n_rows:,} rows; a plot shows up to {MOST_CURVES}.")
            frame, size = self.predict_frame(X), len(self.cells)
            curves = [frame[start : start + size] for start in range(0, len(frame), size)]
            named = [
                Curve(_row_name(curve["row"].iloc[0]), curve, number)
                for number, curve in enumerate(curves, self._group_number)
            ]
            label = self._label(unit)
            return draw_paths(ax, named, ylabel=label, floor=0.0, **style)
        return self._plot_parameters(params, ratio, ax, style)

    def __repr__(self) -> str:
        return (
            f"ResidualLifePath({type(self._models[0]).__name__}, {len(self.t0)} t0 by "
            f"{len(self.quantile)} quantile: {self.cells['identified'].sum()} of {len(self.cells)} "
            "cells identified)"
        )

    def _plot_parameters(self, params: Any, ratio: bool, ax: Any, style: dict[str, Any]) -> Any:
        view = self._views[0]
        known, no_effect = list(view.model.params_.index), view.no_effect
        if params is None:
            params = [name for name in known if name in no_effect] or known
        names = [params] if isinstance(params, str) else list(params)
        if not names or not set(names) <= set(known):
            raise ValueError(f"Name one or more of the parameters {listing(known, 30)}.")
        if ratio and not (view.ratio_name and set(names) <= set(no_effect)):
            raise ValueError(f"ratio=True is for the coefficients of X, not {listing(names)}.")
        frame = self._parameter_frame(list(dict.fromkeys(names)))
        if ratio:
            with np.errstate(over="ignore"):
                frame[COLUMNS] = np.exp(frame[COLUMNS])
        together = hasattr(ax, "plot") or len(names) == 1
        axes = [ax] if together else panels(ax, len(names))
        groups = [names] if together else [[name] for name in names]
        for k, group in enumerate(groups):
            curves = [
                Curve(name, frame[frame["parameter"] == name], number)
                for number, name in enumerate(group, self._group_number)
            ]
            null = 1.0 if ratio else no_effect.get(group[0])
            is_time = set(group) <= {"residual_life", "below", "above"} and null is None
            if is_time:
                label = self._label(style["unit"])
            elif ratio:
                label = str(view.ratio_name).replace("_", " ").capitalize()
            else:
                label = {0.0: "Coefficient", 1.0: "Ratio, above / below", None: "Estimate"}[null]
            if len(group) == 1 and group[0] not in ("residual_life", "ratio"):
                label = f"{label}: {group[0]}"
            axes[k] = draw_paths(
                axes[k],
                curves,
                ylabel=label,
                null=null,
                log=null == 1.0,
                floor=0.0 if is_time else None,
                legend=k == 0,
                shared_legend=ax is None and not together,
                **style,
            )
        return axes[0] if together else np.array(axes, dtype=object)

    def _predict(self, X: Any) -> tuple[Array, list[Quantities]]:
        """Return each fitted model's predictions, as numbers and as quantities."""
        if self._preprocessing is not None and X is not None:
            X = self._preprocessing.transform(for_any_model(X))
        estimates, quantities, notes = [], [], []
        for view in self._views:
            with held_warnings() as raised:
                values, coded = view.predict_where_known(X)
            estimates.append(values)
            quantities.append(view.predictions(coded))
            notes.append(raised)
        report(self._labels, notes)
        return np.array(estimates), quantities

    def _correlations(self, quantities: Sequence[Quantities]) -> list[Array]:
        with held_warnings(), one_blas_thread():
            return list(correlations(self._views, quantities, self._n_rows))

    def _with_ends(self, estimates: Array, known: Array, quantities: list[Quantities]) -> Array:
        """Return the five `COLUMNS`, with the axes quantity, t0, quantile and column."""
        pairs = zip(self._correlations(quantities), known.T, strict=True)
        with one_blas_thread():
            levels = np.array([band_level(c[k][:, k], self.confidence_level) for c, k in pairs])
        if self.method == "bootstrap":  # some models refit all replicates for each level
            levels[:] = levels.max(initial=0.0)
        pointwise = np.full(len(levels), self.confidence_level)
        return self._at_levels(estimates, known, quantities, np.array([pointwise, levels]))

    def _pointwise(self) -> pd.DataFrame:
        """Tabulate the residual life of a model without covariates, at no cost for a band."""
        estimates, quantities = self._predict(None)
        levels = np.array([[self.confidence_level]])
        values = self._at_levels(estimates, ~np.isnan(estimates), quantities, levels)
        return pd.DataFrame(self._uncrossed(values).reshape(-1, 3), columns=COLUMNS[:3])

    def _at_levels(
        self, estimates: Array, known: Array, quantities: list[Quantities], levels: Array
    ) -> Array:
        """Follow the estimates by two ends for each row of `levels`, which has one a quantity."""
        task = partial(_ends, self.method, levels)
        cells = list(zip(self._views, quantities, known, strict=True))
        ends, notes = zip(*self._map(task, cells, "Intervals"), strict=True)
        report(self._labels, notes)
        return self._on_grid(np.dstack([estimates, np.array(ends)]))

    def _on_grid(self, values: Array) -> Array:
        """Spread the first axis, over the fitted models, on the grid behind the second."""
        full = np.full((len(self.cells), *values.shape[1:]), np.nan)
        full[self._fitted] = values
        return np.moveaxis(full.reshape(len(self.t0), len(self.quantile), *full.shape[1:]), 2, 0)

    @staticmethod
    def _uncrossed(values: Array) -> Array:
        """Sort along the quantiles, with each NaN left in its place."""
        result = np.empty_like(values)
        places = np.argsort(np.isnan(values), axis=2, kind="stable")
        np.put_along_axis(result, places, np.sort(values, axis=2), axis=2)
        return result

    def _tabulate(self, name: str, labels: pd.Index, values: Array) -> pd.DataFrame:
        frame = pd.DataFrame(values.reshape(-1, len(COLUMNS)), columns=COLUMNS)
        frame.insert(0, name, labels.repeat(len(self.cells)))
        for place, axis in enumerate(["t0", "quantile"], 1):
            frame.insert(place, axis, np.tile(self.cells[axis], len(labels)))
        return frame.assign(identified=np.isfinite(frame["estimate"]))


def _ends(
    method: str, levels: Array, cell: tuple[ModelView, Quantities, Array]
) -> tuple[Array, Notes]:
    """Return each known quantity's interval at each of its levels, and the warnings raised."""
    view, quantities, known = cell
    ends = np.full((len(known), 2 * len(levels)), np.nan)
    with held_warnings() as notes:
        try:
            for k, wanted in enumerate(levels):
                for level in np.unique(wanted[known]):
                    index = np.flatnonzero(known & (wanted == level))
                    found = view.intervals(quantities.take(index), level, method)
                    ends[index, 2 * k : 2 * k + 2] = found
        except NotIdentifiedError as error:
            warn(f"The intervals are nan. {error}")
    return ends, notes


def _row_name(label: Any) -> str:
    return label if isinstance(label, str) else f"Row {label}"
