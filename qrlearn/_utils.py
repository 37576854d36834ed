"""The array type and the warning helper that every layer uses."""

import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first line outside qrlearn."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items for a message."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(number: Any, noun: str = "row") -> str:
    """Write a count with its noun: '1 row', '3 rows'."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def finite_rows(matrix: Array) -> Array:
    """Tell which rows hold only finite numbers."""
    return np.asarray(np.isfinite(matrix).all(axis=1))


def divide(numerator: Any, denominator: Any) -> Array:
    """Divide, with 0 wherever the denominator is not positive (an empty risk set)."""
    result = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    return np.divide(numerator, denominator, out=result, where=np.greater(denominator, 0))
