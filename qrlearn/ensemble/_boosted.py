"""Residual life read off gradient-boosted hazards."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qrlearn._data import options
from qrlearn._data.columns import ColumnCoder
from qrlearn._data.sample import Sample
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.hazard_curves import Curves, HazardCurvesQRL, in_sorted_order, median_row
from qrlearn._estimators.penalty import ShrunkenMixin, folds_of
from qrlearn._estimators.whole_curve import CumulativeIncidenceMixin, SurvivalFunctionMixin
from qrlearn._inference.quantities import Linear
from qrlearn._survival.cause_specific import CauseSpecificHazards
from qrlearn._survival.effective_size import at_effective_size
from qrlearn._survival.risk import RiskTable
from qrlearn._utils import Array, brief, divide
from qrlearn.ensemble._exposure import cut_pieces
from qrlearn.ensemble._hazard import BoostedHazard
from qrlearn.ensemble._trees import Growth

_FEWEST_PIECES, _MOST_PIECES, _EVENTS_A_PIECE = 8, 16, 2500
_MOST_CELLS = 256  # in which causes compete; the error is then below 1e-5
_TAIL_EVENTS = 10  # the fewest from which the last hazard is taken
_TAIL_SHARE = 0.05  # of the events, where that is more


@dataclass(frozen=True)
class BoostedCurves(Curves):
    """The curves of sorted rows. Their one parameter is the quantile of the `reference` row."""

    sample: Sample
    """Its event is 1 for the cause of interest, and 2 for all others."""
    held_out: Array
    blocks: list[list[int]]
    growth: Growth
    reference: tuple[Array, Array, float]
    causes: list[BoostedHazard]
    hazards: CauseSpecificHazards

    @classmethod
    def fit(
        cls,
        sample: Sample,
        held_out: Array,
        blocks: list[list[int]],
        growth: Growth,
        reference: tuple[Array, Array, float],
    ) -> "BoostedCurves":
        """Boost the hazard of the cause, and that of any others."""
        table = RiskTable.build(sample.time, sample.event > 0, sample.entry)
        n_events = sample.weight @ table.failed
        n_pieces = int(np.clip(n_events // _EVENTS_A_PIECE, _FEWEST_PIECES, _MOST_PIECES))
        pieces = cut_pieces(table, sample.weight, n_pieces)
        causes, given = range(1, sample.event.max() + 1), (table, pieces, held_out, blocks, growth)
        fits = [BoostedHazard.fit(sample, k, *given) for k in causes]
        models, baselines = [fit[0] for fit in fits], np.array([fit[1] for fit in fits])
        tails = np.array([_last_hazard(sample, k, table, baselines[k - 1]) for k in causes])
        hazards = CauseSpecificHazards(
            table.times, baselines, pieces, _MOST_CELLS, sample.time.max(), tails
        )
        return cls(sample, held_out, blocks, growth, reference, models, hazards)

    @cached_property
    def params(self) -> Array:  # type: ignore[override]
        return self.quantiles(*self.reference)

    def reweighted(self, weight: Array) -> Curves:
        held_out = self.held_out / self.sample.weight[:, None] * weight[:, None]
        sample = self.sample.replace(weight=weight)
        return self.fit(sample, held_out, self.blocks, self.growth, self.reference)

    def without_rows(self) -> Curves:
        return replace(self, sample=self._bounding_rows(), held_out=np.empty((0, 0)))

    def end(self, X: Array) -> Array:
        return np.full(len(X), np.inf)

    def _rates(self, X: Array) -> Array:
        return np.stack([cause.rates(X) for cause in self.causes], axis=1)

    def hazard(self, X: Array, start: Array, stop: Array) -> Array:
        return self.hazards.hazard(self._rates(X), start, stop)

    def total_hazard(self, X: Array, start: Array, stop: Array) -> Array:
        return self.hazards.total_hazard(self._rates(X), start, stop)

    def quantiles(self, X: Array, start: Array, quantile: float) -> Array:
        return self.quantile_table(X, start, np.reshape(quantile, (-1, 1)))[:, 0]

    def quantile_table(self, X: Array, start: Array, quantiles: Array) -> Array:
        return self.hazards.quantiles(self._rates(X), start, quantiles)


def _last_hazard(sample: Sample, cause: int, table: RiskTable, baseline: Array) -> float:
    """Return the baseline for a unit of time, from a cause's last events to the end of follow-up.

    Each moment counts by the number at risk, since the last few jumps are mostly noise.
    """
    events = table.failures(sample.weight * (sample.event == cause))
    wanted = max(_TAIL_EVENTS, _TAIL_SHARE * events.sum()) * (1 - 1e-9)
    first = max(int((events[::-1].cumsum()[::-1] >= wanted).sum()) - 1, 0)
    since = table.times[first - 1] if first else 0.0
    time_at_risk = sample.weight @ np.maximum(sample.time - np.maximum(sample.entry, since), 0.0)
    # Those who fail at a time were at risk for half of its jump.
    at_risk = table.at_risk(sample.weight) - table.failures(sample.weight) / 2
    return float(divide(at_risk[first:] @ np.diff(baseline)[first:], time_at_risk))


@fill_docstring()
class BoostedQRL(SurvivalFunctionMixin, CumulativeIncidenceMixin, ShrunkenMixin, HazardCurvesQRL):
    """Quantile residual life read off gradient-boosted hazards, for the best forecast.

    Each row gets a whole curve, so one fit answers for any ``t0`` and quantile. Effects may bend,
    interact and change with time. A smooth additive Cox model gives the start, and trees on pieces
    of time correct it. Five folds choose the amount of both, and their models are averaged, so the
    defaults suit small and large studies alike.

    Labels and missing values are taken as they come. Censoring and entry may depend on the
    covariates, but given those not on the lifetime. Clusters stay whole in the folds: without
    ``cluster`` in ``y``, a subject's repeated rows would make the trees overfit. Start/stop rows
    fit covariates that change; a prediction holds them fixed from ``t0`` on.

    Beyond follow-up the last hazard is carried on, with an ``ExtrapolationWarning``. That is too
    low where the hazard goes on rising, and too high where some are cured.

    The only inference method is ``"bootstrap"``, which refits everything ``n_resamples`` times. It
    shows how much a forecast varies, and not its bias.

    Parameters
    ----------
    %(t0)s
    %(quantile)s
    cause : int, optional
        Under competing risks, the cause of interest, numbered as in ``make_target``. The quantile
        is then that of its cumulative incidence.
    learning_rate : float, default=0.15
        The share of each tree's step that is taken. Less is slower, and slightly smoother.
    max_iter : int, default=500
        The most trees in each fold. The held-out likelihood usually stops them much sooner.
    max_leaf_nodes : int or "auto", default="auto"
        The most leaves of a tree. "auto" takes one for every 1,000 events, from 8 to 64.
    %(resampling)s

    Attributes
    ----------
    params_ : pandas.Series
        The one entry ``residual_life``: the prediction at the survivors' median covariates.
    n_iter_ : int
        The number of trees in each fold, for the cause of interest.

    See Also
    --------
    CalibratedQRL : Checks and corrects the ranges.
    CoxQRL : With ``alpha="cv"``, a linear forecast whose coefficients can be read.

    Examples
    --------
    >>> from qrlearn import BoostedQRL
    >>> from qrlearn.datasets import load_lung
    >>> X, y = load_lung(return_X_y=True)
    >>> model = BoostedQRL(random_state=0).fit(X, y)
    >>> model.predict_interval(X.head(2), coverage=0.5, t0=[0.0, 0.5]).shape
    (2, 2)
    """

    _methods = ("bootstrap",)
    _for_several_causes = "BoostedQRL(cause=...)"
    _is_shrunken = True
    _takes_levels_by_row = True
    _curves: BoostedCurves

    def __init__(
        self,
        *,
        t0: float = 0.0,
        quantile: float = 0.5,
        cause: int | None = None,
        learning_rate: float = 0.15,
        max_iter: int = 500,
        max_leaf_nodes: int | str = "auto",
        n_resamples: int = 500,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int | None = None,
    ) -> None:
        self.t0 = t0
        self.quantile = quantile
        self.cause = cause
        self.learning_rate = learning_rate
        self.max_iter = max_iter
        self.max_leaf_nodes = max_leaf_nodes
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def _takes_missing(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _fit(self, sample: Sample) -> None:
        growth, (t0, quantile, cause) = self._growth(), vars(self._estimand).values()
        sample = self._rows_to_fit(sample, landmark=False)
        reference = median_row(sample.take(sample.time > t0)), np.array([t0]), quantile
        if self._neighbour is not None and self._neighbour._curves.growth == growth:
            self._curves = replace(self._neighbour._curves, reference=reference)
        else:
            event = np.select([sample.event == 0, sample.event == (cause or 1)], [0, 1], 2)
            rows = in_sorted_order(at_effective_size(sample.replace(event=event)))
            held_out = folds_of(rows, self._seed, cause=1)
            self._curves = BoostedCurves.fit(rows, held_out, self._blocks(), growth, reference)
        self.n_iter_ = self._curves.causes[0].n_trees
        self._set_parameters(self._curves.params, Linear.of(np.eye(1)), ["residual_life"])

    def _growth(self) -> Growth:
        rate, leaves = self.learning_rate, self.max_leaf_nodes
        if not (options.is_number(rate) and 0 < rate <= 1):
            raise ValueError(f"learning_rate must be above 0 and at most 1, not {brief(rate)}.")
        is_auto = isinstance(leaves, str) and leaves == "auto"
        return Growth(
            float(rate),
            options.check_count(self.max_iter, "max_iter"),
            None if is_auto else options.check_count(leaves, "max_leaf_nodes, if not 'auto',", 2),
            self._seed,
        )

    def _blocks(self) -> list[list[int]]:
        """Return the coded columns of each of the user's."""
        assert isinstance(self._coder, ColumnCoder)
        widths = [max(len(levels or []) - 1, 1) for levels in self._coder.levels]
        return [part.tolist() for part in np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])]

    def _no_effect(self) -> dict[str, float]:
        return {}
