"""The default inference: Wald's where estimates are nearly normal, and better for shapes."""

import numpy as np

from qrlearn._inference.quantities import Quantities
from qrlearn._parallel import Workers
from qrlearn._utils import Array
from qrlearn.parametric._quantities import ReportedParameters, expand
from qrlearn.parametric._statistics import DeltaMethod, Fit, LikelihoodRatio

_STEP = 1e-3  # in standard errors, for a difference of exact derivatives


class Adjusted(DeltaMethod):
    """Wald's statistic, except that a hypothesis on a shape gets `CentredRatio`."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.for_shapes = CentredRatio(fit)

    def profile_many(self, quantities: Quantities, points: Array) -> Array:
        if _shapes(quantities).any():
            return self.for_shapes.profile_many(quantities, points)
        return super().profile_many(quantities, points)

    def intervals(self, quantities: Quantities, level: float, workers: Workers) -> Array:
        ends = super().intervals(quantities, level, workers)
        if len(shapes := np.flatnonzero(_shapes(quantities))):
            ends[shapes] = self.for_shapes.intervals(quantities.take(shapes), level, workers)
        return ends


def _shapes(quantities: Quantities) -> Array:
    if isinstance(quantities, ReportedParameters):
        return quantities.are_shapes
    return np.zeros(len(quantities), dtype=bool)


class CentredRatio(LikelihoodRatio):
    """The likelihood ratio of one shape, with its signed root moved to a mean of 0.

    Every fitted coefficient makes the lifetimes look less spread than they are, and so biases the
    root. Within the bias of the estimate the correction tapers off, so that the estimate itself is
    never rejected. Several quantities at once get the plain ratio.
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._means: dict[int, float] = {}

    def profile(self, quantities: Quantities, values: Array, enough: float = np.inf) -> float:
        if len(quantities) > 1 or self.fit.best.divergence is not None:
            return super().profile(quantities, values, enough)
        assert isinstance(quantities, ReportedParameters)
        if (kind := int(quantities.kind[0])) not in self._means:
            self._means[kind] = self._root_mean(quantities)
        shift = self._means[kind] * np.sign(quantities.evaluate(self.estimate) - values)[0]
        root = np.sqrt(super().profile(quantities, values, (np.sqrt(enough) + abs(shift)) ** 2))
        return float(np.clip(root - shift, 0.0, 2 * root)) ** 2

    def _root_mean(self, shape: Quantities) -> float:
        """Return the mean of the signed root, to order n^(-1/2).

        Let D be the derivative along one standard error of the shape, with the other parameters
        following; J the information; and B the sum of the squared scores. The others add
        tr(D(B - J) V)/2, with V their covariance given the shape, and its own skewness
        D(B/4 - J/6) in its direction. A constraint that curves adds a term of its own.
        """
        fit, likelihood = self.fit, self.fit.unconfined
        gradient = shape.jacobian(self.estimate)[0]
        along = fit.inverse_information @ gradient
        along = along / np.sqrt(gradient @ along)

        def moments(point: Array) -> Array:
            scores = likelihood.scores(point)
            squares = (scores.T * likelihood.weight) @ scores
            return np.array([squares, likelihood.derivatives(point)[2]])

        with np.errstate(all="ignore"):
            up, down = (moments(self.estimate + side * _STEP * along) for side in (1, -1))
            squares, information = (up - down) / (2 * _STEP)
            others = fit.inverse_information - np.outer(along, along)
            mean = (others * (squares - information)).sum() / 2
            mean += along @ (squares / 4 - information / 6) @ along
            gap, normal, curvature = expand(shape, self.estimate, shape.evaluate(self.estimate))
            mean += (others * curvature(1 / (normal @ along))).sum() / 2
        # A term of this order is at most about so large. Beyond, the expansion has broken down.
        most = len(along) / np.sqrt(likelihood.n_events)
        effect = fit.design_effect(gap, normal)
        return float(np.clip(np.nan_to_num(mean), -most, most) / np.sqrt(effect))
