"""Empirical likelihood for censored data, under any number of linear constraints.

With S_j the mass after atom j, the log-likelihood is the sum of w_j log(S_{j-1} - S_j) and
c_j log S_j. Its Hessian in S is tridiagonal, so a Newton step takes linear time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from qrlearn._optimize.stacked import minimize_each, solve
from qrlearn._utils import Array

_MOST_STEPS = 200  # Newton needs a handful, and many only at the edge of what the atoms can reach
_ACCURACY = 1e-11  # of the statistic, relative to 1 + its value
_EDGE = 1e-11  # a target this close to the edge of what the atoms can reach is out of reach
_MOST_SHRINK = 0.9  # of any mass in one step, so that all stay positive
_SHORTEST = 1e-6  # a step cut to this length has met rounding error
_DUAL_GAIN = 1e-3  # the last step is taken on trust, which errs by this to the power 1.5 at most


@dataclass(frozen=True)
class Solution:
    """The most likely masses that meet the constraints.

    Moving the constrained sums by a small ``shift`` at these masses changes the statistic by
    ``2 * multiplier @ shift + shift @ precision @ shift``. Where no masses meet the constraints
    the statistic is infinite, and the other fields are those of the unconstrained maximum.
    """

    statistic: float
    mass: Array
    multiplier: Array
    precision: Array


@dataclass(frozen=True)
class EmpiricalLikelihood:
    """The likelihood of distributions on a row of atoms, in time order.

    `weight` is each atom's number of events. `leaving` has one entry for each gap between atoms:
    the weight censored there, less the weight that enters there. Tied atoms have 0 between them.
    """

    weight: Array
    leaving: Array

    @classmethod
    def of(
        cls, time: Array, event: Array, weight: Array, entry: Array | None = None
    ) -> tuple["EmpiricalLikelihood", Array]:
        """Make each event an atom, and return the atoms' rows too.

        Rows at the last time count as events, so that the masses add up to 1.
        """
        is_atom = (event > 0) | (time == time.max())
        rows = np.flatnonzero(is_atom)
        rows = rows[np.argsort(time[rows])]

        def by_gap(times: Array, weights: Array) -> Array:
            gap = time[rows].searchsorted(times, "right")
            return np.bincount(gap, weights, len(rows) + 1)[1:-1].astype(float)

        leaving = by_gap(time[~is_atom], weight[~is_atom])
        if entry is not None:
            leaving -= by_gap(entry, weight)
        return cls(weight[rows], leaving), rows

    @classmethod
    def uncensored(cls, weight: Array) -> "EmpiricalLikelihood":
        """Make each row an atom, as in Owen's likelihood."""
        return cls(weight, np.zeros(len(weight) - 1))

    @cached_property
    def mass(self) -> Array:
        """The unconstrained maximum: the jumps of the Kaplan-Meier curve."""
        remaining = np.r_[_tail_sums(self.weight[1:] + self.leaving), 0.0]
        at_risk = remaining + self.weight
        return np.r_[1.0, np.cumprod(remaining / at_risk)[:-1]] * self.weight / at_risk

    @cached_property
    def _survival(self) -> Array:
        return _tail_sums(self.mass[1:])

    def covariance(self, values: Array) -> Array:
        """Return the Greenwood covariance of ``mass @ values``."""
        rises = np.diff(values, axis=0)
        return rises.T @ self._solve_curvature(self.mass, self._survival, rises)

    def solve(self, values: Array, start: Array | None = None) -> Solution:
        """Maximise the likelihood subject to ``mass @ values == 0``.

        `values` has a row for each atom and a column for each constraint. The statistic is twice
        the drop from Kaplan-Meier. `start`, the masses of a nearby problem, only saves time.
        """
        basis = _independent_columns(values, self.mass)
        size = values.shape[1]
        unmoved = self.mass, np.zeros(size), np.zeros((size, size))
        if not basis.size:
            return Solution(0.0, *unmoved)
        values = (basis.T @ values.T).T  # column-major, as LAPACK wants it
        found = self._maximize(values, self.mass if start is None else start, feasible=False)
        if found is None and (tilted := _tilt(values, self.mass)) is not None:
            found = self._maximize(values, tilted, feasible=True)
        if found is None:
            return Solution(np.inf, *unmoved)
        statistic, mass, multiplier, precision = found
        return Solution(max(statistic, 0.0), mass, basis @ multiplier, basis @ precision @ basis.T)

    def _drop(self, mass: Array, survival: Array) -> float:
        events = self.weight @ np.log(mass / self.mass)
        return -2 * float(events + self.leaving @ np.log(survival / self._survival))

    def _solve_curvature(self, mass: Array, survival: Array, right: Array) -> Array:
        """Solve with minus the Hessian in the survival values."""
        stiffness = self.weight / mass**2
        diagonal, leaving = stiffness[:-1] + stiffness[1:], self.leaving / survival**2
        if len(diagonal) < 2:
            return right / np.maximum(diagonal + leaving, 1e-8 * diagonal)[:, None]
        *_, solved, failed = lapack.dptsv(diagonal + leaving, -stiffness[1:-1], right)
        if failed:  # late entry can bend the likelihood the wrong way, far from its maximum
            diagonal = diagonal * (1 + 1e-14) + np.maximum(leaving, 0.0)
            solved = lapack.dptsv(diagonal, -stiffness[1:-1], right)[2]
        return solved

    def _maximize(
        self, values: Array, mass: Array, *, feasible: bool
    ) -> tuple[float, Array, Array, Array] | None:
        """Take Newton steps. An infeasible start is given up unless one full step mends it."""
        right = np.empty((len(mass) - 1, values.shape[1] + 1), order="F")
        rises = right[:, 1:]
        np.subtract(values[1:], values[:-1], out=rises)
        survival = _tail_sums(mass[1:])
        drop = self._drop(mass, survival) if feasible else np.inf
        padded = np.zeros(len(mass) + 1)
        for _ in range(_MOST_STEPS):
            pull = self.weight / mass
            right[:, 0] = pull[1:] - pull[:-1] + self.leaving / survival
            solved = self._solve_curvature(mass, survival, right)
            products = rises.T @ solved
            target = products[:, 0] + mass @ values
            factor, multiplier, failed = lapack.dposv(products[:, 1:], target)
            if failed or np.abs(multiplier).max() * _EDGE > self._total:
                # A combination of the constraints is a constant other than 0.
                return None
            padded[1:-1] = solved[:, 0] - solved[:, 1:] @ multiplier
            change = (padded[:-1] - padded[1:]) / mass
            shrink = -change.min()
            if drop == np.inf and not shrink < _MOST_SHRINK:
                return None
            gain = self.weight @ change**2 + np.abs(self.leaving) @ (padded[1:-1] / survival) ** 2
            length = _MOST_SHRINK / max(shrink, _MOST_SHRINK)
            while True:
                trial = mass * (1 + length * change)
                trial_survival = _tail_sums(trial[1:])
                trial_drop = self._drop(trial, trial_survival)
                if trial_drop <= drop + _ACCURACY * (1 + drop) or length < _SHORTEST:
                    break
                length /= 2
            mass, survival, drop = trial, trial_survival, trial_drop
            # Convergence is quadratic: what remains after this step is about gain times shrink².
            remaining = gain * (np.abs(change).max() ** 2 if self._concave else 1.0)
            if remaining < _ACCURACY * (1 + drop) or length < _SHORTEST:
                break
        return drop, mass, multiplier, lapack.dpotrs(factor, np.eye(len(factor)))[0]

    @cached_property
    def _total(self) -> float:
        return float(self.weight.sum() + np.abs(self.leaving).sum())

    @cached_property
    def _concave(self) -> bool:
        return bool((self.leaving >= 0).all())


