"""A convex loss of a linear predictor under the elastic net's penalty, and its cross-validation.

The objective is ``loss / total + alpha * (l1_ratio * |coef|_1 + (1 - l1_ratio) * |coef|^2 / 2)``,
as in glmnet and scikit-learn. The columns are taken to be standardised.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from qrlearn._optimize.newton import ARMIJO, MOST_BACKTRACKS
from qrlearn._utils import Array

_MOST_STEPS = 500  # a fit takes about ten, and a few more each time its working set doubles
_JITTER = 1e-10  # of the mean curvature: lets a lasso pass through columns that are collinear
_FIRST_COLUMNS = 20  # of a lasso's working set
# What a further step may still promise, in units of the loss, to which each event adds about 1.
_EXACT, _ROUGH = 1e-13, 1e-3

_HEAVIEST_RIDGE = 30.0  # times all the columns' curvature: it leaves under 4% of any effect
_LIGHTEST_RIDGE = 0.1  # in rows
_LIGHTEST_LASSO = 0.02  # in standard errors of a coefficient
_RIDGE_RATIO, _LASSO_RATIO = 2.0, 1.25  # between neighbouring values of alpha
_LASSO_STRIDE = 3  # of those values, on the way to a given one
_RIDGE_PATIENCE, _LASSO_PATIENCE = 2, 6  # values past the best, about a factor of 4 in both


class Loss(ABC):
    """A sum over weighted rows, convex in their linear predictor."""

    has_intercept: ClassVar[bool]
    weight: Array
    curvature: float
    """About the second derivative for one unit of weight."""

    @abstractmethod
    def reweighted(self, weight: Array) -> "Loss":
        """Return the loss under other weights, which may be 0."""

    @abstractmethod
    def evaluate(self, predictor: Array) -> tuple[float, Array]:
        """Return the loss, inf outside its domain, and its slope in each row's predictor."""

    @abstractmethod
    def hessian(self, columns: Array, coef: Array) -> Array:
        """Return the second derivatives by the coefficients, positive semidefinite."""


@dataclass(frozen=True)
class Design:
    """The columns that the solver sees, with the ones first if the loss has an intercept."""

    columns: Array
    l1_ratio: float
    n_free: int
    basis: Array | None
    """For a ridge with more columns than rows: the span of the rows, which holds the solution."""

    @classmethod
    def of(cls, X: Array, l1_ratio: float, has_intercept: bool) -> "Design":
        """Prepare standardised columns."""
        basis = None
        if l1_ratio == 0 and X.shape[1] > len(X):
            basis, triangle = np.linalg.qr(X.T)
            X = triangle.T
        X = np.column_stack([np.ones(len(X)), X]) if has_intercept else X
        return cls(np.asfortranarray(X), l1_ratio, int(has_intercept), basis)

    def coefficients(self, point: Array) -> Array:
        """Turn the solver's point into any intercept and the coefficients of `X`."""
        if self.basis is None:
            return point
        return np.r_[point[: self.n_free], self.basis @ point[self.n_free :]]


class ElasticNet:
    """Proximal Newton steps on a growing set of columns. Each solution starts the next."""

    def __init__(self, loss: Loss, design: Design, start: Array | None = None) -> None:
        self.loss, self.design = loss, design
        size = design.columns.shape[1]
        self.point = np.zeros(size) if start is None else start.copy()
        self.predictor = design.columns @ self.point
        self.value, self.slope = loss.evaluate(self.predictor)
        self.is_solved = False
        self._is_penalized = np.arange(size) >= design.n_free
        self._working, self._hessian = np.empty(0, dtype=np.intp), np.empty((0, 0))

    def solve(self, alpha: float, *, roughly: bool = False) -> Array:
        """Return the minimum. A coefficient that the lasso leaves out is exactly 0."""
        X, strength = self.design.columns, alpha * self.loss.weight.sum() * self._is_penalized
        l1, l2 = strength * self.design.l1_ratio, strength * (1 - self.design.l1_ratio)
        events = self.loss.curvature * self.loss.weight.sum()
        tolerance = max(_ROUGH if roughly else 0.0, _EXACT * events)
        self.is_solved = False
        for number in range(_MOST_STEPS):
            gradient = self.slope @ X + l2 * self.point
            working = self._working_set(gradient, l1)
            is_fresh = not np.array_equal(working, self._working)
            if is_fresh:
                self._refresh(working)
            step, gain = self._newton_step(gradient, l1, l2)
            if not is_fresh and number and (gain > tolerance or not roughly):
                self._refresh(working)
                step, gain = self._newton_step(gradient, l1, l2)
            if gain <= tolerance:
                self._move(step, np.inf, 0.0, l1, l2)
                self.is_solved = True
                break
            if not self._move(step, self._objective(self.value, self.point, l1, l2), gain, l1, l2):
                self.is_solved = gain < _ROUGH
                break
        return self.point

    def descend_to(self, alpha: float) -> None:
        """Solve at `alpha`. A lasso gets there by way of heavier ones, which keeps it sparse."""
        if self.design.l1_ratio:
            heavier = _candidates(self.loss, self.design, self.point)[::_LASSO_STRIDE]
            for value in heavier[heavier > alpha]:
                self.solve(value, roughly=True)
        self.solve(alpha)

    def _working_set(self, gradient: Array, l1: Array) -> Array:
        """Return the columns in use, and those of the others that most want to be."""
        used = (self.point != 0) | (l1 == 0)
        excess = np.where(used, 0.0, np.abs(gradient) - l1)
        wanting = np.argsort(-excess)[: max(_FIRST_COLUMNS, np.count_nonzero(used))]
        used[wanting[excess[wanting] > 0]] = True
        return np.flatnonzero(used)

    def _refresh(self, working: Array) -> None:
        X = self.design.columns
        columns = X if len(working) == X.shape[1] else X[:, working]
        self._working, self._hessian = working, self.loss.hessian(columns, self.point[working])

    def _newton_step(self, gradient: Array, l1: Array, l2: Array) -> tuple[Array, float]:
        """Return the step to the minimum of the quadratic model, and the slope along it."""
        used, step = self._working, np.zeros(len(self.point))
        jitter = _JITTER * self.loss.curvature * self.loss.weight.sum()
        hessian = self._hessian + np.diag(l2[used] + jitter)
        point = self.point[used]
        found = minimize_quadratic(hessian, gradient[used], l1[used], point)
        step[used] = found - point
        return step, -float(gradient @ step + l1[used] @ (np.abs(found) - np.abs(point)))

    @staticmethod
    def _objective(loss: float, point: Array, l1: Array, l2: Array) -> float:
        return loss + float(l1 @ np.abs(point) + l2 @ point**2 / 2)

    def _move(self, step: Array, before: float, gain: float, l1: Array, l2: Array) -> bool:
        """Take as much of the step as lowers the objective, and tell whether any does."""
        change = self.design.columns @ step
        for length in 3.0 ** -np.arange(MOST_BACKTRACKS):
            point, predictor = self.point + length * step, self.predictor + length * change
            value, slope = self.loss.evaluate(predictor)
            if self._objective(value, point, l1, l2) < before - ARMIJO * length * gain:
                self.point, self.predictor, self.value, self.slope = point, predictor, value, slope
                return True
        return False


