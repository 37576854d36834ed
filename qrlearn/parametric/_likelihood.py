"""The log-likelihood of a sample, with its derivatives in the working parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import product
from operator import getitem
from typing import Any

import numpy as np

from qrlearn._optimize.autodiff import HyperDual
from qrlearn._optimize.newton import Optimum, maximize, positive_inverse, refine
from qrlearn._survival.risk import take_rows
from qrlearn._utils import Array
from qrlearn.parametric._location_scale import LocationScale
from qrlearn.parametric._outcome import OutcomeModel

BLOCK = 8192  # rows at a time, so that the derivatives stay in cache
_PILOT = 4096  # a large sample starts from the fit to about this many rows
_FIRST_HEAT = 50  # iterations that each of several starts gets; only the best goes on
_RIVAL = 10.0  # a maximum this far below the best cannot matter to an interval
_SAME_HEIGHT = 100  # in tolerances: two searches of one maximum end closer than this
_PILOT_EVENTS = 20  # for each parameter; with fewer, a pilot is a poor start
_PULL = 3.0  # squared standard errors a parameter: chance gives about 1
_LEAST_THINNING = 4  # a pilot on a larger part of the rows saves no time


@dataclass(frozen=True)
class Layout:
    """Where each input of a model lies among the working parameters.

    A linear predictor has a slice of coefficients, and any other input has one position.
    """

    places: tuple[slice | int, ...]
    size: int

    @classmethod
    def of(cls, model: OutcomeModel, n_columns: int) -> "Layout":
        """Lay the hazards end to end, each with its coefficients first."""
        places: list[slice | int] = []
        size = 0
        for hazard in model.hazards:
            common = range(size + n_columns, size + n_columns + hazard.n_inputs - 1)
            places += [slice(size, common.start), *common]
            size = common.stop
        return cls(tuple(places), size)

    def inputs(self, params: Array, design: Array) -> list[Any]:
        """Return the inputs of the rows of `design`."""
        return [design @ params[p] if isinstance(p, slice) else params[p] for p in self.places]

    def gradients(self, design: Array, dual: HyperDual) -> Array:
        """Turn each row's derivatives in the inputs into its gradient in the parameters."""
        rows = np.zeros((len(design), self.size))
        for number, slope in dual.first.items():
            place = self.places[number]
            with np.errstate(invalid="ignore"):  # an infinite quantile has no gradient
                rows[:, place] = (design.T * slope).T if isinstance(place, slice) else slope
        return rows

    def totals(self, design: Array, weight: Array, dual: HyperDual) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of a weighted sum over rows."""
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        for number, slope in dual.first.items():
            place, term = self.places[number], weight * slope
            gradient[place] = term @ design if isinstance(place, slice) else term.sum()
        for pair, curvature in dual.second.items():
            (left, right), term = (self.places[number] for number in pair), weight * curvature
            if isinstance(left, slice) and isinstance(right, slice):
                block = (design.T * term) @ design
            else:
                block = term @ design if slice in (type(left), type(right)) else term.sum()
            hessian[left, right], hessian[right, left] = block, block.T
        return gradient, hessian


@dataclass(frozen=True)
class Expansion:
    """A log-likelihood's Taylor expansion around a point, to the second order."""

    point: Array
    value: float
    gradient: Array
    information: Array

    def derivatives(self, params: Array) -> tuple[float, Array, Array]:
        """Return the value, the gradient and the information."""
        step = params - self.point
        gradient = self.gradient - self.information @ step
        return self.value + (self.gradient + gradient) @ step / 2, gradient, self.information.copy()


