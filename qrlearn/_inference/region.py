"""Joint confidence regions, evaluated on a grid."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtrc

from qrlearn._axes import COLORS, get_axes, legend_above, set_labels, with_unit
from qrlearn._compat import Stored
from qrlearn._data.options import check_count
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic, critical_value
from qrlearn._optimize.stacked import stacks
from qrlearn._parallel import Workers
from qrlearn._utils import Array, listing

MOST_POINTS = 2_000_000  # more would take hours for any statistic that needs a search
_BLOCK = 16  # points a task; fixed, so that n_jobs cannot change a result
_DEFAULT_POINTS = {1: 101, 2: 31, 3: 13}
_MARGIN, _OPEN_MARGIN = 0.2, 2.0  # in widths of the region: room for its border, or to show none


class ConfidenceRegion(Stored):
    """A joint confidence region, as returned by an estimator's ``confidence_region``.

    Attributes
    ----------
    params : list of str
        The parameters that span the region.
    confidence_level : float
        Its level.
    method : str
        The inference method.
    estimate : numpy.ndarray
        The point estimate, in the order of ``params``.
    grid : list of numpy.ndarray
        The values of each parameter at which the statistic was evaluated.
    statistic : numpy.ndarray
        The statistic, with one axis for each parameter.
    critical_value : float
        The region holds the points whose statistic is at most this.
    """

    def __init__(
        self,
        statistic: Statistic,
        quantities: Quantities,
        estimate: pd.Series,
        confidence_level: float,
        method: str,
        grid: Any,
        workers: Workers,
        labels: Sequence[tuple[str, bool]] = (),
    ) -> None:
        self._test, self._quantities = statistic, quantities
        self._labels = labels or [(name, False) for name in estimate.index]
        self.params, self.estimate = list(estimate.index), estimate.to_numpy()
        self.confidence_level, self.method = confidence_level, method
        self.critical_value = critical_value(confidence_level, len(self.params))
        self.grid = self._axes(grid, workers)
        points = quantities.to_working(self._points())
        stacked = statistic.stack_size(len(quantities))
        blocks = [points[rows] for rows in stacks(len(points), stacked or _BLOCK)]
        task = partial(profile_points, statistic, quantities)
        values = workers.map(task, blocks, "Grid", prefer="threads" if stacked else None)
        self.statistic = np.concatenate(values).reshape([len(axis) for axis in self.grid])

    def contains(self, point: Any) -> bool:
        """Tell whether a point is in the region, by testing it exactly, on or off the grid.

        Parameters
        ----------
        point : sequence or mapping of float
            One value for each of ``params``, in that order or by name.

        Returns
        -------
        bool
        """
        if isinstance(point, Mapping | pd.Series) and set(point.keys()) == set(self.params):
            point = [point[name] for name in self.params]
        values = np.atleast_1d(np.asarray(point, dtype=float))
        if values.shape != (len(self.params),) or np.isnan(values).any():
            raise ValueError(f"point needs one number for each of {listing(self.params)}.")
        working = self._quantities.to_working(values[None])
        return bool(profile_points(self._test, self._quantities, working)[0] <= self.critical_value)

    def to_frame(self) -> pd.DataFrame:
        """List the grid.

        Returns
        -------
        pandas.DataFrame
            One row a point: the parameters, ``statistic``, ``pvalue`` and ``inside``.
        """
        values = self.statistic.ravel()
        verdicts = {
            "statistic": values,
            "pvalue": chdtrc(len(self.params), np.maximum(values, 0.0)),
            "inside": values <= self.critical_value,
        }
        points = pd.DataFrame(self._points(), columns=self.params)
        return pd.concat([points, pd.DataFrame(verdicts)], axis=1)

    def plot(self, *, unit: str | None = None, ax: Any = None) -> Any:
        """Draw the profile statistic of one parameter, or the region of the first two.

        With more than two parameters, the picture is the region's shadow on the first two. A
        region that runs off the grid is left without a border there.

        Parameters
        ----------
        unit : str, optional
            The unit of time, for the label of a residual life.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = get_axes(ax)
        labels = [with_unit(label, unit if is_time else None) for label, is_time in self._labels]
        level, critical = f"{100 * self.confidence_level:g}%", self.critical_value
        order = [np.argsort(axis) for axis in self.grid]
        grid = [axis[index] for axis, index in zip(self.grid, order, strict=True)]
        values = np.minimum(self.statistic[np.ix_(*order)], 100 * critical)
        if len(self.params) == 1:
            ax.plot(grid[0], values, color=COLORS[0], label=f"Statistic ({self.method})")
            ax.axhline(critical, color="0.4", linestyle="--", label=f"{level} critical value")
            ax.plot(self.estimate[0], 0, "o", color="black", clip_on=False, label="Estimate")
            ax.set(ylim=(0, 2.5 * critical), ylabel="Profile statistic")
        else:
            shadow = values.min(axis=tuple(range(2, values.ndim))).T
            depth = np.sqrt(np.maximum(shadow, 0.0))  # nearly linear, so it interpolates well
            edge = np.sqrt(critical)
            ax.contourf(*grid[:2], depth, [-1, edge], colors=[COLORS[0]], alpha=0.25)
            if depth.min() < edge < depth.max():
                ax.contour(*grid[:2], depth, [edge], colors=[COLORS[0]])
            ax.fill([], [], color=COLORS[0], alpha=0.4, label=f"{level} region ({self.method})")
            ax.plot(*self.estimate[:2], "o", color="black", label="Estimate")
        set_labels(ax, *labels[:2])
        ax.locator_params(nbins=6)
        legend_above(ax)
        return ax

    def __repr__(self) -> str:
        inside = np.count_nonzero(self.statistic <= self.critical_value)
        return (
            f"ConfidenceRegion(params={self.params}, confidence_level={self.confidence_level:g}, "
            f"method={self.method!r}: {inside:,} of {self.statistic.size:,} grid points inside)"
        )

    def _points(self) -> Array:
        return np.column_stack([axis.ravel() for axis in np.meshgrid(*self.grid, indexing="ij")])

    def _axes(self, grid: Any, workers: Workers) -> list[Array]:
        n_params = len(self.params)
        grid = _DEFAULT_POINTS.get(n_params, 7) if grid is None else grid
        if np.isscalar(grid):
            size = check_count(grid, "grid", 2)
            check_grid_size([size] * n_params)
            return [np.linspace(low, high, size) for low, high in self._window(workers)]
        if isinstance(grid, Mapping):
            grid = [grid[name] for name in self.params] if set(grid) == set(self.params) else []
        axes = [grid] if n_params == 1 and len(grid) and np.isscalar(grid[0]) else list(grid)
        axes = [np.array(axis, dtype=float) for axis in axes]
        valid = all(a.ndim == 1 and a.size and np.isfinite(a).all() for a in axes)
        if len(axes) != n_params or not valid:
            raise ValueError(
                f"grid must be a number of points, or an array of finite values for each of "
                f"{listing(self.params)}."
            )
        check_grid_size([len(axis) for axis in axes])
        return axes

    def _window(self, workers: Workers) -> Array:
        """Frame the region with a margin. An open side shows as much again as the other one."""
        level = float(chdtr(1, self.critical_value))
        ends = self._quantities.to_user(
            self._test.rough_intervals(self._quantities, level, workers).T
        )
        known = np.vstack([ends, self.estimate])
        if not np.isfinite(known).any(axis=0).all():
            raise ValueError("The region is open on all sides. Pass grid= to say where to look.")
        known[~np.isfinite(known)] = np.nan
        low, high = np.nanmin(known, axis=0), np.nanmax(known, axis=0)
        width = np.where(high > low, high - low, np.abs(high) + (high == 0))
        margin = np.where(np.isfinite(ends), _MARGIN, _OPEN_MARGIN) * width
        lower = np.where(
            self._quantities.log, np.maximum(low - margin[0], low / 2), low - margin[0]
        )
        return np.column_stack([lower, high + margin[1]])


def profile_points(statistic: Statistic, quantities: Quantities, points: Array) -> Array:
    """Test each row of `points`. One outside the parameter space gets an infinite statistic."""
    values = np.full(len(points), np.inf)
    possible = np.isfinite(points).all(axis=1)
    if possible.any():
        values[possible] = statistic.profile_many(quantities, points[possible])
    return values


def check_grid_size(sizes: Sequence[int]) -> None:
    """Refuse a grid that is too large, before allocating it."""
    if math.prod(sizes) > MOST_POINTS:
        raise ValueError(
            f"The grid would have {math.prod(sizes):,} points, over the limit of {MOST_POINTS:,}. "
            "Use fewer points for each parameter, or fewer parameters."
        )
