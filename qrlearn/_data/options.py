"""Checks on scalar options, with messages that name the remedy."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from qrlearn._data.vectors import plain_label
from qrlearn._utils import Array, brief, listing


def is_number(value: Any) -> bool:
    """Tell whether the value is a finite real number and not a boolean."""
    return (
        isinstance(value, Real)
        and not isinstance(value, bool | np.timedelta64)
        and bool(np.isfinite(float(value)))
    )


def check_probability(value: Any, name: str) -> float:
    """Return a number strictly between 0 and 1."""
    if not is_number(value) or not 0 < value < 1:
        hint = (
            f" For {value}%, pass {value / 100:g}." if is_number(value) and 1 < value < 100 else ""
        )
        raise ValueError(f"{name} must be one number between 0 and 1, not {brief(value)}.{hint}")
    return float(value)


def check_probabilities(values: Any, name: str) -> Array:
    """Return one or more numbers strictly between 0 and 1, in the order given."""
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{name} must be a list of numbers between 0 and 1, not {brief(values)}.")
    return np.array([check_probability(value, f"Each {name}") for value in values])


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """Return a finite number that is at least 0, or above 0."""
    if not is_number(value) or value < 0 or (positive and plain_label(value) == 0):
        bound = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be one finite number {bound}, not {brief(value)}.")
    return float(plain_label(value))


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {brief(value)}.")
    return int(value)


def check_cause(value: Any) -> int:
    """Return the number of a cause."""
    if isinstance(value, str):
        raise ValueError(
            f"cause must be a number from 1 up, not the label {brief(value)}. Causes are numbered "
            "in the order given to make_target(..., causes=[...])."
        )
    return check_count(value, "cause")


def check_choice(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return one of the choices."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 12)}, not {brief(value)}.")
    return value