def owen_ratios(terms: Array, weight: Array) -> Array:
    """Return the likelihood ratio that uncensored terms have mean 0, for each of several sets.

    `terms` runs over the sets, the constraints and the rows. Owen's dual problem has one unknown a
    constraint, and is quick wherever 0 lies well inside the terms' hull.
    """
    weighted = terms * weight
    first_step = solve(weighted @ terms.swapaxes(1, 2), weighted.sum(axis=2))

    def dual(multipliers: Array, which: Array) -> tuple[Array, Array, Array]:
        some = terms if len(which) == len(terms) else terms[which]
        divisor = np.einsum("mq,mqn->mn", multipliers, some)
        divisor += 1
        tilted = some / divisor[:, None]
        curvature = (tilted * weight) @ tilted.swapaxes(1, 2)
        return -(np.log(divisor, out=divisor) @ weight), -(tilted @ weight), curvature

    ratios = -2 * minimize_each(dual, first_step, _DUAL_GAIN)[1]
    for number in np.flatnonzero(np.isnan(ratios)):
        ratios[number] = EmpiricalLikelihood.uncensored(weight).solve(terms[number].T).statistic
    return np.maximum(ratios, 0.0)


def _tail_sums(values: Array) -> Array:
    # A reversed view would round differently from the copy of it that a worker receives.
    return values[::-1].cumsum()[::-1].copy()


def _independent_columns(values: Array, mass: Array) -> Array:
    """Return the map to orthonormal constraints that leaves out the redundant ones."""
    moments = (values.T * mass) @ values
    scale = np.sqrt(moments.diagonal())
    scale[scale == 0] = 1.0
    spread, axes, _ = lapack.dsyev(moments / scale / scale[:, None])
    kept = spread > 1e-13
    return axes[:, kept] / np.sqrt(spread[kept]) / scale[:, None]


def _tilt(values: Array, mass: Array) -> Array | None:
    """Return positive masses that meet the constraints, or None if there are none.

    They are ``mass / (1 + values @ t)`` at the maximum of ``mass @ log(1 + values @ t)``, as in
    uncensored empirical likelihood. There is none if some direction raises every term.
    """
    divisor, height = np.ones(len(mass)), 0.0
    for _ in range(_MOST_STEPS):
        tilted = mass / divisor
        gradient = tilted @ values
        _, step, failed = lapack.dposv((values.T * (tilted / divisor)) @ values, gradient)
        rise = values @ step
        if failed or rise.min() >= -_EDGE * rise.max() < 0:
            return None
        change = rise / divisor
        if np.abs(change).max() < 0.1:  # the linearised masses meet the constraints exactly
            tilted = tilted * (1 - change)
            return tilted / tilted.sum()
        length = _MOST_SHRINK / max(-change.min(), _MOST_SHRINK)
        while (trial := mass @ np.log(divisor + length * rise)) < height and length > _SHORTEST:
            length /= 2
        divisor, height = divisor + length * rise, trial
        if divisor.max() > 1 / _EDGE:
            return None
    return None
