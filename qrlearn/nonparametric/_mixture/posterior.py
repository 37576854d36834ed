"""The posterior density of a stick-breaking mixture of Weibulls, with its gradient.

Component k has the cumulative hazard exp(shape_k (x - location_k)) at the standardised log time x.
No row is assigned to a component: the likelihood is summed over them, so that censored rows do not
tie the sampler down, and late entry is one more factor.
"""

import numpy as np
from scipy.special import expit, logsumexp

from qrlearn._data.sample import Sample
from qrlearn._utils import Array
from qrlearn.nonparametric._mixture.weibulls import Weibulls

N_COMPONENTS = 8  # at a concentration of 1, the sticks that are cut off hold 1/256 on average

# The prior of a component, in units in which one Weibull curve through the data has a shape near 1.
_LOG_SHAPE = 0.5, 0.7  # mean and deviation: a part is usually narrower than the whole
_LEAST_LOCATION_SPREAD = 1.5

# Rows that are close in time share a cell, so that a step costs the same for any number of rows.
_EVENT_CELLS = 40
_OTHER_CELLS = 12  # further nodes for censorings and entries, where events are scarce
_NARROWEST = 1e-3  # a narrower cell would lose its chance to rounding
_FAR = 1e6  # stands for the log of 0 and of infinity
_CERTAIN = 4.0  # a log cumulative hazard at which survival is 0 in double precision
_DIGITS = 6  # the sampler would magnify the rounding by which two units of time differ


