"""Working coordinates for the covariates, which make every fit free of units and offsets."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from qrlearn._utils import Array, divide

_BLOCK = 4096  # rows at a time: stays in cache, and needs no second copy of X
_COLLINEAR = 1e-11  # the share of a column's variance that the earlier ones must leave
_SAME_RELATION = 1e-3  # of an aliased column's spread: allows for values rounded in storage


def _centred_blocks(X: Array, mean: Array) -> Iterator[tuple[slice, Array]]:
    """Yield runs of rows, each with its part of ``X - mean``."""
    means = np.empty_like(X[:_BLOCK], dtype=float)  # broadcasting over short rows is slow
    means[:] = mean
    for start in range(0, len(X), _BLOCK):
        rows = slice(start, start + _BLOCK)
        yield rows, X[rows] - means[: len(X) - start]


@dataclass(frozen=True)
class Standardizer:
    """The map from coded columns to centred, uncorrelated columns of variance 1.

    A column that is constant, or a combination of earlier ones, is aliased: as in R, it gets
    no working column and a coefficient of 0.
    """

    mean: Array
    rotation: Array
    aliased: Array
    loading: Array
    """Each aliased column, less its mean, as a combination of the working columns."""

    @classmethod
    def learn(cls, X: Array, weight: Array) -> "Standardizer":
        """Find the map from the weighted moments of `X`."""
        n_columns = X.shape[1]
        share = weight / weight.sum()
        mean = share @ X
        offset = np.zeros(n_columns)
        covariance = np.zeros((n_columns, n_columns))
        is_even = share.min() == share.max()
        for rows, centred in _centred_blocks(X, mean):
            part = share[rows]
            offset += part @ centred
            covariance += (
                part[0] * (centred.T @ centred) if is_even else (centred.T * part) @ centred
            )
        # The second pass removes the first one's rounding, which a constant column is made of.
        mean, covariance = mean + offset, covariance - np.outer(offset, offset)

        factor = np.zeros((n_columns, n_columns))
        aliased = np.ones(n_columns, dtype=bool)
        for j in range(n_columns):
            left = covariance[j:, j] - factor[j:] @ factor[j]
            if left[0] > max(_COLLINEAR * covariance[j, j], (1e-14 * mean[j]) ** 2):
                factor[j:, j] = left / np.sqrt(left[0])
                aliased[j] = False
        rank = int(np.count_nonzero(~aliased))
        rotation = np.zeros((n_columns, rank))
        if rank:
            lower = factor[np.ix_(~aliased, ~aliased)]
            rotation[~aliased] = solve_triangular(lower, np.eye(rank), lower=True).T
        return cls(mean, rotation, aliased, factor[np.ix_(aliased, ~aliased)].T)

    def estimable(self, X: Array) -> Array:
        """Tell which rows keep the relations that made some columns aliased."""
        mean = self.mean[self.aliased]
        error = X[:, self.aliased] - mean - self.transform(X)[:, 1:] @ self.loading
        allowed = _SAME_RELATION * np.linalg.norm(self.loading, axis=0) + 1e-7 * np.abs(mean)
        return np.asarray((np.abs(error) <= allowed).all(axis=1))

    def transform(self, X: Array) -> Array:
        """Return a column of ones and then the working columns, in column-major order."""
        design = np.empty((len(X), 1 + self.rotation.shape[1]), order="F")
        design[:, 0] = 1.0
        for rows, centred in _centred_blocks(X, self.mean):
            np.matmul(self.rotation.T, centred.T, out=design.T[1:, rows])
        return design

    @property
    def to_original(self) -> Array:
        """The matrix that turns working coefficients into the intercept and the user's."""
        matrix = np.zeros((1 + len(self.mean), 1 + self.rotation.shape[1]))
        matrix[0] = np.r_[1.0, -self.mean @ self.rotation]
        matrix[1:, 1:] = self.rotation
        return matrix


@dataclass(frozen=True)
class Scaler:
    """The map from coded columns to a mean of 0 and a variance of 1, each column on its own.

    A penalty needs it in place of `Standardizer`: a zero stays a zero in the user's columns, and
    there may be more columns than rows. A constant column becomes 0.
    """

    mean: Array
    factor: Array

    @classmethod
    def learn(cls, X: Array, weight: Array) -> "Scaler":
        """Find the map from the weighted moments of `X`."""
        share = weight / weight.sum()
        mean = share @ X
        centred = X - mean
        offset = share @ centred
        variance = np.einsum("i,ij,ij->j", share, centred, centred) - offset**2
        varies = (variance > (1e-14 * mean) ** 2) & (np.ptp(X, axis=0) > 0)
        return cls(mean + offset, divide(1.0, np.sqrt(np.where(varies, variance, 0.0))))

    def transform(self, X: Array) -> Array:
        """Return a column of ones and then the scaled columns, in column-major order."""
        design = np.ones((len(X), 1 + X.shape[1]), order="F")
        np.subtract(X, self.mean, out=design[:, 1:])
        design[:, 1:] *= self.factor
        return design
