"""The estimating equation of Jung, Jeong and Bandos (2009), and the search for its root."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, reduce

import numpy as np
from scipy.special import ndtri

from qrlearn._optimize.secant import compass_search, secant_least_squares
from qrlearn._survival.risk import scale_rows
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._log_linear.equations import ON_FIT, CompleteCaseEquation, IPCWEquation

# The nodes of a normal kernel, in residual scales: wide enough to level a rush of censoring.
_SHIFTS = 0.3 * ndtri((np.arange(9) + 0.5) / 9)


class JungJeongEquation(IPCWEquation):
    """Survivors of the fit, weighted by 1/G there: Jung, Jeong and Bandos (2009), equation (4).

    It is not monotone. But its residual is the IPCW equation's plus a censoring martingale,
    whose mean is 0 at every fit: the sum of those, `offset`, is noise that moves little with beta.
    """

    margin = 0.5  # G is read at the fit itself, and as far around it as `_SHIFTS` reach

    first_fit: Array | None = None
    """Around which the martingales are held."""

    @staticmethod
    def inflation(inverse: Array, levels: Array) -> Array:
        return (inverse[:, -1] - 1 + levels[-1]) / levels[-1]

    @cached_property
    def _last_position(self) -> Array:
        return self.cohort.censoring.position(self.cohort.horizon, before=True)

    def _survivors(self, fit: Array) -> tuple[Array, Array]:
        """Return 1/G at the fit for the rows that outlast it, and the positions on G."""
        c = self.cohort
        position = np.minimum(c.censoring.position(fit + ON_FIT).T, self._last_position).T
        alive = (~self.below(fit).T | self._outlasts).T
        return divide(alive, c.censoring.survival(position)), position

    @cached_property
    def _outlasts(self) -> Array:
        c = self.cohort
        return (c.log_time > c.horizon) | ((c.log_time == c.horizon) & (c.event == 0))

    def residuals(self, fit: Array) -> Array:
        return 1 - self.cohort.quantile - self._survivors(fit)[0]

    def steady_part(self, fit: Array) -> Array:
        """Return each row's censoring martingale."""
        return self.residuals(fit) - super().residuals(fit)

    def steady_influence(self, fit: Array, columns: Array) -> Array:
        c, (survivors, position) = self.cohort, self._survivors(fit)
        columns = scale_rows(c.kept, columns)
        through_curve = c.censoring.influence(scale_rows(c.weight * survivors, columns), position)
        whole = scale_rows(1 - c.quantile - survivors, columns) - through_curve
        return whole - self.event_influence(self.below(fit), columns)

    def held_at(self, fit: Array) -> "JungJeongEquation":
        """Hold the martingales, smoothed, at a consistent fit.

        That changes the root only at second order, and leaves an equation with no false ones.
        """
        other = copy.copy(self)
        other.first_fit = fit
        other.held = other.held_average(self.steady_part, fit)
        return other

    def held_average(self, part: Callable[[Array], Array], fit: Array) -> Array:
        if self.first_fit is None or self.cohort.pilot is None:
            return part(fit)
        fits = (self.first_fit + shift for shift in _SHIFTS * self.cohort.pilot.scale)
        return reduce(np.add, map(part, fits)) / len(_SHIFTS)

    def offset(self, beta: Array) -> Array:
        """Return this estimating function less the IPCW equation's."""
        c = self.cohort
        return (c.kept_weight * self.steady_part(c.Z @ beta)) @ c.Z

    def norm(self, values: Array) -> Array:
        """Return ``S' inv(Z'Z) S`` for a value of the estimating function, or for each column."""
        return (values * (self.cohort.inverse_gram @ values)).sum(axis=0)

    def allowed_norm(self, beta: Array) -> float:
        """Return the largest norm near a root: 0.7 standard errors, and a step a parameter."""
        c = self.cohort
        steps = c.leverage * (c.kept * self._survivors(c.Z @ beta)[0]) ** 2 / (1 - c.quantile)
        step = float(np.average(steps, weights=c.kept_weight))
        return 0.5 * c.quantile * (1 - c.quantile) + len(beta) * step

    def is_solved(self, beta: Array) -> bool:
        """Tell whether a root lies near the point that `solve` returned."""
        c = self.cohort
        close = self.root_norm <= 0.5 * c.quantile * (1 - c.quantile)
        return close or self.root_norm <= self.allowed_norm(beta)

    def solve(self, guess: Array | None = None) -> Array | None:
        """Return the best step near the IPCW equation's root, and record its `root_norm`."""
        c = self.cohort
        offset = np.zeros(c.Z.shape[1])
        start = self.solve_with_offset(offset, guess)
        if start is None and (cut := CompleteCaseEquation(c).solve_cut()) is not None:
            offset = self.offset(cut)
            start = self.solve_with_offset(offset, cut)
        if start is None:
            return None
        beta, norm = self._iterate_program(start, offset)
        if norm > 0.1 * c.quantile * (1 - c.quantile) and norm > self.allowed_norm(beta) / 2:
            searched, lower = self._search(beta)
            if lower < norm:
                beta, norm = searched, lower
        self.root_norm = norm
        return beta

    def _iterate_program(self, beta: Array, offset: Array) -> tuple[Array, float]:
        """Solve the linear program again with the offset at its last root, while that helps.

        The offset's change is what is left of the equation when rows on the fit count in part.
        """
        negligible = 1e-3 * self.cohort.quantile * (1 - self.cohort.quantile)
        left = self.offset(beta) - offset
        best, least, misses = beta, float(self.norm(left)), 0
        for _ in range(8):
            if least <= negligible or misses == 2:
                break
            moved = offset + left / (1 + misses)
            trial = self.solve_with_offset(moved, beta)
            if trial is not None:
                beta, offset, left = trial, moved, self.offset(trial) - moved
                if (norm := float(self.norm(left))) < least * (1 - 1e-6):
                    best, least = beta, norm
                    continue
            misses += 1
        return best, least

    def _search(self, beta: Array) -> tuple[Array, float]:
        """Search with measured slopes: under a wrong censoring model the offset has its own."""
        c = self.cohort
        whiten = np.linalg.cholesky(c.inverse_gram)
        axes = whiten * self.scale(c.Z @ beta) / np.sqrt(c.quantile)
        enough = 0.02 * c.quantile * (1 - c.quantile)

        def whitened(points: Array) -> Array:
            return whiten.T @ self.value(points)

        beta = secant_least_squares(whitened, beta, axes, enough)[0]
        return compass_search(whitened, beta, axes, enough)

    def steps(self, low: Array, high: Array) -> Iterator[tuple[Array, Array, Array]]:
        c, curve = self.cohort, self.cohort.censoring
        rows = np.flatnonzero((c.kept > 0) & ~self._outlasts & self.below(high) & ~self.below(low))
        yield rows, c.log_time[rows], divide(1.0, curve.survival(curve.own_position))[rows]

        # While a row survives, its weight also steps up at every jump of G.
        first, number = self._jumps(low, high)
        rows = np.repeat(np.arange(len(first)), number)
        starts = (np.cumsum(number) - number)[number > 0]
        position = (first - np.cumsum(number) + number)[rows] + np.arange(len(rows))
        times, after = curve.jump(rows, position)
        before = np.roll(after, 1)
        before[starts] = curve.survival(first)[number > 0]
        yield rows, times, 1 / before - 1 / after

    def count_steps(self, low: Array, high: Array) -> int:
        return super().count_steps(low, high) + int(self._jumps(low, high)[1].sum())

    def _jumps(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return each row's first position on G in the range, and how many jumps it survives."""
        c = self.cohort
        last = np.minimum(c.censoring.own_position, self._last_position)
        first, final = (np.minimum(c.censoring.position(f + ON_FIT), last) for f in (low, high))
        return first, (final - first) * (c.kept > 0)
