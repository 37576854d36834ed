"""Maximising the likelihood of several causes, from fits of one cause at a time."""

from dataclasses import replace
from functools import partial

import numpy as np

from qrlearn._optimize.newton import Optimum
from qrlearn._utils import Array, blocks
from qrlearn.parametric._incidence import Direct
from qrlearn.parametric._likelihood import BLOCK, Expansion, LogLikelihood
from qrlearn.parametric._outcome import Lifetime

_POLE = 1e-6  # a survival at entry this small has been driven there by the search
_BARRIERS = 0.1 ** np.arange(1, 8)  # tenfold stages, each a good start for the next
_BEYOND_DOUBT = 3.0  # a pilot with this many times the allowed excess speaks for the whole sample
_NEAR_ROWS = 1024  # beside those past the wall: all that a step from a pilot may bring to it
_MOST_EXPANSIONS = 10  # they converge as Newton's method does, in a few
_SETTLED = 1e-3  # a gain in log-likelihood after which the expansion's error shows in no test
_CLEARANCE = 0.1  # the survival that every row has at a start, well away from the wall at 0


def fit_causes(likelihood: LogLikelihood) -> tuple[LogLikelihood, list[Optimum]]:
    """Return the likelihood that was maximised and the ends of the searches, best first."""
    model = likelihood.model
    if not isinstance(model, Direct):
        return likelihood, _fit(likelihood)
    pilot = likelihood.pilot()
    rough = None if pilot is None else _fit(pilot)
    nearly = None
    if pilot is None or rough is None or _excess(pilot, rough[0].point) <= _BEYOND_DOUBT:
        optima = _fit(likelihood, rough)
        # An excess within sampling error leaves the published fit alone.
        if (excess := _excess(likelihood, optima[0].point)) <= 1:
            return likelihood, optima
        if pilot is not None and excess <= _BEYOND_DOUBT:
            nearly = optima  # a better start than a new pilot
    # This weight holds the excess to a small fraction of a standard error.
    likelihood = likelihood.replace(model=replace(model, penalty=100 * likelihood.weight.sum()))
    return likelihood, _fit(likelihood, nearly)


def _excess(likelihood: LogLikelihood, point: Array) -> float:
    """Return the weight of the rows whose incidences pass 1, over its sampling error."""
    # A late entrant's event is divided by its survival at entry, so the likelihood has a pole
    # where that is 0. A search that ends there has found nothing.
    entry = likelihood.log_entry
    if entry is not None and _survival(likelihood, entry, point).min() < _POLE:
        return np.inf
    is_over = _survival(likelihood, likelihood.log_time, point) < 0
    return float(likelihood.weight @ is_over / (np.sqrt(likelihood.n_events) / 2))


def _fit(likelihood: LogLikelihood, rough: list[Optimum] | None = None) -> list[Optimum]:
    """Maximise. A large direct likelihood starts from `rough`, by default its pilot's fit."""
    model = likelihood.model
    pilot = likelihood.pilot() if isinstance(model, Direct) else None
    rough = rough or ([] if pilot is None else _fit(pilot))
    if rough and rough[0].divergence is None:
        starts = [end.point for end in rough]
        found = _near_the_wall(likelihood, starts[0]) if len(starts) == 1 else None
        return _approach(likelihood, starts) if found is None else [found]
    if model.hazards[0].link == "odds_rate":
        return likelihood.maximize(
            [*_nested(likelihood, "ph", 0.0), *_nested(likelihood, "po", 1.0)]
        )
    if isinstance(model, Lifetime):
        return likelihood.fit()
    alone = [_single(likelihood, number) for number in range(1, len(model.hazards) + 1)]
    starts = _combine([[optimum.point for optimum in one.fit()] for one in alone])
    if isinstance(model, Direct):
        return _approach(likelihood, starts + _combine([one.starts() for one in alone]))
    return likelihood.maximize(starts)


