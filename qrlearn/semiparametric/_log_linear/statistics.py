"""Wald and bootstrap inference that take nothing from the pilot."""

import numpy as np

from qrlearn._inference.bootstrap import Bootstrap
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.statistic import Wald
from qrlearn._utils import Array
from qrlearn.semiparametric._log_linear.equations import TRACE_ROWS, IPCWEquation
from qrlearn.semiparametric._log_linear.jung_jeong_equation import JungJeongEquation
from qrlearn.semiparametric._log_linear.sandwich import Sandwich
from qrlearn.semiparametric._log_linear.smoothing import PulledEquation, smoothed_root

# In standard errors. A replicate without a root is stopped by a trace of pull alone, far beyond.
_NO_ROOT = 20.0


class SandwichWald(Wald):
    """Wald inference, which says nothing about a quantity that rests on the pilot."""

    def __init__(self, sandwich: Sandwich) -> None:
        super().__init__(sandwich.beta, sandwich.covariance)
        self.sandwich = sandwich

    def standard_errors(self, quantities: Quantities) -> Array:
        unknown = self.sandwich.rests_on_pilot(quantities.jacobian(self.estimate))
        return np.where(unknown, np.inf, super().standard_errors(quantities))


class EquationBootstrap(Bootstrap):
    """The bootstrap. A replicate whose equation has no root is infinite where that matters."""

    def __init__(self, sandwich: Sandwich, draws: Array) -> None:
        super().__init__(sandwich.beta, draws)
        self.wald = SandwichWald(sandwich)

    def values(self, quantities: Quantities) -> Array:
        values = super().values(quantities)
        if self.wald.sandwich.equation.cohort.pilot is None:
            return values
        errors, moves = (
            self.wald.standard_errors(quantities),
            values - quantities.evaluate(self.estimate),
        )
        values = np.where(np.abs(moves) > _NO_ROOT * errors, np.copysign(np.inf, moves), values)
        return np.where(np.isinf(errors), np.nan, values)


def refit(
    equation: IPCWEquation, estimate: Array, bandwidth: Array | None, weight: Array
) -> Array | None:
    """Solve the equation under other weights, with its working models refitted; None if that fails.

    The pilot's weights stay. Its pull does not, since that would shrink the replicates' spread.
    """
    equation = type(equation)(equation.cohort.reweighted(weight))
    if equation.cohort.pilot is not None:
        equation = equation.held_at(equation.cohort.Z @ estimate)
        pulled = PulledEquation(equation, estimate, bandwidth, TRACE_ROWS)
        return pulled.root if pulled.is_solved else None
    root = equation.solve(estimate)
    if root is None or (isinstance(equation, JungJeongEquation) and not equation.is_solved(root)):
        return None
    return root if bandwidth is None else smoothed_root(equation, root, bandwidth)
