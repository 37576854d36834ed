"""What the regressions with an estimating function for their tests share."""

from typing import cast

from qrlearn._inference.statistic import Statistic
from qrlearn.semiparametric._dispersion import Dispersion
from qrlearn.semiparametric._log_linear import LogLinearQRL
from qrlearn.semiparametric._smoothed_score import SmoothedScore


class EstimatingEquationQRL(LogLinearQRL):
    """A log-linear regression that is tested through its estimating function."""

    _methods = ("smoothed", "dispersion", "wald", "bootstrap")

    def _own_statistic(self, method: str) -> Statistic:
        if method == "smoothed":
            return SmoothedScore(self._sandwich)
        return Dispersion(cast(SmoothedScore, self._inference("smoothed")))