def _approach(likelihood: LogLikelihood, starts: list[Array]) -> list[Optimum]:
    """Maximise a direct likelihood behind a barrier that is lowered in stages.

    Where a censored row's survival reaches 0 there is a wall, and Newton's method only creeps
    along it if it gets there early.
    """
    model, censored = likelihood.model, likelihood.event == 0
    assert isinstance(model, Direct)
    starts = [_lower_levels(likelihood, start) for start in starts]
    for barrier in _BARRIERS:
        staged = replace(model, barrier=barrier, penalty=min(model.penalty, barrier**-2))
        starts = [end.point for end in likelihood.replace(model=staged).maximize(starts)]
        lowest = _survival(likelihood, likelihood.log_time, starts[0])[censored].min(initial=1.0)
        if staged.penalty == model.penalty and lowest >= barrier:
            break
    return likelihood.maximize(starts)


def _near_the_wall(likelihood: LogLikelihood, point: Array) -> Optimum | None:
    """Maximise a large direct likelihood from a good start; None if that does not settle.

    The many steps that the wall costs concern only the rows near it. The others are smooth, so
    their Taylor expansion stands in for them, and is renewed until the maximum stops moving.
    """
    assert isinstance(likelihood.model, Direct)
    smooth = likelihood.replace(model=replace(likelihood.model, penalty=0.0))
    by_cause = np.argsort(likelihood.event, kind="stable")  # a block of one cause is cheap
    for number in range(_MOST_EXPANSIONS):
        survival = _survival(likelihood, likelihood.log_time, point)
        n_near = _NEAR_ROWS + 2 * np.count_nonzero(survival < 0)
        if n_near > len(survival) / 2 or np.isnan(survival).any():
            return None
        near = survival <= np.partition(survival, n_near)[n_near]
        others = by_cause[~near[by_cause]]
        if not len(others):
            return None
        rest = Expansion(point, *smooth.take(others).derivatives(point))
        focused = likelihood.take(np.flatnonzero(near)).replace(rest=rest)
        before = focused.derivatives(point)[0]
        best = (
            focused.maximize([point])
            if number and np.isfinite(before)
            else _approach(focused, [point])
        )[0]
        if best.divergence is not None:
            return None
        if best.value - before < _SETTLED:
            return best
        point = best.point
    return None


def _nested(likelihood: LogLikelihood, link: str, alpha: float) -> list[Array]:
    """Return the fits under a link that fixes the odds rate, as starts for a free one."""
    hazards = tuple(replace(hazard, link=link) for hazard in likelihood.model.hazards)
    optima = _fit(likelihood.replace(model=replace(likelihood.model, hazards=hazards)))
    rates = np.full((len(hazards), 1), np.log1p(alpha))
    return [np.hstack([end.point.reshape(len(hazards), -1), rates]).ravel() for end in optima]


def _single(likelihood: LogLikelihood, number: int) -> LogLikelihood:
    """Return the likelihood of one cause, with the others as censoring.

    For the direct form they are censored at the end of follow-up, since they never have the
    cause. That only approximates the subdistribution, but makes a good start.
    """
    log_time, event = likelihood.log_time, likelihood.event
    if isinstance(likelihood.model, Direct):
        log_time = np.where((event > 0) & (event != number), log_time.max(), log_time)
    model = Lifetime((likelihood.model.hazards[number - 1],))
    return likelihood.replace(
        model=model, log_time=log_time, event=(event == number).astype(np.int16)
    )


def _combine(choices: list[list[Array]]) -> list[Array]:
    """Join every cause's first choice, and then swap in each other choice in turn."""
    first = [points[0] for points in choices]
    swapped = [
        [*first[:cause], point, *first[cause + 1 :]]
        for cause, points in enumerate(choices)
        for point in points[1:]
    ]
    return [np.concatenate(parts) for parts in [first, *swapped]]


def _lower_levels(likelihood: LogLikelihood, start: Array) -> Array:
    """Lower all incidences until they add up to less than 1 at every row."""
    places = likelihood.model.split(likelihood.layout.places)
    levels, point = [own[1] for _, own in places], start.copy()
    for attempt in range(12):
        if (_survival(likelihood, likelihood.log_time, point) > _CLEARANCE).all():
            break
        point[levels] -= 0.02 * 2**attempt
    return point


def _survival(likelihood: LogLikelihood, log_time: Array, params: Array) -> Array:
    assert isinstance(likelihood.model, Direct)
    survival, inputs = likelihood.model.survival, partial(likelihood.layout.inputs, params)
    parts = blocks(len(log_time), BLOCK)
    return np.concatenate([survival(log_time[r], inputs(likelihood.design[r])) for r in parts])
