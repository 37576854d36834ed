"""One-sample fits, seen through the few things that a comparison needs of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone

from qrlearn._data import options
from qrlearn._data.sample import Sample
from qrlearn._data.times import restore_ties
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._estimators.view import ModelView
from qrlearn._inference.bootstrap import Bootstrap
from qrlearn._inference.contrasts.base import (
    Contrast,
    PercentileContrast,
    SmoothContrast,
    WaldContrast,
)
from qrlearn._inference.contrasts.step import StepContrast
from qrlearn._inference.statistic import NO_EVIDENCE
from qrlearn._inference.step_test import StepTest
from qrlearn._inference.variance import correlation_of
from qrlearn._utils import Array
from qrlearn._warnings import Notes, held_warnings, warn
from qrlearn.exceptions import NotIdentifiedError

_ONE_DRAWN_IN_OF = 20  # replicates on each side: 5%, so that a few infinite ones leave a variance


def check_options(
    estimator: Any, caller: str, method: str | None, interpolate: bool | None
) -> tuple[str, bool]:
    """Check that the estimator fits without covariates; return the method and `interpolate`."""
    if not isinstance(estimator, InferenceMixin) or ModelView(estimator).covariates == "required":
        is_class = isinstance(estimator, type)
        given = f"the class {estimator.__name__}" if is_class else type(estimator).__name__
        raise ValueError(
            f"{caller} needs an estimator that fits without covariates, such as KaplanMeierQRL(), "
            f"AalenJohansenQRL(), MeanResidualLife() or ParametricQRL(), not {given}."
        )
    options.check_choice(interpolate, "interpolate", (None, True, False))
    interpolate = method is None if interpolate is None else bool(interpolate)
    return ModelView(estimator).method(method), interpolate


def fit_clone(estimator: InferenceMixin, sample: Sample, **changes: Any) -> InferenceMixin:
    """Fit a copy of the estimator, with some options changed, to rows that are already checked."""
    return clone(estimator).set_params(**changes).fit(None, sample.target(), sample.weight)


def tied_to(sample: Sample, t0: float) -> Sample:
    """Return the rows as a fit at `t0` reads them, with a time that all but equals it at `t0`."""
    clocks = {"time": sample.time, "entry": sample.entry, "lower": sample.lower}
    return sample.replace(
        **{name: restore_ties(c.copy(), t0) for name, c in clocks.items() if c is not None}
    )


@dataclass(frozen=True)
class Fit:
    """A fitted model with one inference method. Values are in the user's unit of time."""

    view: ModelView
    method: str
    row: dict[str, float]
    """Its line in the table of results."""
    said: tuple[str, Notes]
    """Its label and its warnings, for `relay_labelled`."""

    @classmethod
    def of(
        cls,
        label: str,
        estimator: InferenceMixin,
        sample: Sample,
        method: str,
        level: float,
        **changes: Any,
    ) -> "Fit":
        """Fit a copy of the estimator, with its interval. A failure gets the label."""
        with held_warnings() as notes:
            try:
                view = ModelView(fit_clone(estimator, sample, **changes))
                lower, upper = view.intervals(view.residual_life, level, method)[0]
                estimate = view.model.predict(None)[0]
            except NotIdentifiedError as error:
                raise NotIdentifiedError(f"{label}: {error}") from error
        t0 = view.estimand.t0
        survivors, events = tied_to(sample, t0).census(t0, view.estimand.cause or 1)
        row = {
            "survivors": survivors,
            "events": events,
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
        }
        return cls(view, method, row, (label, notes))

    @property
    def test(self) -> Any:
        """The model's `Statistic`, which `of` has already built."""
        return self.view.statistic(self.method)

    def statistic(self, value: float) -> float:
        """Test one value of the residual life."""
        quantity = self.view.residual_life
        return self.test.profile(quantity, quantity.to_working(np.array([value])))

    def standard_error(self) -> float:
        """Return the delta method's standard error; inf for an estimate of 0 or inf."""
        if not 0 < self.row["estimate"] < np.inf:
            return np.inf
        quantity = self.view.residual_life
        error = self.test.standard_errors(quantity)[0]
        return error * self.row["estimate"] if quantity.log[0] else error

    def replicates(self) -> tuple[Array, Array]:
        """Return the least and the most that each bootstrap replicate can be."""
        if not isinstance(self.test, Bootstrap):  # the model found nothing to resample
            n_resamples = self.view.resampler.n_resamples
            return np.zeros(n_resamples), np.full(n_resamples, np.inf)
        quantity = self.view.residual_life
        most = quantity.to_user(self.test.values(quantity))
        return bounds(getattr(self.test, "least", most)[:, 0], most[:, 0])


