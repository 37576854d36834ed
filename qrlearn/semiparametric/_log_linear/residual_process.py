"""Cumulative residuals of the estimating equation: Jung, Jeong and Bandos (2009), section 6."""

import numpy as np
import pandas as pd

from qrlearn._data.standardize import Standardizer
from qrlearn._inference.variance import design_effect, influence_covariance
from qrlearn._survival.risk import scale_rows
from qrlearn._utils import Array, divide, listing
from qrlearn.semiparametric._log_linear.equations import ON_FIT
from qrlearn.semiparametric._log_linear.sandwich import Sandwich

_CUTS = 50  # more hardly move the largest excursion, and the covariance grows with their square
_ABSORBED = 1e-6  # an indicator of which the design leaves less than this is one of its groups


def residual_process(
    sandwich: Sandwich,
    standardizer: Standardizer,
    features: list[str],
    given: dict[str, Array],
    by: str | None,
) -> tuple[pd.Series, Array]:
    """Return the sums of residuals in the order of the fit or of `by`, and their covariance.

    `given` has the columns that a formula made its `features` from.
    """
    cohort = sandwich.equation.cohort
    order = sandwich.fit if by is None else _covariate(cohort.Z, standardizer, features, given, by)
    cuts = _cuts(order, cohort.kept_weight)
    process, covariance = _cumulative_residuals(sandwich, order[:, None] <= cuts)
    index = pd.Index(cuts, name=by) if by else pd.Index(np.exp(cuts), name="Fitted residual life")
    return pd.Series(process, index, name="cumulative_residual"), covariance


def _covariate(
    Z: Array, scaler: Standardizer, features: list[str], given: dict[str, Array], name: str
) -> Array:
    """Recover a coded column from the working design, unless it is among those `given`."""
    names = list(np.array(features)[~scaler.aliased])
    known = list(dict.fromkeys([*given, *names]))
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"by must be one of the covariates {listing(known, 30)}, not {name!r}.")
    if name in given:
        return given[name]
    index = names.index(name)
    back = np.linalg.inv(scaler.rotation[~scaler.aliased])[:, index]
    return Z[:, 1:] @ back + scaler.mean[~scaler.aliased][index]


def _cuts(values: Array, weight: Array) -> Array:
    """Return evenly spaced quantiles, each nudged up to keep its ties together."""
    order = np.argsort(values)
    share = np.cumsum(weight[order]) / weight.sum()
    levels = np.arange(1, _CUTS + 1) / _CUTS - 1e-10
    cuts, nudge = values[order[np.searchsorted(share, levels)]], ON_FIT * np.ptp(values)
    return cuts[np.r_[True, np.diff(cuts) > nudge]] + nudge


def _cumulative_residuals(sandwich: Sandwich, within: Array) -> tuple[Array, Array]:
    """Return the sums of residuals over each column's rows, and their covariance."""
    equation, cohort = sandwich.equation, sandwich.equation.cohort
    # Take out the part of each sum that refitting the coefficients would absorb.
    slopes = scale_rows(sandwich.row_slopes, cohort.Z).T
    absorbed = np.linalg.lstsq(slopes @ cohort.Z, slopes @ within, None)[0]
    columns = within - cohort.Z @ absorbed
    if np.abs(columns[cohort.kept > 0]).max() < _ABSORBED:
        raise ValueError(
            "There is nothing to check: the model already gives each of these groups its own "
            "quantile. Order by a continuous covariate, if there is one."
        )
    columns /= cohort.kept_weight.sum()
    sides = [equation.residuals(sandwich.fit + shift) for shift in (0.0, -2 * ON_FIT)]
    residuals = np.mean(sides, axis=0)  # a row on the fit counts half
    influence = equation.influence(sandwich.beta, columns)
    covariance = influence_covariance(influence, cohort.sampling)
    if cohort.pilot is not None:
        # A stretch that by chance has few events has a large sum and a small variance at once. The
        # true variance is at least what it would be without censoring.
        binomial = cohort.quantile * (1 - cohort.quantile) * cohort.kept_weight * cohort.kept
        least = design_effect(influence, cohort.sampling) * binomial @ columns**2
        factor = np.sqrt(np.maximum(divide(least, np.diag(covariance)), 1.0))
        covariance *= np.outer(factor, factor)
    return (cohort.kept_weight * residuals) @ columns, covariance
