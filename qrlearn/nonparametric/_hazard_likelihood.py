"""The likelihood ratio for a survival probability, in terms of the hazards at the event times.

Under the constraint a hazard d / Y becomes d / (Y + multiplier). This form takes late entry.
"""

import numpy as np

from qrlearn._utils import Array, divide

_BLOCK = 2**13  # entries in one block of steps by event times, so that its arrays stay in cache
_MOST_ITERATIONS = 200  # Newton needs a handful, and more only where its steps are capped
_MOST_FACTOR = 10  # by which one step may change the distance, so that it never crosses the pole


def likelihood_ratios(failures: Array, remaining: Array, quantile: float, steps: Array) -> Array:
    """Test, for each of the increasing `steps`, that survival past it is ``1 - quantile``.

    `remaining` is the weight at risk that does not fail, at each event time.
    """
    blocks = np.array_split(steps, max(1, min(len(steps), len(steps) * len(failures) // _BLOCK)))
    return np.concatenate([_solve(failures, remaining, quantile, block) for block in blocks])


def _solve(failures: Array, remaining: Array, quantile: float, steps: Array) -> Array:
    width = steps.max(initial=-1) + 1
    counted = np.arange(width) <= steps[:, None]
    failing, remaining = failures[:width] * counted, remaining[:width]
    # The unknown is the multiplier's distance from the pole at which a hazard reaches 1.
    pole = np.minimum.accumulate(remaining)[steps]
    above_pole = np.maximum(remaining - pole[:, None], 0.0)
    target = (1 - quantile) / quantile
    distance = failing.sum(axis=1) * target  # exact without censoring or late entry
    for _ in range(_MOST_ITERATIONS):
        lasting = above_pole + distance[:, None]
        odds = failing / lasting
        # Newton's method on the odds of survival, which are nearly linear in the multiplier.
        survival_odds = 1 / np.expm1(np.minimum(np.log1p(odds).sum(axis=1), 600.0))
        slope = survival_odds * (1 + survival_odds) * (odds / (lasting + failing)).sum(axis=1)
        change = (target - survival_odds) / slope
        distance = np.clip(distance + change, distance / _MOST_FACTOR, distance * _MOST_FACTOR)
        if (np.abs(change) <= 1e-8 * distance).all():  # the step just taken squares the error
            break
    lasting = above_pole + distance[:, None]
    return np.maximum(_deviance(failing, remaining * counted, lasting).sum(axis=1), 0.0)


def _deviance(failures: Array, remaining: Array, lasting: Array) -> Array:
    """Return twice the binomial log likelihood lost when `lasting` stands in for `remaining`."""
    at_risk, shift = failures + remaining, lasting - remaining
    of_remaining = np.log(np.where(remaining > 0, divide(lasting, remaining), 1.0))
    return 2 * (at_risk * np.log1p(divide(shift, at_risk)) - remaining * of_remaining)
