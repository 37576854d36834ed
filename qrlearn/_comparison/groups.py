"""Residual life in two or more groups."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from qrlearn._comparison.fits import (
    Fit,
    check_horizons,
    check_options,
    estimates_of,
    join,
    join_replicates,
    no_information,
    statistic_of,
)
from qrlearn._comparison.paired import (
    check_nested,
    least_reference,
    n_shared,
    paired_correlation,
    paired_replicates,
)
from qrlearn._comparison.results import GroupComparison
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.labels import check_lone_levels, read_labels
from qrlearn._data.reading import read_sample
from qrlearn._data.sample import Sample
from qrlearn._data.target import read_target
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.heading import describe
from qrlearn._estimators.inference import InferenceMixin
from qrlearn._inference.bootstrap import draw_seed
from qrlearn._inference.contrasts.base import Contrast
from qrlearn._inference.contrasts.common import CommonContrast
from qrlearn._inference.contrasts.studentized import studentized
from qrlearn._inference.results import HypothesisTest
from qrlearn._parallel import Workers
from qrlearn._utils import Array, brief, counted, listing, pvalue_words
from qrlearn._warnings import relay_labelled, warn

_MOST_CELLS = 1000  # each is a fit of its own; more suggest a continuous variable passed by mistake
_STRATA_DISAGREE = 0.01  # a p-value; every stratified comparison tests it, so alarms must be rare


@public_call
@fill_docstring()
def compare_groups(
    estimator: InferenceMixin,
    y: Any,
    groups: Any,
    *,
    contrast: str = "ratio",
    null: float | None = None,
    strata: Any = None,
    method: str | None = None,
    confidence_level: float = 0.95,
    interpolate: bool | None = None,
    sample_weight: Any = None,
) -> GroupComparison:
    """Compare residual life between groups.

    The estimator is fitted to each group alone, so the groups may differ in their censoring and
    in the shape of their curves. The statistic is the sum of their one-sample statistics,
    minimised over whatever the null hypothesis leaves free.

    Groups that share clusters of ``y``, such as the two eyes of each patient, are paired: the test
    allows for the correlation of their estimates. A cluster must lie within one stratum.

    The comparison is among those who outlast ``t0``. Randomisation at time 0 does not make
    these alike, so a difference is not by itself the effect of a treatment.

    Parameters
    ----------
    estimator : estimator
        A one-sample or parametric estimator, which sets ``t0`` and ``quantile``. It is cloned.
    %(y)s
    groups : array-like of shape (n_samples,)
        Each row's group. Groups are in sorted order, or in the order of a categorical.
    contrast : {"ratio", "difference"}, default="ratio"
        The second group over the first, or the second less the first.
    null : float, optional
        The contrast under the null hypothesis, for two groups; by default no effect.
    strata : array-like of shape (n_samples,), optional
        Each row's stratum. Groups are then compared within strata, whose statistics and degrees
        of freedom add up, and the estimate is the contrast that the strata have in common.
    %(method)s
    %(confidence_level)s
    interpolate : bool, optional
        Smooth over the steps of a nonparametric statistic, whose exact minimum makes the test
        conservative. By default this is done unless ``method`` is named.
    %(sample_weight)s

    Returns
    -------
    GroupComparison
        With ``statistic``, ``df`` and ``pvalue``, and for two groups ``estimate`` and
        ``confidence_interval``. It prints as a table. A group that never reaches the quantile
        gives a warning and an open interval; if none reaches it, the p-value is ``nan``.

    See Also
    --------
    compare_times : Residual life at several times, within one sample.

    References
    ----------
    Jeong, J.-H. (2014). Statistical Inference on Residual Life, section 3.5.2. Springer.

    Examples
    --------
    >>> from qrlearn import KaplanMeierQRL, compare_groups
    >>> times = [2, 3, 4, 5, 6, 4, 6, 8, 10, 12]
    >>> compare_groups(KaplanMeierQRL(), times, ["a"] * 5 + ["b"] * 5).estimate
    2.0
    """
    settings = contrast, null, strata, method, confidence_level, interpolate, sample_weight
    return fit_comparison(estimator, y, groups, *settings)[0]


def fit_comparison(
    estimator: InferenceMixin,
    y: Any,
    groups: Any,
    contrast: str,
    null: float | None,
    strata: Any,
    method: str | None,
    confidence_level: float,
    interpolate: bool | None,
    sample_weight: Any,
) -> tuple[GroupComparison, Contrast]:
    """Return the comparison, and for two groups the contrast that gives other intervals."""
    method, interpolate = check_options(estimator, "compare_groups", method, interpolate)
    ratio = options.check_choice(contrast, "contrast", ("ratio", "difference")) == "ratio"
    level = options.check_probability(confidence_level, "confidence_level")
    target = read_target(y, intervals=True)
    sample = read_sample(target, sample_weight, intervals=True)
    cells = _split(sample, len(target), groups, strata)
    by_stratum: dict[Any, list[Sample]] = {}
    for (stratum, _), rows in cells.items():
        by_stratum.setdefault(stratum, []).append(rows)
    check_nested(by_stratum)
    pair = len({group for _, group in cells}) == 2
    null = _check_null(null, ratio, pair)

    def fit_cell(task: tuple[tuple[Any, Any], int]) -> Fit:
        (stratum, group), seed = task
        label = f"Group {group!r}" + ("" if strata is None else f" in stratum {stratum!r}")
        return Fit.of(label, estimator, cells[stratum, group], method, level, random_state=seed)

    tasks = list(zip(cells, _seeds(estimator, [*cells.values()]), strict=True))
    every_fit = Workers(1, estimator.verbose).map(fit_cell, tasks, "Groups")
    relay_labelled(fit.said for fit in every_fit)
    check_horizons(every_fit)
    fits: dict[Any, list[Fit]] = {}
    for (stratum, _), fit in zip(cells, every_fit, strict=True):
        fits.setdefault(stratum, []).append(fit)
    parts = [_join(estimator, fits[k], by_stratum[k], ratio, interpolate, len(fits)) for k in fits]
    statistics = [statistic_of(*both, null) for both in zip(parts, fits.values(), strict=True)]
    # A stratum without information would add degrees of freedom, and nothing to the statistic.
    informed = list(compress(parts, ~np.isnan(statistics)))
    statistic = float(np.nansum(statistics))
    if not informed:
        statistic = no_information(_why_not(every_fit, pair, contrast))
    elif silent := list(compress(fits, np.isnan(statistics))):
        warn(
            f"The groups cannot be compared in the strata {listing(silent)}, whose p-values are "
            "nan and which do not count in the tests. A smaller quantile may bring them in."
        )

    index = pd.MultiIndex.from_tuples(list(cells), names=["stratum", "group"])
    table = pd.DataFrame([fit.row for fit in every_fit], index=index)
    details: dict[str, Any] = {}
    interpolated = interpolate and parts[0].rough
    overall = CommonContrast(parts, interpolated) if pair and len(parts) > 1 else parts[0]
    if pair:
        ends = tuple(overall.interval(level).tolist())
        details = {"estimate": overall.estimate, "confidence_interval": ends}
        if isinstance(overall, CommonContrast):
            details["strata"] = _strata_table(list(fits), parts, statistics, level)
            common = overall.statistic(null) if informed else np.nan
            spread = overall.heterogeneity if len(informed) > 1 else np.nan
            details["common"] = HypothesisTest(common, 1, method)
            details["homogeneity"] = HypothesisTest(spread, max(len(informed) - 1, 1), method)
            if (pvalue := details["homogeneity"].pvalue) < _STRATA_DISAGREE:
                warn(
                    f"The strata have no {contrast} in common ({pvalue_words(pvalue)}), so the "
                    "common estimate and its interval mislead. Read each stratum's in .strata."
                )
    model, estimand = every_fit[0].view.model, every_fit[0].view.estimand
    comparison = GroupComparison(
        statistic=statistic,
        df=max(sum(part.df for part in informed), 1),
        method=method,
        title=f"{describe(model, estimand)} at t0 = {estimand.t0:g} ({type(model).__name__})",
        confidence_level=level,
        interpolated=interpolated,
        groups=table.droplevel("stratum") if strata is None else table,
        contrast=contrast,
        null=null,
        **details,
    )
    return comparison, overall


def _why_not(fits: Sequence[Fit], pair: bool, contrast: str) -> str:
    if np.isfinite(estimates_of(fits)).any():
        return "Fewer than two groups have an estimate that the data bound"
    if pair:
        return f"Neither group reaches the quantile, and their {contrast} is undefined"
    return "No group reaches the quantile"


def _split(sample: Sample, n_rows: int, groups: Any, strata: Any) -> dict[tuple[Any, Any], Sample]:
    """Return the rows of each stratum and group, leaving out strata that hold only one group."""
    group, group_names = read_labels(groups, "groups", n_rows)
    stratum, stratum_names = (
        (0 * group, [""]) if strata is None else read_labels(strata, "strata", n_rows)
    )
    check_lone_levels(group[sample.rows], sample.weight, group_names, "groups")
    cell = (stratum * len(group_names) + group)[sample.rows]
    present, sizes = np.unique(cell, return_counts=True)
    if len(present) > _MOST_CELLS:
        raise ValueError(
            f"groups and strata split the data into {len(present):,} parts, over the limit of "
            f"{_MOST_CELLS:,}. Cut a continuous variable into a few classes, or use a regression."
        )
    in_stratum, in_group = np.divmod(present, len(group_names))
    if unused := [name for code, name in enumerate(group_names) if code not in in_group]:
        warn(f"Left out of groups: {listing(unused)}, with no weight or no time under observation.")
    alone = np.bincount(in_stratum)[in_stratum] == 1
    if alone.all():
        where = "" if strata is None else " within some stratum"
        raise ValueError(f"groups must hold at least two groups{where}, to have any to compare.")
    if alone.any():
        names = [stratum_names[code] for code in in_stratum[alone]]
        warn(
            f"Left out {counted(sizes[alone].sum())} in strata that hold only one group: "
            f"{listing(names)}. Merge such strata with others to use their rows."
        )
    rows = np.split(np.argsort(cell, kind="stable"), np.cumsum(sizes)[:-1])
    return {
        (stratum_names[in_stratum[k]], group_names[in_group[k]]): sample.take(rows[k])
        for k in np.flatnonzero(~alone)
    }


def _check_null(null: Any, ratio: bool, pair: bool) -> float:
    if null is None:
        return float(ratio)
    if not options.is_number(null) or (ratio and null <= 0):
        kind = "a ratio above 0, where 1 is no effect" if ratio else "one finite difference"
        raise ValueError(f"null must be {kind}, not {brief(null)}.")
    if not pair and null != float(ratio):
        raise ValueError(
            "With more than two groups only equality can be tested. Leave null out, or pass the "
            "rows of two groups."
        )
    return float(null)


def _seeds(estimator: InferenceMixin, samples: Sequence[Sample]) -> list[int]:
    """Give each group its own bootstrap, by its data, so that its label makes no difference."""
    keys = [(one.weight @ one.time, one.weight @ one.event, one.weight.sum()) for one in samples]
    ranks = np.argsort(np.lexsort(np.transpose(keys)))
    return (draw_seed(estimator.random_state) + ranks).tolist()


def _join(
    estimator: InferenceMixin,
    fits: Sequence[Fit],
    groups: Sequence[Sample],
    ratio: bool,
    interpolate: bool,
    n_strata: int,
) -> Contrast:
    """Combine the fits of one stratum's groups."""
    is_paired = n_shared([[rows] for rows in groups]) > 0
    if fits[0].method not in ("bootstrap", "posterior"):
        correlation = paired_correlation(fits, groups) if is_paired else None
        return studentized(join(fits, ratio, interpolate, correlation), least_reference(fits))
    if is_paired:
        least, most = paired_replicates(estimator, fits, groups)
    else:
        least, most = np.stack([fit.replicates() for fit in fits], axis=-1)
    # A percentile test cannot go below a p-value of 2 / n_resamples, so its sums would mislead.
    contrast = join_replicates(fits, least, most, ratio, normal=n_strata > 1)
    return studentized(contrast, least_reference(fits))


def _strata_table(
    names: list[Any], parts: Sequence[Contrast], statistics: Sequence[float], level: float
) -> pd.DataFrame:
    values: Array = np.array([[part.estimate, *part.interval(level)] for part in parts])
    table = pd.DataFrame(values, pd.Index(names, name="stratum"), ["estimate", "lower", "upper"])
    return table.assign(statistic=statistics, pvalue=chdtrc(1, statistics))