class Posterior:
    """The density of a (3, `N_COMPONENTS`) array: locations, log shapes and logits of the sticks.

    The first two rows are standard normal under the prior. `rows` need at least one event.
    """

    def __init__(self, rows: Sample) -> None:
        failed, weight = rows.event > 0, rows.weight
        self._centre, self._spread = _rough_weibull(rows)
        events = self._standardized(rows.time[failed])
        # Where few have failed the events lie far below the centre, and the prior must span both.
        distance = np.average(events, weights=weight[failed])
        self._location_spread = np.hypot(_LEAST_LOCATION_SPREAD, distance).round(_DIGITS)
        self._first, self._last = events.min(), self._standardized(rows.time.max())

        # Each term adds its count times log(S(lower) - S(upper)).
        lower, upper, cell = _event_cells(rows)
        entry = rows.entry.copy()
        entry[failed] = np.minimum(entry[failed], lower[cell])
        # Log survival at a censoring, and less that at an entry, is linear between these nodes.
        others, signed = np.r_[rows.time[~failed], entry], np.r_[weight[~failed], -weight]
        extra = _cells(others, np.abs(signed) * (others > 0), _OTHER_CELLS)
        nodes = np.unique(np.r_[0.0, lower, upper, _largest(others, extra)])
        on_nodes = _share_out(others, signed, nodes)

        count = np.r_[np.bincount(cell, weight[failed]), on_nodes].round(_DIGITS)
        lower, upper = self._standardized(np.r_[lower, nodes]), self._standardized(upper)
        upper = np.r_[np.maximum(upper, lower[: len(upper)] + _NARROWEST), [_FAR] * len(nodes)]
        lower, upper, self._count = (part[count != 0] for part in (lower, upper, count))
        self._points = np.unique(np.r_[lower, upper])
        self._ends = (lower[:, None] == self._points) * 1.0 - (upper[:, None] == self._points)

    def _standardized(self, times: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.maximum((np.log(times) - self._centre) / self._spread, -_FAR).round(_DIGITS)

    def start(self, rng: np.random.Generator) -> Array:
        """Spread equal parts over the data: a chain drops a part more easily than it finds one."""
        location = rng.permutation(np.linspace(self._first, self._last + 1, N_COMPONENTS))
        sticks = -np.log(np.arange(N_COMPONENTS, 0, -1))
        return np.array([location / self._location_spread, np.zeros(N_COMPONENTS), sticks])

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the log density, up to a constant, and its gradient."""
        gradient, chance, stick = self._evaluate(point)
        prior = np.log(stick * (1 - stick)).sum() - np.vdot(point[:2], point[:2]) / 2
        return self._count @ np.log(chance) + prior, gradient

    def gradient(self, point: Array) -> Array:
        """Return the gradient alone, which is all that steers a trajectory."""
        return self._evaluate(point)[0]

    def _evaluate(self, point: Array) -> tuple[Array, Array, Array]:
        """Return the gradient, each term's chance, and the sticks."""
        location = self._location_spread * point[0]
        shape = np.exp(_LOG_SHAPE[0] + _LOG_SHAPE[1] * point[1])
        stick = expit(point[2])
        odds = np.exp(point[2])
        weight = odds * (1 - stick).cumprod()  # the entries' terms scale these to a sum of 1

        log_hazard = np.minimum(shape[:, None] * (self._points - location[:, None]), _CERTAIN)
        hazard = np.exp(log_hazard)
        lost = np.expm1(-hazard)  # survival less 1, which keeps the digits of early cells
        chance = self._ends @ (weight @ lost)
        by_survival = (self._count / chance) @ self._ends
        density = (lost + 1) * hazard
        by_log_weight = weight * (lost @ by_survival)

        gradient = -point
        gradient[0] += self._location_spread * shape * weight * (density @ by_survival)
        gradient[1] -= _LOG_SHAPE[1] * weight * ((density * log_hazard) @ by_survival)
        gradient[2] = 1 + by_log_weight + stick * (by_log_weight.cumsum() - by_log_weight - 2)
        return gradient, chance, stick

    def mixtures(self, points: Array) -> Weibulls:
        """Turn draws, stacked along the first axis, into mixtures on the data's own scale."""
        location, log_shape, logit = points.transpose(1, 0, 2)
        log_weight = logit - np.logaddexp(0.0, logit).cumsum(axis=1)
        return Weibulls(
            log_weight - logsumexp(log_weight, axis=1, keepdims=True),
            self._centre + self._spread * self._location_spread * location,
            np.exp(_LOG_SHAPE[0] + _LOG_SHAPE[1] * log_shape) / self._spread,
        )


def _rough_weibull(rows: Sample) -> tuple[float, float]:
    """Return the log scale and the inverse shape of one Weibull curve through the data.

    The events' log times spread by 1 to 1.3 times the inverse shape, however early follow-up ends.
    One event's worth of an exponential curve keeps that above 0.
    """
    log_time, events = np.log(rows.time), rows.weight * (rows.event > 0)
    squares = events @ (log_time - np.average(log_time, weights=events)) ** 2
    spread = np.sqrt((squares + 1) / (events.sum() + 1))
    watched = rows.weight * (1 - (rows.entry / rows.time) ** (1 / spread))
    return float(spread * logsumexp(log_time / spread, b=watched / events.sum())), float(spread)


def _event_cells(rows: Sample) -> tuple[Array, Array, Array]:
    """Return the ends of the cells that hold the events, and each event's cell.

    An event lies within one step of the clock before its recorded time. On coarse times the curve
    then passes through Kaplan-Meier's corners, and does not put a spike on each tie.
    """
    failed, distinct = rows.event > 0, np.unique(rows.time)
    time, previous = rows.time[failed], np.r_[0.0, distinct]
    start = np.maximum(previous[distinct.searchsorted(time)], time - np.median(np.diff(previous)))
    cell = _cells(np.log(time), rows.weight[failed], _EVENT_CELLS)
    return -_largest(-start, cell), _largest(time, cell), cell


def _cells(values: Array, weight: Array, n_cells: int) -> Array:
    """Number the cells of some values. They are short both in weight and in length."""
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) <= n_cells:
        return index
    share = np.bincount(index, weight).cumsum() / weight.sum()
    place = (2 * share + (distinct - distinct[0]) / np.ptp(distinct)) / 3
    return np.unique(np.ceil((n_cells * place).round(_DIGITS)), return_inverse=True)[1][index]


def _largest(values: Array, cell: Array) -> Array:
    largest = np.full(cell.max() + 1, -np.inf)
    np.maximum.at(largest, cell, values)
    return largest


def _share_out(times: Array, weight: Array, nodes: Array) -> Array:
    """Split each weight between the nodes on either side of its time, so that its mean is kept."""
    after = np.maximum(nodes.searchsorted(times), 1)
    early = weight * (nodes[after] - times) / np.diff(nodes)[after - 1]
    return np.bincount(np.r_[after - 1, after], np.r_[early, weight - early], len(nodes))
