"""The array type and the warning helper that every layer uses."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Notes: TypeAlias = list[tuple[str, type[Warning]]]

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD: ContextVar[Notes | None] = ContextVar("held_warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[Notes]:
    """Collect what `warn` would say, each once. Unlike a filter, this is safe among threads."""
    notes: Notes = []
    token = _HELD.set(notes)
    try:
        yield notes
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first line outside qrlearn."""
    if (notes := _HELD.get()) is not None:
        if (message, category) not in notes:
            notes.append((message, category))
        return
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


def pvalue_words(pvalue: float) -> str:
    """Write a p-value as a paper would: 'p = 0.032', 'p < 0.001'."""
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"


def round_down(value: float) -> float:
    """Keep three significant digits without passing the value, so that a quoted limit works."""
    if not value > 0:
        return 0.0
    scale = 10.0 ** (2 - np.floor(np.log10(value)))
    return float(np.floor(value * scale) / scale)


def finite_rows(matrix: Array) -> Array:
    """Tell which rows hold only finite numbers."""
    return np.asarray(np.isfinite(matrix).all(axis=1))


def divide(numerator: Any, denominator: Any) -> Array:
    """Divide, with 0 wherever the denominator is not positive (an empty risk set)."""
    result = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    return np.divide(numerator, denominator, out=result, where=np.greater(denominator, 0))
