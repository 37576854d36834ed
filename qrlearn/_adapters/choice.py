"""Which adapter a user's model needs, and whether its options can be honoured."""

import copy
import inspect
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from qrlearn._adapters.columns import Labelled
from qrlearn._adapters.libraries import Adapter, HazardousAdapter, comes_from
from qrlearn._adapters.lifelines_fitters import LifelinesAdapter, default_fitter
from qrlearn._data.columns import ColumnCoder
from qrlearn._data.routing import final_step
from qrlearn._utils import listing

_WEIGHTS = "Pass weights as fit(X, y, sample_weight=...)."
_ENTRY = "Pass entry times in y, with make_target(time, event, entry=...)."
_BY_ROW = {"sample_weight": _WEIGHTS, "weights": _WEIGHTS, "entry": _ENTRY}
_NEVER_BY_ROW = {"timeline", "times", "initial_point", "strata", "ci_labels"}


def adapter_for(estimator: Any, fit_params: Any = None) -> Adapter:
    """Check the user's model, and return its adapter, as yet without columns."""
    estimator = default_fitter() if estimator is None else estimator
    if isinstance(estimator, type):
        raise ValueError(f"estimator must be an instance: pass {estimator.__name__}().")
    fit_params, last = dict(fit_params or {}), final_step(estimator)
    if comes_from(estimator, "lifelines"):
        arguments = set(inspect.signature(estimator.fit).parameters)
        if {"durations", "duration_col"} & arguments and "event_of_interest" not in arguments:
            return LifelinesAdapter(estimator, fit_params, [])
    elif hasattr(last, "predict_survival_function") and not hasattr(last, "t0"):
        kind = HazardousAdapter if hasattr(last, "predict_cumulative_incidence") else Adapter
        return kind(estimator, fit_params, [])
    raise ValueError(
        "estimator must be a lifelines fitter of a survival curve, or a scikit-survival or "
        f"hazardous model with predict_survival_function, and {type(estimator).__name__} is "
        "neither. A model that only ranks subjects has no curve to read; qrlearn's own estimators "
        "need no wrapper."
    )


def adapt(estimator: Any, fit_params: Any, coder: ColumnCoder, n_rows: int, seed: int) -> Adapter:
    """Return the adapter of a copy. A model that draws random numbers and has no seed gets one."""
    adapter = adapter_for(estimator, fit_params)
    _check_fit_params(adapter, n_rows)
    named = adapter.named_columns
    if unknown := [name for name in named if name not in coder.columns + coder.names]:
        raise ValueError(
            f"The options of {adapter.name} name {listing(unknown)}, but the columns of X are "
            f"{listing(coder.columns)}."
        )
    if isinstance(adapter, LifelinesAdapter):
        own = copy.deepcopy(adapter.estimator)
    else:
        own = clone(adapter.estimator)
        for name, value in own.get_params().items():
            if name.endswith("random_state") and value is None:
                own.set_params(**{name: seed})
            elif name.endswith("show_progressbar"):  # it would draw one for every prediction
                own.set_params(**{name: False})
    labelled = Labelled.find(coder, named, list(filter(adapter.in_formula, coder.columns)))
    return replace(adapter, estimator=own, columns=coder.names, labelled=labelled)


def _check_fit_params(adapter: Adapter, n_rows: int) -> None:
    """Refuse what holds a value for each row: rows are selected, merged, shuffled and resampled."""
    for name, value in adapter.fit_params.items():
        option = name.rpartition("__")[2]
        is_array = isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0
        if not is_array or option in _NEVER_BY_ROW:
            continue
        if option in _BY_ROW or np.shape(value)[0] == n_rows:
            advice = _BY_ROW.get(option, "Make it a column of X, and name that in the option.")
            raise ValueError(
                f"fit_params[{name!r}] holds a value for each row, which could not follow its "
                f"row into the model. {advice}"
            )
    if adapter.fit_params.get("entry_col") is not None and not adapter.takes_entry:
        raise ValueError(f"The curves of {adapter.name} ignore entry_col. {_ENTRY}")
    if adapter.fit_params.get("weights_col") is not None and not adapter.takes_weights:
        raise ValueError(f"The curves of {adapter.name} do not follow weights_col. {_WEIGHTS}")
