"""The least value of the regression's likelihood ratio, which is a step function.

Each event cuts the space of coefficients in two, and the ratio is constant on the cells between
the cuts. A sweep along a line ranks all its cells at once, by an expansion of the ratio at the
best cell so far; the solver then checks the leaders. In a plane, the lines that run just beside
the cuts pass through every cell. More dimensions are searched one plane after another.
"""

import numpy as np

from qrlearn._survival.empirical_likelihood import Solution
from qrlearn._survival.risk import scale_rows
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.equations import ON_FIT
from qrlearn.semiparametric._log_linear.regression_likelihood import RegressionLikelihood

EXHAUSTIVE_DIMENSIONS = 2  # sweeps reach every cell of a line or a plane, and no further
_BESIDE = 1e-7  # in standard errors: a narrower cell is a rounding error
_MOST_ROUNDS = 20  # for each dimension; a search usually idles long before
_WINDOW = 3.0  # in standard errors: a sweep takes in the cuts this near, within these limits
_CUTS = {1: (2_000, 20_000), 2: (60, 150)}
_CUTS_IN_TURN, _CHECKS_IN_TURN = (40, 40), 2  # for each of many planes
_CHECK_BUDGET = 20_000  # exact solves times atoms, in one sweep
_FEWEST_CHECKS, _MOST_CHECKS = 20, 400  # whatever that budget allows
_REPEATS = 8  # lines that meet one cell, so leaders are drawn this many times over
_DOUBT = 100  # a generous bound on the expansion's error, in units of the largest mass
_LOWEST_TILT = -0.9  # at -1 the row's mass would be infinite


class StepSearch:
    """Minimises the ratio. It remembers the cells that it has solved, for the next search."""

    def __init__(self, problem: RegressionLikelihood) -> None:
        self.problem = problem
        self._known: dict[bytes, float] = {}

    def least(self, start: Array, free: Array, enough: float = 0.0) -> float:
        """Search along the columns of `free`, each about one standard error long.

        The search stops early at a value of `enough` or less.
        """
        self.beta, self.below = start, self.problem.below(start)
        self.best, size = self.problem.solve(self.below), free.shape[1]
        # The smaller the sample, the rougher the ranking and the cheaper a check.
        n_checks = int(
            np.clip(
                _CHECK_BUDGET / self.problem.likelihood.weight.sum(), _FEWEST_CHECKS, _MOST_CHECKS
            )
        )
        rng = np.random.default_rng(0)  # any spread of planes serves, if it is always the same
        idle, patience = 0, 1 if size <= EXHAUSTIVE_DIMENSIONS else size + 1
        for _ in range(_MOST_ROUNDS * size):
            if idle == patience or self.best.statistic <= enough:
                break
            if size <= EXHAUSTIVE_DIMENSIONS:
                moved = self._improve(free, _CUTS[size], n_checks)
            else:
                plane = free @ np.linalg.qr(rng.normal(size=(size, 2)))[0]
                moved = self._improve(plane, _CUTS_IN_TURN, _CHECKS_IN_TURN)
            idle = 0 if moved else idle + 1
        return self.best.statistic

    def _improve(self, plane: Array, n_cuts: tuple[int, int], n_checks: int) -> bool:
        """Move to a lower cell of a line or a plane through the best one, if one is found."""
        problem, centre, before = self.problem, self.beta, self.best.statistic
        local = self.best if np.isfinite(before) else problem.approximate(self.below)
        normals = problem.Z @ plane
        lengths = np.linalg.norm(normals, axis=1)
        offsets = problem.log_time - ON_FIT - problem.Z @ centre
        rows = np.flatnonzero(np.isfinite(offsets) & (lengths > 1e-9 * np.abs(plane).max()))
        if not len(rows):
            return False
        normals, offsets = normals[rows] / lengths[rows, None], offsets[rows] / lengths[rows]
        cuts, row_cut, radius = _nearest_cuts(normals, offsets, n_cuts)
        near = row_cut >= 0
        effects = np.zeros((len(cuts), 1 + len(centre)))
        np.add.at(effects, row_cut[near], self._effects(local, rows[near]))
        change, points = _sweep(normals[cuts], offsets[cuts], effects, radius)

        # One cell is met by several lines, always with the same value.
        if not len(change):
            return False
        leaders = np.argpartition(change, min(_REPEATS * n_checks, len(change) - 1))[
            : _REPEATS * n_checks + 1
        ]
        leaders = leaders[np.unique(change[leaders].round(10), return_index=True)[1]]
        # The expansion errs most where one subject carries much of the mass.
        doubt = _DOUBT * (1 + before) * (local.mass / problem.likelihood.weight).max()
        for cell in leaders[:n_checks]:
            if local.statistic + change[cell] > self.best.statistic + doubt:
                break
            self._check(centre + plane @ points[cell])
        return self.best.statistic < before

    def _effects(self, local: Solution, rows: Array) -> Array:
        """Return what crossing each row's cut adds to the ratio, and to the whitened constraints.

        The multiplier is held fixed, and the row's mass answers to it.
        """
        problem, below = self.problem, self.below[rows]
        mass, weight = local.mass[rows], problem.likelihood.weight[rows]
        change = scale_rows(np.where(below, -1.0, 1.0), problem.rise[rows])
        cost = tilt = (change @ local.multiplier) * mass / weight
        if local is self.best:
            tilt = np.maximum(tilt, _LOWEST_TILT)
            terms = problem.base[rows] + scale_rows(below, problem.rise[rows])
            change, cost = scale_rows(1 / (1 + tilt), terms + change) - terms, np.log1p(tilt)
        spread, axes = np.linalg.eigh(local.precision)
        whitened = scale_rows(mass, change) @ (axes * np.sqrt(np.maximum(spread, 0.0)))
        return np.column_stack([2 * weight * cost, whitened])

    def _check(self, beta: Array) -> None:
        below = self.problem.below(beta)
        key, bar = np.packbits(below).tobytes(), self.best.statistic - 1e-9
        if self._known.get(key, -np.inf) < bar:
            found = self.problem.solve(below, self.best.mass)
            self._known[key] = found.statistic
            if found.statistic < bar:
                self.beta, self.below, self.best = beta, below, found


