"""Censoring times for the generators."""

import numpy as np
from scipy.optimize import brentq

from qrlearn._data.options import check_probability
from qrlearn._utils import Array


def uniform_censoring(lifetime: Array, share: float, rng: np.random.Generator) -> Array:
    """Draw times uniform from 0 to the bound that is expected to censor this share of rows."""
    if share == 0:
        return np.full(len(lifetime), np.inf)
    share = check_probability(share, "censoring")
    log_bound = brentq(
        lambda bound: np.minimum(lifetime / np.exp(bound), 1).mean() - share,
        np.log(lifetime.min()),
        np.log(2 * lifetime.max() / share),
    )
    return rng.uniform(0, np.exp(log_bound), len(lifetime))