@dataclass(frozen=True)
class LogLikelihood:
    """A model and the rows that it is fitted to. `event` numbers the model's hazards from 1.

    With `log_lower`, events lie between it and `log_time`. Unless `confined` is off, the
    distributions' penalties keep them proper. `rest` stands for further rows.
    """

    model: OutcomeModel
    log_time: Array
    event: Array
    log_entry: Array | None
    weight: Array
    design: Array
    log_lower: Array | None = None
    confined: bool = True
    rest: Expansion | None = None

    @cached_property
    def layout(self) -> Layout:
        """The order of the working parameters."""
        return Layout.of(self.model, self.design.shape[1])

    @cached_property
    def n_events(self) -> float:
        """The weight of all events, which sets the size of the information."""
        return float(self.weight @ (self.event > 0))

    @property
    def tolerance(self) -> float:
        """The gain in log-likelihood that is too small to pursue."""
        return 1e-11 * self.n_events

    def replace(self, **fields: Any) -> "LogLikelihood":
        """Return the same likelihood with some fields changed."""
        return replace(self, **fields)

    def derivatives(self, params: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, its gradient and the observed information."""
        if self._is_location_scale:
            return self._location_scale(params)
        size = self.layout.size
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        if self.rest is not None:
            value, gradient, information = self.rest.derivatives(params)
        for design, weight, dual in self._blocks(params):
            value += weight @ dual.value
            if np.isnan(value):  # outside the model, where a line search often lands
                return np.nan, gradient * np.nan, information * np.nan
            slope, curvature = self._variables.totals(design, weight, dual)
            gradient += slope
            information -= curvature
        return value, gradient, information

    @cached_property
    def _is_location_scale(self) -> bool:
        plain = self.model.separates and self.log_lower is None and self.rest is None
        return plain and all(hazard.is_location_scale for hazard in self.model.hazards)

    def _location_scale(
        self, params: Array, *, with_information: bool = True
    ) -> tuple[float, Array, Array]:
        """Return `derivatives` by their closed form, one hazard at a time."""
        size, width = len(params), len(params) // len(self.model.hazards)
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        starts = range(0, len(self.event), 2 * BLOCK)  # it keeps few arrays, so more rows fit
        for (number, hazard), start in product(enumerate(self.model.hazards), starts):
            own, rows = (
                slice(number * width, (number + 1) * width),
                slice(start, start + starts.step),
            )
            terms = LocationScale(hazard, self.design[rows], params[own], with_information)
            failed, weight = (self.event[rows] == number + 1).astype(float), self.weight[rows]
            with np.errstate(all="ignore"):
                parts = [terms.outcomes(self.log_time[rows], failed, weight)]
                if self.log_entry is not None:
                    parts.append(terms.entries(self.log_entry[rows], weight))
                for height, slope, curvature in parts:
                    value += height
                    gradient[own] += slope
                    information[own, own] += curvature
        return value, gradient, information

    def values(self, params: Array) -> Array:
        """Return each row's log-likelihood."""
        inputs = self.layout.inputs(params, self.design)
        with np.errstate(all="ignore"):
            return self.model.log_likelihood(
                self.log_time, self.event, self.log_entry, inputs, self.log_lower
            )

    def is_at_edge(self, params: Array) -> bool:
        """Tell whether a penalty holds these parameters within their family."""
        return bool(self.model.improper(self.layout.inputs(params, self.design[:1])))

    def scores(self, params: Array) -> Array:
        """Return the gradient of each row's log-likelihood."""
        return np.vstack(
            [self._variables.gradients(rows, dual) for rows, _, dual in self._blocks(params)]
        )

    def maximize(self, starts: Sequence[Array]) -> list[Optimum]:
        """Return the highest point reached from any start, and then the maxima that rival it."""
        run = partial(maximize, self.derivatives, tolerance=self.tolerance)
        if len(starts) == 1:
            return [run(starts[0])]
        ends = [run(start, max_iterations=_FIRST_HEAT) for start in starts]
        # Of ends at the same height take the earliest, which rounding cannot change.
        top = max(end.value for end in ends) - _SAME_HEIGHT * self.tolerance
        best = next(end for end in ends if end.value >= top)
        optima = [best if best.divergence is None else run(best.point)]
        for end in sorted(ends, key=lambda end: -end.value):
            rival = end.divergence is None and end.value > optima[0].value - _RIVAL
            if rival and end.value < optima[-1].value - _SAME_HEIGHT * self.tolerance:
                optima.append(end)
        return optima

    def fit(self) -> list[Optimum]:
        """Fit a model with one hazard from its own starting values."""
        pilot = self.pilot()
        if pilot is not None and len(pilot.starts()) == 1:
            rough = pilot.fit()[0]
            optima = (
                [rough] if rough.divergence is not None else self.maximize([self._nearer(rough)])
            )
            if optima[0].divergence is None:
                return optima
        return self.maximize(self.starts())

    def _nearer(self, rough: Optimum) -> Array:
        """Take one step on a part of the rows, which saves one on them all.

        Where gradients alone are cheap, further steps take them on all the rows.
        """
        part = self.take(slice(None, len(self.event) // _LEAST_THINNING))
        _, gradient, information = part.derivatives(rough.point)
        if not np.isfinite(information).all():
            return rough.point
        step = positive_inverse(information) @ gradient
        # Rows that are sorted, so that this part is unlike the rest, pull farther than chance.
        if not step @ rough.information @ step < _PULL * len(step):
            return rough.point
        if not self._is_location_scale:
            return rough.point + step
        return refine(
            lambda params: self._location_scale(params, with_information=False)[1],
            rough.point + step,
            information * (self.n_events / part.n_events),
            self.tolerance,
        )[0]

    def starts(self) -> list[Array]:
        """Return starting values for a model with one hazard, with no effect of covariates."""
        (hazard,) = self.model.hazards
        exposure = np.exp(self.log_time)
        if self.log_entry is not None:
            exposure = exposure * -np.expm1(np.minimum(self.log_entry - self.log_time, -1e-16))
        if self.log_lower is not None:
            exposure = exposure - (np.exp(self.log_time) - np.exp(self.log_lower)) / 2
        log_rate = np.log(self.n_events / (self.weight @ exposure))
        starts = hazard.distribution.starts(log_rate, self.log_time.max())
        return [np.r_[np.zeros(self.design.shape[1]), start] for start in starts]

    def pilot(self) -> "LogLikelihood | None":
        """Thin a large sample, if enough events remain."""
        rows = slice(None, None, max(len(self.event) // _PILOT, 1))
        enough = np.count_nonzero(self.event[rows]) >= _PILOT_EVENTS * self.layout.size
        if rows.step < _LEAST_THINNING or not enough:
            return None
        thinned = self.take(rows)
        return thinned.replace(design=np.asfortranarray(thinned.design))

    def take(self, rows: slice | Array) -> "LogLikelihood":
        """Return the likelihood of some rows, given as a slice or by their positions."""
        columns = ((field.name, getattr(self, field.name)) for field in fields(self))
        pick: Any = getitem if isinstance(rows, slice) else take_rows
        arrays = {name: pick(c, rows) for name, c in columns if isinstance(c, np.ndarray)}
        return self.replace(**arrays)

    @cached_property
    def _variables(self) -> Layout:
        """The inputs to differentiate by.

        A level that only adds to the linear predictor joins it, as the coefficient of a column of
        ones. That halves the number of second derivatives.
        """
        hazards, places = self.model.hazards, self.layout.places
        joins = all(h.effect == "ph" and h.distribution.level_multiplies for h in hazards)
        if not (joins and self.design.size):
            return self.layout
        wider = (slice(p.start, p.stop + 1) if isinstance(p, slice) else p for p in places)
        return replace(self.layout, places=tuple(wider))

    def _blocks(self, params: Array) -> Iterator[tuple[Array, Array, HyperDual]]:
        for start in range(0, len(self.event), BLOCK):
            part = self.take(slice(start, start + BLOCK)) if len(self.event) > BLOCK else self
            design, levels = part.design, []
            if self._variables != self.layout:
                design = np.vstack([design.T, np.ones(len(design))]).T
                levels = [own[1] for _, own in self.model.split(range(len(self.layout.places)))]
            inputs = [
                HyperDual.variable(value, number) if design.size or np.ndim(value) == 0 else value
                for number, value in enumerate(self._variables.inputs(params, design))
            ]
            for number in levels:
                inputs[number] = 0.0
            with np.errstate(all="ignore"):
                dual = self.model.log_likelihood(
                    part.log_time, part.event, part.log_entry, inputs, part.log_lower
                )
                if self.confined and (penalty := self.model.improper(inputs)):
                    dual = dual - penalty
            yield design, part.weight, dual
