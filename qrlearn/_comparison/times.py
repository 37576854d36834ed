"""Residual life at several times, within one sample."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._comparison.fits import (
    Fit,
    bounds,
    check_horizons,
    check_options,
    estimates_of,
    fit_clone,
    join,
    join_replicates,
    no_information,
    statistic_of,
)
from qrlearn._comparison.paired import least_reference
from qrlearn._comparison.results import TimeComparison
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.reading import read_sample
from qrlearn._data.sample import Sample
from qrlearn._data.vectors import read_numbers
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.heading import describe
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._inference.bootstrap import draw_seed
from qrlearn._inference.contrasts.base import Contrast, finite_root, least_between
from qrlearn._inference.quantities import Nonlinear, Quantities
from qrlearn._inference.step_test import StepTest
from qrlearn._inference.variance import correlation_of, influence_covariance, kept_apart
from qrlearn._parallel import Workers
from qrlearn._utils import Array, brief
from qrlearn._warnings import relay_labelled, warn

_NO_SLOPE = 1e-7  # a gradient this small is the noise of finite differences


@public_call
@fill_docstring()
def compare_times(
    estimator: InferenceMixin,
    y: Any,
    t0: Sequence[float],
    *,
    method: str | None = None,
    confidence_level: float = 0.95,
    interpolate: bool = True,
    sample_weight: Any = None,
) -> TimeComparison:
    """Test that residual life is the same at several times, within one sample.

    It is the same at all times if the hazard is constant. The estimates share subjects, and the
    test allows for their correlation. Choose the times before looking at the data.

    Parameters
    ----------
    estimator : estimator
        A one-sample or parametric estimator. It is cloned, and its own ``t0`` is not used.
    %(y)s
    t0 : sequence of float
        Two or more different times, in the unit of ``y``.
    %(method)s
    confidence_level : float, default=0.95
        The coverage of the interval at each time.
    interpolate : bool, default=True
        Smooth over the steps of a nonparametric statistic, whose exact minimum makes the test
        very conservative.
    %(sample_weight)s

    Returns
    -------
    TimeComparison
        With ``statistic``, ``df``, ``pvalue`` and the table ``times``.

    See Also
    --------
    compare_groups : Residual life in several groups.

    Notes
    -----
    A parametric model of the whole lifetime has too few parameters to set many times apart. Its
    test compares the first time with the last; use ``landmark=True`` to test them all.

    References
    ----------
    Zhou, M. Empirical Likelihood Test for Mean Residual Life Time and Median Residual Life Time.

    Examples
    --------
    >>> from qrlearn import KaplanMeierQRL, compare_times
    >>> from qrlearn.datasets import load_lung
    >>> _, y = load_lung(return_X_y=True)
    >>> compare_times(KaplanMeierQRL(), y, t0=[0.0, 0.5, 1.0]).df
    2
    """
    method, interpolate = check_options(estimator, "compare_times", method, interpolate)
    level = options.check_probability(confidence_level, "confidence_level")
    times = np.sort(read_numbers(np.atleast_1d(t0), "t0"))
    if len(times) < 2 or (np.diff(times) == 0).any():
        raise ValueError(f"t0 must list two or more different times, not {brief(t0)}.")
    sample = read_sample(y, sample_weight, intervals=True)
    sample = sample.replace(rows=np.arange(len(sample)))
    seed = estimator.random_state  # one number for all times, so that their draws are paired
    seed = seed if isinstance(seed, Integral) else draw_seed(seed)
    fits = Workers(1, estimator.verbose).map(
        lambda t: Fit.of(f"At t0={t:g}", estimator, sample, method, level, t0=t, random_state=seed),
        times.tolist(),
        "Times",
    )
    relay_labelled(fit.said for fit in fits)
    check_horizons(fits)

    model, df = fits[0].view.model, len(times) - 1
    if fits[0].view.covariates == "optional" and not getattr(estimator, "landmark", False):
        statistic, df = _within_one_model(fits), 1
    elif method == "bootstrap":
        statistic, df = _equality(_by_bootstrap(estimator, fits, sample, times), fits)
    elif method == "posterior":
        least, most = np.stack([fit.replicates() for fit in fits], axis=-1)
        statistic, df = _equality(join_replicates(fits, least, most, ratio=True), fits)
    elif method == "likelihood" and (joint := _joint_likelihood(fits, times)):
        statistic = least_between(joint, estimates_of(fits), beyond=True)
    else:
        statistic, df = _equality(join(fits, True, interpolate, _correlation(fits, sample)), fits)
    return TimeComparison(
        statistic=float(least_reference(fits).statistic(statistic, df)),
        df=df,
        method=method,
        title=f"{describe(model, fits[0].view.estimand)} ({type(model).__name__})",
        confidence_level=level,
        interpolated=interpolate and isinstance(fits[0].test, StepTest),
        times=pd.DataFrame([fit.row for fit in fits], index=pd.Index(times, name="t0")),
    )


def _equality(contrast: Contrast, fits: Sequence[Fit]) -> tuple[float, int]:
    if np.isnan(statistic := statistic_of(contrast, fits, 1.0)):
        statistic = no_information("Too few of the times have an estimate that the data bound")
    return statistic, max(contrast.df, 1)


def _correlation(fits: Sequence[Fit], sample: Sample) -> Array:
    """Correlate the estimates through their influence functions.

    Curves are read at one common value, as the null has it. Each at its own estimate, they would
    seem the more correlated the fewer events fell between the times.
    """
    influence, estimates = np.zeros((len(sample), len(fits))), estimates_of(fits)
    finite = estimates[np.isfinite(estimates)]
    common = finite.mean() if len(finite) else np.inf
    for column, fit in zip(influence.T, fits, strict=True):
        found = fit.view.influence_at(common)
        if found is not None and np.isfinite(found.values).all():
            column[found.rows] = found.values[:, 0]
    correlation = correlation_of(influence_covariance(influence, sample.sampling))
    return kept_apart(correlation, np.array([fit.row["events"] for fit in fits]))


def _joint_likelihood(fits: Sequence[Fit], times: Array) -> Any:
    """Return the likelihood ratio for one value at all the times, if the estimator has it."""
    estimates = estimates_of(fits)
    joint = fits[0].view.joint_likelihood(times) if np.isfinite(estimates).all() else None
    if joint is None:
        return None
    # The latest time has the fewest rows, and so the narrowest range of possible values.
    return lambda value: finite_root(np.sqrt(max(joint(value), 0.0)), value, estimates[-1]) ** 2


def _by_bootstrap(
    estimator: InferenceMixin, fits: Sequence[Fit], sample: Sample, times: Array
) -> Contrast:
    """Refit all times under the same weights."""
    refit = partial(_refit, estimator, sample, times)
    draws = fits[0].view.resampler.run(refit, sample, len(times))
    follow_up = np.maximum(sample.time.max() - times, 0.0)
    least, most = bounds(np.where(np.isinf(draws), follow_up, draws), draws)
    return join_replicates(fits, least, most, ratio=True)


def _refit(estimator: InferenceMixin, sample: Sample, times: Array, weight: Array) -> Array:
    sample = sample.replace(weight=weight)
    models = [fit_clone(estimator, sample, t0=time, random_state=0) for time in times.tolist()]
    return np.concatenate([model.predict(None) for model in models])


def _within_one_model(fits: Sequence[Fit]) -> float:
    """Test the first time against the last, where both are functions of the same parameters."""
    first, last = fits[0], fits[-1]
    if len(fits) > 2:
        warn(
            "A model of the whole lifetime ties its times together, so the test compares only "
            "the first with the last. To test them all, use a one-sample or landmark estimator."
        )
    if not np.isfinite(estimates_of([first, last])).all():
        return no_information("The model's residual life is infinite")
    between = partial(_change, first.view.residual_life, last.view.residual_life)
    change = Nonlinear(between, (), np.zeros(1, dtype=bool))
    if np.abs(change.jacobian(first.view.estimate)).max() < _NO_SLOPE:
        raise ValueError(
            "With constant hazards the residual life is the same at every time by assumption, so "
            "there is nothing to test. Use distribution='weibull', or a one-sample estimator."
        )
    return max(first.test.profile(change, np.zeros(1)), 0.0)


def _change(first: Quantities, last: Quantities, params: Array) -> Array:
    with np.errstate(invalid="ignore"):  # a trial value may make both infinite
        return last.evaluate(params) - first.evaluate(params)
