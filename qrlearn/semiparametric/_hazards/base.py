"""What the Cox and Fine-Gray estimators share."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from qrlearn._data.sample import Sample
from qrlearn._data.standardize import Scaler, Standardizer
from qrlearn._estimators.coefficients import CoefficientsMixin
from qrlearn._estimators.hazard_curves import HazardCurvesQRL
from qrlearn._inference.quantities import Quantities
from qrlearn._inference.variance import Influence
from qrlearn._shared_state import keep_heap
from qrlearn._survival.partial_likelihood import fit_from_pilot
from qrlearn._survival.risk import RiskTable, sorting_order
from qrlearn._utils import Array, listing
from qrlearn._warnings import warn
from qrlearn.semiparametric._hazards.model import HazardFit
from qrlearn.semiparametric._hazards.wald import CurveWald

_LARGE, _PILOT_STRIDE = 50_000, 16  # from this many rows, a fit of every 16th saves time
_PILOT_EVENTS = 10  # for each parameter; with fewer, a pilot is a poor start


def working_rows(sample: Sample, standardizer: Standardizer | Scaler) -> tuple[Sample, Array]:
    """Return the rows with working covariates, sorted by time, and the order that sorts them."""
    if len(sample) >= _LARGE:
        keep_heap()
    order = sorting_order(sample.time)  # risk sums then run through memory in order
    design = standardizer.transform(sample.X)[:, 1:]
    for column in design.T:  # one at a time, to spare a sorted copy of X
        column[:] = column.take(order)
    return sample.replace(X=design[:, :0]).take(order).replace(X=design), order


def fit_hazard(
    working: Sample,
    table: RiskTable,
    splits: Array | None,
    risk_sets: Callable[[Sample], tuple[RiskTable, Array | None]],
) -> HazardFit:
    """Maximise the partial likelihood. A large study starts from a pilot, on its `risk_sets`."""
    X, weight = working.X, working.weight
    if len(working) >= _LARGE:
        pilot = working.replace(X=X[:, :0]).take(np.arange(0, len(working), _PILOT_STRIDE))
        few, few_splits = risk_sets(pilot)
        if np.count_nonzero(few.failed) >= _PILOT_EVENTS * (X.shape[1] + 1):
            design = np.asfortranarray(X[::_PILOT_STRIDE])
            rough = HazardFit.of(few, design, pilot.weight, few_splits)
            if not rough.flat.size:
                share = (pilot.weight @ few.failed) / (weight @ table.failed)
                return HazardFit.keep(
                    *fit_from_pilot(table, X, weight, splits, rough.optimum, share)
                )
    return HazardFit.of(table, X, weight, splits)


class ProportionalHazardsQRL(HazardCurvesQRL, CoefficientsMixin):
    """A subclass's `_fit` sets the curves and the parameters, and then calls `_report`."""

    _methods: ClassVar[tuple[str, ...]] = ("wald", "bootstrap")
    _takes_levels_by_row = True
    _takes_df_from_influence = True

    def _report(
        self, fits: list[HazardFit], rotation: Array | None, X: Array, order: Array
    ) -> None:
        """Set the attributes of a fit for each hazard, and warn of what is doubtful in them.

        `order` sorts the coded rows `X` as the fits have them. A penalised fit has no `rotation`.
        """
        self.coef_ = self.params_.to_numpy()[: len(self._feature_names)].copy()
        self.log_likelihood_ = sum(fit.optimum.value for fit in fits)
        if rotation is not None and any(fit.flat.size for fit in fits):
            names = self.params_.index[np.concatenate([fit.unbounded(rotation) for fit in fits])]
            warn(
                f"The partial likelihood has no maximum in {listing(names)}, so that estimate is "
                "arbitrary and its Wald interval is infinite. A level without events, a "
                "covariate that sorts the event times perfectly, or a wild outlier does this: "
                "merge, drop or correct it.",
                ConvergenceWarning,
            )
        highest = self._predictions(X[[order[np.argmax(fits[0].X @ fits[0].coef)]]])
        if np.isinf(highest.on(self._curves)).all():
            self._warn_unreached(highest, "even for the subject at the highest risk")

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of ``params_``, computed when first asked for."""
        check_is_fitted(self)
        wald, gradient = self._inference("wald"), self._parameters.jacobian(self._estimate)
        matrix = gradient @ wald.covariance @ gradient.T
        unbounded = np.isinf(wald.standard_errors(self._parameters))
        matrix[self._aliased | unbounded] = matrix[:, self._aliased | unbounded] = np.nan
        matrix[unbounded, unbounded] = np.inf
        return pd.DataFrame(matrix, index=self.params_.index, columns=self.params_.index)

    def _influence(self, quantities: Quantities) -> Influence | None:
        wald, sample = self._inference("wald"), self._curves.sample
        assert isinstance(wald, CurveWald)
        return Influence(sample.rows, sample.sampling, wald.influence(quantities))
