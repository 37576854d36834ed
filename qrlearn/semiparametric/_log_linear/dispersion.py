"""The minimum-dispersion statistic of Jung, Jeong and Bandos (2009), equations (5) to (7)."""

import numpy as np
from scipy.linalg import null_space

from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic
from qrlearn._optimize.secant import secant_least_squares
from qrlearn._utils import Array
from qrlearn._warnings import warn
from qrlearn.semiparametric._log_linear.equations import ON_FIT
from qrlearn.semiparametric._log_linear.smoothed_score import SmoothedScore, unit_rows

# How far to search a line, in standard errors and in steps: alone, and as one of several.
_ALONE, _IN_TURN = (6.0, 300_000), (0.75, 5_000)
_COARSE = 1.0  # the mean of a chi-squared with one degree of freedom
_TO_NEXT_TIME = 1.25  # least bandwidths: half of the step to which the times are rounded
_MOST_CELLS = 2**21  # rows times grid points, in one vectorised block
_MOST_TURNS = 3  # the directions are nearly separable, so later turns gain little
_PROGRESS = 0.99  # a turn that leaves more than this share of the statistic has stalled
_NEGLIGIBLE = 1e-3  # a change in a chi-squared statistic that no test notices
_OVERCUT = 1.2  # steps are denser near the fit, so a line is cut by more than their excess


class Dispersion(Statistic):
    """``S' inv(V) S`` for the unsmoothed estimating function, minimised over free parameters.

    It is a step function, so a line is searched exactly, step by step. One free parameter takes
    one such search around the smoothed null fit; several take turns until none improves.
    The minimum is not monotone in the tested value, so close to an interval's end a test can
    fall on either side.
    """

    tolerance = 1e-3
    farthest = 32.0  # out there the steps have run out, and only a lost search would reject

    def __init__(self, smoothed: SmoothedScore) -> None:
        self.smoothed, sandwich = smoothed, smoothed.sandwich
        self.equation = sandwich.equation
        self.estimate, self.covariance = sandwich.beta, sandwich.covariance
        values, axes = np.linalg.eigh(sandwich.variance)
        self.whiten = (axes / np.sqrt(values)).T
        self.slope = self.whiten @ sandwich.slope
        self.coarse = self._half_steps(sandwich.fit) > _COARSE
        if self.coarse:
            warn(
                "Tied times or large censoring weights make the estimating function jump far "
                "past 0 at the estimate, so the published statistic could reject every value. "
                "Here it also accepts whatever method='smoothed' accepts."
            )

    def _half_steps(self, fit: Array) -> float:
        """Return how far from 0 the steps at the fit can keep the statistic."""
        c = self.equation.cohort
        # The published estimate sits on a step, and a smoothed one may lie between two.
        near = 0.0 if c.pilot is None else _TO_NEXT_TIME * c.least_bandwidth(fit)
        steps = self.equation.steps(fit - near - 2 * ON_FIT, fit + near)
        rows, _, sizes = map(np.concatenate, zip(*steps, strict=True))
        # Rows with the same covariates step together. Rounding makes their copies equal.
        design, alike = np.unique(c.Z[rows].round(9), axis=0, return_inverse=True)
        sizes = np.bincount(alike.ravel(), sizes * c.kept_weight[rows], len(design))
        return float(((self.whiten @ design.T * sizes / 2) ** 2).sum())

    def _whitened(self, beta: Array) -> Array:
        return self.whiten @ self.equation.value(beta)

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        if len(quantities) < len(self.estimate):
            found = np.array([self._minimum(quantities, point) for point in points])
        else:
            found = self._at_points(quantities, points)
        if self.coarse:
            return np.minimum(found, self.smoothed.profile_many(quantities, points))
        return self.smoothed.hold_estimate(found, quantities, points)

    def profile(self, quantities: Quantities, values: Array) -> float:
        return float(self.profile_many(quantities, values[None])[0])

    def _at_points(self, quantities: Quantities, points: Array) -> Array:
        betas = np.linalg.solve(quantities.jacobian(self.estimate), points.T)
        n_blocks = 1 + len(points) * len(self.equation.jump) // _MOST_CELLS
        blocks = np.array_split(betas, min(n_blocks, len(points)), axis=1)
        values = np.concatenate([(self._whitened(block) ** 2).sum(axis=0) for block in blocks])
        # The estimate is a root once the rows on its fit may count in part.
        return np.where(np.abs(betas.T - self.estimate).max(axis=1) < ON_FIT, 0.0, values)

    def _minimum(self, quantities: Quantities, values: Array) -> float:
        contrast, values = unit_rows(quantities.jacobian(self.estimate), values)
        if np.abs(contrast @ self.estimate - values).max() < ON_FIT:
            return 0.0
        beta = self.smoothed.null_fit(contrast, values, near=True)
        # Directions of one standard error, along which the statistic is nearly separable.
        free = null_space(contrast)
        _, lengths, right = np.linalg.svd(self.slope @ free, full_matrices=False)
        directions = free @ right.T / lengths
        beta, best = secant_least_squares(self._whitened, beta, directions)
        reach, most_steps = _ALONE if len(lengths) == 1 else _IN_TURN
        for _ in range(_MOST_TURNS):
            before = best
            for direction in directions.T:
                beta, best = self._search_line(beta, best, reach * direction, most_steps)
            if best > _PROGRESS * before - _NEGLIGIBLE:
                break
        return best

    def _search_line(
        self, beta: Array, best: float, span: Array, most_steps: int
    ) -> tuple[Array, float]:
        """Return the least point from ``beta - span`` to ``beta + span``, and its statistic."""
        equation, c = self.equation, self.equation.cohort
        fit, move = c.Z @ beta, c.Z @ span
        move[np.abs(move) < 1e-12] = 0.0
        for _ in range(3):
            low, high = fit - np.abs(move), fit + np.abs(move)
            if (excess := equation.count_steps(low, high) / most_steps) <= 1:
                break
            span, move = span / (_OVERCUT * excess), move / (_OVERCUT * excess)
        else:
            low, high = fit - np.abs(move), fit + np.abs(move)
        rows, fits, sizes = map(np.concatenate, zip(*equation.steps(low, high), strict=True))
        if not len(rows):
            return beta, best
        where = np.clip((fits - ON_FIT - fit[rows]) / move[rows], -1.0, 1.0)
        order = np.argsort(where)
        rows, edges = rows[order], np.r_[-1.0, where[order], 1.0]
        sizes = sizes[order] * (c.kept_weight * np.sign(move))[rows]
        total = np.zeros(len(rows) + 1)
        # A part without steps is held at its value in the middle, and the choice is checked below.
        held = equation.continuous_part(fit) - equation.continuous_part(fit - move)
        starts = self._whitened(beta - span) + self.whiten @ ((c.kept_weight * held) @ c.Z)
        for axis, start in zip(self.whiten, starts, strict=True):
            total += (start + np.r_[0.0, np.cumsum(sizes * (c.Z @ axis)[rows])]) ** 2
        total[np.diff(edges) * np.abs(move).max() < 10 * ON_FIT] = np.inf  # within one tie
        least = int(np.argmax(total <= total.min() * (1 + 1e-9)))
        point = beta + span * (edges[least] + edges[least + 1]) / 2
        value = float((self._whitened(point) ** 2).sum())
        return (point, value) if value < best * (1 - 1e-9) else (beta, best)