def minimize_quadratic(hessian: Array, gradient: Array, l1: Array, start: Array) -> Array:
    """Minimise a positive quadratic, given its gradient at `start`, plus ``l1 @ abs(point)``.

    With the signs fixed the minimum solves a linear system. Go towards it until a coefficient
    reaches 0 and leaves; on arrival, let in those whose slope exceeds their penalty.
    """
    point, sign, has_arrived = start.copy(), np.sign(start), False
    for _ in range(_MOST_STEPS + 10 * len(start)):
        slope = gradient + hessian @ (point - start)
        if has_arrived:
            entering = (sign == 0) & (l1 > 0) & (np.abs(slope) > l1 * (1 + _JITTER))
            if not entering.any():
                break
            sign[entering] = -np.sign(slope[entering])
        used = np.flatnonzero((sign != 0) | (l1 == 0))
        step = -np.linalg.solve(hessian[np.ix_(used, used)], (slope + l1 * sign)[used])
        falling = (l1[used] > 0) & (sign[used] * step < 0)
        room = np.full(len(used), np.inf)
        room[falling] = -point[used[falling]] / step[falling]
        length = min(1.0, room.min(initial=np.inf))
        point[used] += length * step
        leaving = used[room <= length]
        point[leaving], sign[leaving], has_arrived = 0.0, 0.0, length == 1
    return point


class Validation(NamedTuple):
    """The values of alpha that were tried, from the heaviest down, with their held-out losses."""

    alphas: Array
    losses: Array
    points: Array
    """Each fold's solution at the best, one a row."""

    @property
    def alpha(self) -> float:
        """The best."""
        return float(self.alphas[self.losses.argmin()])


def cross_validate(loss: Loss, design: Design, held_out: Array, start: Array) -> Validation:
    """Lighten the penalty until the held-out loss has passed its minimum.

    `held_out` has a column of weights for each fold, and `start` is the fit without covariates. A
    fold's loss is that of all rows less that of its training rows, which also serves a loss that
    is no sum of terms, as Cox's is not (Verweij and van Houwelingen, 1993).
    """
    folds = [ElasticNet(loss.reweighted(loss.weight - part), design, start) for part in held_out.T]
    patience = _LASSO_PATIENCE if design.l1_ratio else _RIDGE_PATIENCE
    alphas, losses, best = _candidates(loss, design, start), [], np.empty(0)
    for alpha in alphas:
        points = np.array([fold.solve(alpha, roughly=True) for fold in folds])
        losses.append(sum(loss.evaluate(fold.predictor)[0] - fold.value for fold in folds))
        behind = len(losses) - 1 - np.argmin(losses)
        best = best if behind else points
        if behind >= patience:
            break
    return Validation(alphas[: len(losses)], np.array(losses) / held_out.sum(), best)


def _candidates(loss: Loss, design: Design, start: Array) -> Array:
    """Return values of alpha, from one that leaves no effect to one that makes no difference."""
    X, total, share = design.columns[:, design.n_free :], loss.weight.sum(), design.l1_ratio
    spread = np.einsum("i,ij,ij->", loss.weight, X, X) / total
    # Each part of the penalty sets a bound where it acts alone. The nearer one holds.
    bounds = []
    if share < 1:
        ridge = np.array([_HEAVIEST_RIDGE * max(spread, 1.0), _LIGHTEST_RIDGE / total])
        bounds.append(ridge * loss.curvature / (1 - share))
    if share > 0:
        steepest = np.abs(loss.evaluate(design.columns @ start)[1] @ X).max(initial=0.0) / total
        lightest = _LIGHTEST_LASSO * np.sqrt(loss.curvature / total)
        bounds.append(np.array([max(steepest * (1 + 1e-6), lightest), lightest]) / share)
    heaviest, lightest = np.min(bounds, axis=0)
    ratio = _LASSO_RATIO if share else _RIDGE_RATIO
    return heaviest * ratio ** -np.arange(1 + max(np.log(heaviest / lightest), 0) // np.log(ratio))