def _nearest_cuts(
    normals: Array, offsets: Array, limits: tuple[int, int]
) -> tuple[Array, Array, float]:
    """Pick the nearest distinct cuts: a row for each, each row's cut or -1, and their reach."""
    _, first, row_cut = np.unique(
        (np.abs(offsets) + 1j * (normals @ [1.0, np.pi][: normals.shape[1]])).round(10),
        return_index=True,
        return_inverse=True,
    )
    distance = np.abs(offsets[first])
    n_cuts = np.clip(distance.searchsorted(_WINDOW), *limits)
    radius = distance[n_cuts] if len(first) > n_cuts else 10 * (distance[-1] + 1)
    return first[:n_cuts], np.where(row_cut < n_cuts, row_cut, -1), float(radius)


def _sweep(normals: Array, offsets: Array, effects: Array, radius: float) -> tuple[Array, Array]:
    """Return the change in the expansion, and a point, for each cell within `radius` of 0.

    The cuts are ``normals @ point == offsets``, and crossing one adds its row of `effects`.
    """
    if normals.shape[1] == 1:
        origins, directions = np.zeros((1, 1)), np.ones((1, 1))
    else:
        origins = np.vstack([normals * (offsets + side)[:, None] for side in (-_BESIDE, _BESIDE)])
        directions = np.tile(normals[:, ::-1] * [-1, 1], (2, 1))
    half = np.sqrt(np.maximum(radius**2 - (origins**2).sum(axis=1, keepdims=True), 0.0))
    speed, ahead = directions @ normals.T, offsets - origins @ normals.T
    crossed = (-half * speed >= ahead) != (offsets <= 0)  # where each line starts
    places = np.divide(ahead, speed, out=np.full(speed.shape, np.inf), where=np.abs(speed) > 1e-12)
    places = np.where(places > -half, np.minimum(places, half), half)
    order = places.argsort(axis=1)
    signs = np.take_along_axis(np.where(crossed, -1.0, 1.0), order, axis=1)
    change = np.zeros((len(origins), len(offsets) + 1))
    for j, (effect, at_start) in enumerate(zip(effects.T, (crossed @ effects).T, strict=True)):
        total = np.column_stack([at_start, signs * effect[order]]).cumsum(axis=1)
        change += total**2 if j else total
    edges = np.column_stack([-half, np.take_along_axis(places, order, axis=1), half])
    line, cell = np.nonzero(np.diff(edges, axis=1) > _BESIDE)
    middle = (edges[line, cell] + edges[line, cell + 1]) / 2
    return change[line, cell], origins[line] + middle[:, None] * directions[line]
