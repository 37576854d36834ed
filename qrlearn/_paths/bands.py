"""The level at which pointwise intervals hold at all cells at once."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import erf

from qrlearn._data.sample import Sampling
from qrlearn._estimators.view import ModelView
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.variance import correlation_of, influence_covariance
from qrlearn._utils import Array
from qrlearn.exceptions import NotIdentifiedError

_DRAWS = 20_000  # the band's coverage is then off by about 0.15 points
_MOST_VALUES = 2**24  # of influences held at once: 128 MiB


def sidak_level(level: float, n_cells: int) -> float:
    """Return the level for independent cells, which is enough under any correlation."""
    return level ** (1 / max(n_cells, 1))


def band_level(correlation: Array, level: float) -> float:
    """Return the pointwise level at which normal estimates are all covered with chance `level`."""
    size = len(correlation)
    if np.array_equal(correlation, np.eye(size)):
        return sidak_level(level, size)
    variances, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T  # unique, unlike the axes
    rng = np.random.default_rng(0)  # a fixed rule of integration
    largest = [np.abs(rng.normal(size=(_DRAWS // 10, size)) @ root).max(axis=1) for _ in range(10)]
    found = erf(np.quantile(largest, level) / np.sqrt(2))
    return float(np.clip(found, level, sidak_level(level, size)))


def correlations(
    models: Sequence[ModelView], quantities: Sequence[Quantities], n_rows: int
) -> Iterator[Array]:
    """Yield, for each quantity, the correlation of its estimates between the models.

    The models were fitted to the same `n_rows`. One without a usable influence function counts
    as independent of the others, which can only widen a band.
    """
    size = max(1, _MOST_VALUES // (n_rows * len(models)))
    for start in range(0, len(quantities[0]), size):
        block = np.arange(start, min(start + size, len(quantities[0])))
        influences = np.zeros((len(block), len(models), n_rows))
        parts = []
        for cell, (model, some) in enumerate(zip(models, quantities, strict=True)):
            try:
                found = model.influence(some.take(block))
            except NotIdentifiedError:
                continue
            if found is not None:
                usable = np.where(np.isfinite(found.values).all(axis=0), found.values, 0.0)
                sampling = found.sampling
                if sampling.cluster is not None:  # each fit has its own unit of weight
                    usable = usable * sampling.weight[:, None]
                    sampling = sampling.reweighted(np.ones(len(usable)))
                influences[:, cell, found.rows] = usable.T
                parts.append((found.rows, sampling))
        sampling = Sampling.pooled(parts, n_rows)
        yield from (correlation_of(influence_covariance(one.T, sampling)) for one in influences)