def bounds(least: Array, most: Array) -> tuple[Array, Array]:
    """Let a failed replicate be anything."""
    return np.where(np.isnan(least), 0.0, least), np.where(np.isnan(most), np.inf, most)


def check_horizons(fits: Sequence[Fit]) -> None:
    """Warn if means are cut at different times, which alone would set them apart."""
    horizons = {getattr(fit.view.model, "horizon_", np.inf) for fit in fits}
    if len(horizons) > 1:
        warn(
            f"These means are cut at different times, from {min(horizons):g} to "
            f"{max(horizons):g}, so they differ even if the lifetimes do not. Give the estimator "
            f"a horizon of at most {min(horizons):g} to compare like with like."
        )


def statistic_of(contrast: Contrast, fits: Sequence[Fit], value: float) -> float:
    """Test a value of the contrast; nan where the data leave nothing to compare."""
    if not (contrast.df and np.isfinite(contrast.estimates).any()):
        return np.nan
    statistic = contrast.statistic(value)
    n_bounded = sum(fit.row["lower"] > 0 or fit.row["upper"] < np.inf for fit in fits)
    return np.nan if statistic < NO_EVIDENCE and n_bounded < 2 else statistic


def no_information(reason: str) -> float:
    """Return the statistic of a test that the data cannot carry out, and say why."""
    warn(f"{reason}, so the test has no information and its p-value is nan.")
    return np.nan


def estimates_of(fits: Sequence[Fit]) -> Array:
    """Collect the point estimates."""
    return np.array([fit.row["estimate"] for fit in fits])


def join(
    fits: Sequence[Fit], ratio: bool, interpolate: bool, correlation: Array | None = None
) -> Contrast:
    """Combine the one-sample tests of any method but the bootstrap."""
    if isinstance(fits[0].test, StepTest):
        return StepContrast([fit.test for fit in fits], ratio, interpolate, correlation)
    if fits[0].method in ("wald", "adjusted"):
        errors = np.array([fit.standard_error() for fit in fits])
        return WaldContrast(estimates_of(fits), errors, ratio, correlation)
    return SmoothContrast(estimates_of(fits), [fit.statistic for fit in fits], ratio, correlation)


def join_replicates(
    fits: Sequence[Fit], least: Array, most: Array, ratio: bool, *, normal: bool = False
) -> Contrast:
    """Use percentiles for two estimates; for more, or with `normal`, the replicates' spread."""
    estimates = estimates_of(fits)
    if len(estimates) == 2 and not normal:
        return PercentileContrast(estimates, least, most, ratio)
    values = np.log(most) if ratio else most
    # An infinite replicate would leave no variance, so the outer 5% are drawn in and allowed for.
    outer = len(values) // _ONE_DRAWN_IN_OF
    low, high = np.sort(values, axis=0)[[outer, -1 - outer]]
    known = np.isfinite(high) & np.isfinite(estimates)
    if not known.all():
        warn(
            "Over 5% of an estimate's bootstrap replicates are infinite, so it has no standard "
            "error and does not count in the test. Use the default method."
        )
    drawn_in = np.where(known, np.clip(values, low, high), 0.0)
    drawn_in *= np.where(known & ratio, estimates, 1.0) / _drawn_in_spread(outer / len(values))
    # With tied times all replicates can agree, while another sample would land one step away.
    steps = np.array([fit.view.resolution for fit in fits])
    covariance = np.cov(drawn_in.T) + np.diag((steps / 2) ** 2)
    errors = np.where(known, np.sqrt(covariance.diagonal()), np.inf)
    return WaldContrast(estimates, errors, ratio, correlation_of(covariance))


def _drawn_in_spread(share: float) -> float:
    """Return the standard deviation of a standard normal with this share drawn in on each side."""
    if share == 0:
        return 1.0
    edge = -ndtri(share)
    density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
    return float(np.sqrt(1 - 2 * share - 2 * edge * density + 2 * share * edge**2))
