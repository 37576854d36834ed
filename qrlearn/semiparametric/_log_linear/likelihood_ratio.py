"""The two profiles of the regression's empirical likelihood ratio: smoothed, and as published."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import itemgetter

import numpy as np

from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Statistic, critical_value
from qrlearn._inference.variance import design_effect, stacked_covariance, stacked_terms
from qrlearn._survival.empirical_likelihood import owen_ratios
from qrlearn._survival.risk import gram
from qrlearn._utils import Array, divide
from qrlearn.semiparametric._log_linear.equations import ON_FIT
from qrlearn.semiparametric._log_linear.likelihood_search import EXHAUSTIVE_DIMENSIONS, StepSearch
from qrlearn.semiparametric._log_linear.null_score import NullScores
from qrlearn.semiparametric._log_linear.regression_likelihood import RegressionLikelihood
from qrlearn.semiparametric._log_linear.rising import RisingProfile
from qrlearn.semiparametric._log_linear.sandwich import Sandwich
from qrlearn.semiparametric._log_linear.smoothed_score import SmoothedScore, unit_rows

_NEAR = 2.5  # a minimum below this is too near the estimate to have a rival elsewhere
_FAR = 4.0  # in standard errors
_OPEN = 4096.0  # a value still accepted this many standard errors away leaves the end open
_HOPELESS = 50.0  # no confidence level accepts this
_LOOKOUT = (1 / 4, 1 / 8, 1 / 16, 1 / 32)  # how far beyond an end to look, in standard errors


class ScoreRatio(SmoothedScore):
    """Owen's likelihood ratio that the rows' terms in the smoothed score have mean 0.

    With clusters, the terms are their totals.
    """

    def _calibrate(self, nulls: NullScores) -> Array:
        sampling = self.sandwich.equation.cohort.sampling
        ratios = owen_ratios(*stacked_terms(nulls.influence, sampling))
        # The likelihood takes the terms' spread as it finds it, shrunk by the free parameters.
        found, due = (
            stacked_covariance(values, sampling).trace(axis1=1, axis2=2)
            for values in (nulls.influence, nulls.inflation * nulls.influence)
        )
        return ratios * found / due


class SmoothedRatio(Statistic):
    """The least ratio over the free parameters, with the steps that they cause smoothed away.

    A minimum over steps picks out the lucky ones, which makes the published profile conservative.
    Here each row's step is a normal curve, as wide as the standard error of its fit when the
    tested quantities are known. With no free parameter that is 0, and nothing is smoothed.
    """

    tolerance = 1e-5

    def __init__(self, sandwich: Sandwich, problem: RegressionLikelihood) -> None:
        self.sandwich, self.problem, self.estimate = sandwich, problem, sandwich.beta

    @property
    def covariance(self) -> Array:  # type: ignore[override]
        """The sandwich covariance, which a test of all parameters can do without."""
        return self.sandwich.covariance

    @cached_property
    def _score(self) -> SmoothedScore:
        return SmoothedScore(self.sandwich)

    def profile(self, quantities: Quantities, values: Array) -> float:
        """Test that the quantities have these values, with all else left free."""
        contrast, values = unit_rows(quantities.jacobian(self.estimate), values)
        if len(values) == len(self.estimate) and not self.problem.rounded:
            return self._at_point(np.linalg.solve(contrast, values))
        return min(self._minimum(contrast, values)[0], self._score.ceiling(contrast, values))

    def _at_point(self, beta: Array) -> float:
        # The estimate is a root once the rows on its fit may count in part.
        if np.abs(beta - self.estimate).max() < ON_FIT:
            return 0.0
        return self.problem.solve(self.problem.below(beta)).statistic

    def _minimum(self, contrast: Array, values: Array) -> tuple[float, Array, Array]:
        """Return the smoothed minimum, its place, and the free directions."""
        variances, axes = np.linalg.eigh(self.covariance)
        factor = axes * np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))
        basis, triangle = np.linalg.qr((contrast @ factor).T, mode="complete")
        tested, free = np.hsplit(factor @ basis, [len(values)])
        gap = np.linalg.solve(triangle[: len(values)].T, values - contrast @ self.estimate)

        problem = self.problem
        bandwidth = np.linalg.norm(problem.Z @ free, axis=1)
        bandwidth = np.maximum(bandwidth, self.sandwich.least_bandwidth[problem.rows])
        descend = partial(problem.smoothed_minimum, bandwidth, free=free)
        found = [descend(self.estimate + tested @ gap)]
        if found[0][0] > _NEAR and free.size:
            # Far out, the normal approximation is a poor start. The null fit is a convex problem.
            found.append(descend(self._score.null_fit(contrast, values)))
            if (distance := float(np.linalg.norm(gap))) > _FAR:
                found.append(self._follow_valley(descend, tested @ gap, distance))
        return *min(found, key=itemgetter(0)), free

    def _follow_valley(
        self, descend: Callable[[Array], tuple[float, Array]], move: Array, distance: float
    ) -> tuple[float, Array]:
        """Reach a far null in strides that double, so as not to lose the valley of an open end."""
        n_strides = int(np.ceil(np.log2(distance / 2)))
        last, (statistic, beta) = self.estimate, descend(self.estimate + move / 2**n_strides)
        for stride in range(n_strides):
            if statistic > _HOPELESS:
                return np.inf, beta
            start = beta + (beta - last) * (2 if stride else 1)
            last, (statistic, beta) = beta, descend(start)
        return statistic, beta


class StepRatio(SmoothedRatio):
    """The published statistic: the least ratio over the steps, searched from the smoothed one."""

    tolerance = 5e-4

    def profile(self, quantities: Quantities, values: Array) -> float:
        """Test that the quantities have these values, with all else left free."""
        if self._rests_on_pilot(quantities):
            return self._score.profile(quantities, values)
        if len(values) > 1 or self._exhaustive:
            return self._least(quantities, values, StepSearch(self.problem))
        gap = values[0] - quantities.evaluate(self.estimate)[0]
        unit = np.copysign(self.standard_errors(quantities)[0], gap)
        return self._rising(quantities, unit).at(gap / unit)

    def _rests_on_pilot(self, quantities: Quantities) -> bool:
        return bool(self.sandwich.rests_on_pilot(quantities.jacobian(self.estimate)).any())

    @property
    def _exhaustive(self) -> bool:
        return len(self.estimate) - 1 <= EXHAUSTIVE_DIMENSIONS

    def _least(
        self, quantities: Quantities, values: Array, search: StepSearch, enough: float = 0.0
    ) -> float:
        contrast, scaled = unit_rows(quantities.jacobian(self.estimate), values)
        effect = self._design_effect(contrast)
        if len(values) == len(self.estimate):
            least = self._at_point(np.linalg.solve(contrast, scaled))
        elif np.abs(contrast @ self.estimate - scaled).max() < ON_FIT:
            least = 0.0
        else:
            least = search.least(*self._minimum(contrast, scaled)[1:], enough * effect)
        return float(
            self._score.hold_estimate(np.array([least / effect]), quantities, values[None])[0]
        )

    @cached_property
    def _influence(self) -> Array:
        s = self.sandwich
        return s.equation.influence(s.beta, s.equation.cohort.Z) @ s.inverse_slope

    def _design_effect(self, contrast: Array) -> float:
        """Return the mean of the ratio under the null, over its degrees of freedom."""
        sampling = self.sandwich.equation.cohort.sampling
        if sampling.cluster is None:
            return 1.0
        influence = self._influence @ contrast.T
        variances, axes = np.linalg.eigh(gram(influence, sampling.weight))
        return design_effect(influence @ axes * np.sqrt(divide(1.0, variances)), sampling)

    def _rising(self, one: Quantities, unit: float) -> RisingProfile:
        centre, search = one.evaluate(self.estimate), StepSearch(self.problem)
        return RisingProfile(lambda distance: self._least(one, centre + unit * distance, search))

    def _interval(self, quantities: Quantities, level: float, index: int) -> list[float]:
        one, critical = quantities.take([index]), critical_value(level)
        if self._rests_on_pilot(one):
            return super()._interval(quantities, level, index)
        centre, error = one.evaluate(self.estimate)[0], self.standard_errors(one)[0]
        if self._exhaustive:
            return [self._outermost(one, centre, unit, critical) for unit in (-error, error)]
        return [centre + unit * self._rising(one, unit).reach(critical) for unit in (-error, error)]

    def _outermost(self, one: Quantities, centre: float, unit: float, critical: float) -> float:
        """Find an end, and go on from any accepted value just beyond it."""
        search = StepSearch(self.problem)

        def accepted(distance: float) -> bool:
            value = np.array([centre + unit * distance])
            return self._least(one, value, search, critical) <= critical

        inside, outside = 0.0, np.sqrt(critical)
        while True:
            while accepted(outside):
                if outside > _OPEN:
                    return float(np.copysign(np.inf, unit))
                inside, outside = outside, outside + 2 * min(outside - inside, outside / 2)
            while outside - inside > self.tolerance:
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if accepted(middle) else (inside, middle)
            if not (stride := next((s for s in _LOOKOUT if accepted(inside + s)), 0)):
                return centre + unit * inside
            inside, outside = inside + stride, inside + 2 * stride
