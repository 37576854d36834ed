"""The array type, and the small helpers for arrays and messages that every layer uses."""

from collections.abc import Iterable, Sized
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_LONGEST = 120  # characters of one value in a message


def brief(value: Any) -> str:
    """Quote a value for a message, on one line. An array or a long list is only described."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    if len(text) <= _LONGEST and "\n" not in text:
        return text
    if isinstance(value, Sized) and not isinstance(value, str | bytes):
        size = (getattr(value, "shape", None) or [len(value)])[0]
        return f"<{type(value).__name__} of length {size:,}>"
    return " ".join(text[:_LONGEST].split()) + "..."


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items for a message."""
    items = list(items)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(brief, items[:most])) + rest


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


def blocks(length: int, size: int) -> list[slice]:
    """Split a range into runs of at most `size`."""
    return [slice(start, start + size) for start in range(0, length, size)]


def finite_rows(matrix: Array) -> Array:
    """Tell which rows hold only finite numbers."""
    return np.asarray(np.isfinite(matrix).all(axis=1))


def divide(numerator: Any, denominator: Any) -> Array:
    """Divide, with 0 wherever the denominator is not positive (an empty risk set)."""
    result = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    return np.divide(numerator, denominator, out=result, where=np.greater(denominator, 0))
