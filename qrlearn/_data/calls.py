"""What every public call that takes rows does first."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from functools import wraps
from itertools import combinations
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from qrlearn._utils import brief
from qrlearn._warnings import each_warning_once, setting, warn

_Function = TypeVar("_Function", bound=Callable[..., Any])
_INSIDE = ContextVar("inside_a_public_call", default=False)

BY_ROW = frozenset(
    [
        "X",
        "y",
        "y_true",
        "y_pred",
        "sample_weight",
        "groups",
        "strata",
        "t0",
        "time",
        "event",
        "entry",
        "cluster",
        "lower",
        "upper",
    ]
)
"""The names of the arguments that can hold one value a row."""


def public_call(function: _Function) -> _Function:
    """Check the indexes of the arguments in `BY_ROW`, and give no warning twice in one call."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        if _INSIDE.get():  # the outer call has checked these rows, perhaps under other names
            return function(*args, **keywords)
        with setting(_INSIDE, True), each_warning_once():
            _check_order(dict(zip(names, args, strict=False)) | keywords)
            return function(*args, **keywords)

    return cast(_Function, checked)


def _indexes(arguments: Mapping[str, Any]) -> Iterator[tuple[str, pd.Index]]:
    for name, value in arguments.items():
        if name not in BY_ROW:
            continue
        if isinstance(value, pd.Series | pd.DataFrame):
            yield name, value.index
        elif isinstance(value, Mapping):
            columns = ((key, part) for key, part in value.items() if isinstance(part, pd.Series))
            yield from ((f"{name}[{brief(key)}]", part.index) for key, part in columns)


def _check_order(arguments: Mapping[str, Any]) -> None:
    distinct: dict[str, pd.Index] = {}
    for name, index in _indexes(arguments):
        if not any(index.equals(other) for other in distinct.values()):
            distinct[name] = index
    for first, second in combinations(distinct, 2):
        if _same_labels(distinct[first], distinct[second]):
            warn(
                f"{first} and {second} have the same index labels in another order. Rows are "
                "matched by position, not by index. If the labels name the rows, put all inputs "
                "in one order with .loc; if not, call .reset_index(drop=True) on each."
            )
            return


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    if len(first) != len(second):
        return False
    codes = first.to_flat_index().append(second.to_flat_index()).factorize()[0]
    one, other = codes[: len(first)], codes[len(first) :]
    return bool((one != other).any() and (np.sort(one) == np.sort(other)).all())
