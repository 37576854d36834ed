"""The array type and the warning helper that every layer uses."""

import inspect
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Notes: TypeAlias = list["Note"]

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD: ContextVar[Notes | None] = ContextVar("held_warnings", default=None)


@dataclass(frozen=True)
class Note:
    """A warning as data, which can be held back, sent from a worker and passed on."""

    message: str
    category: type[Warning]
    kind: str
    """The line that raised it. It tells warnings apart, whatever their numbers and wording."""

    @classmethod
    def of(cls, caught: warnings.WarningMessage) -> "Note":
        """Convert a recorded warning, qrlearn's or another library's."""
        kind = getattr(caught.message, "qrlearn_kind", f"{caught.filename}:{caught.lineno}")
        return cls(str(caught.message).strip(), caught.category, kind)

    def relay(self, prefix: str = "") -> None:
        """Warn, pointing at the first line outside qrlearn."""
        note = replace(self, message=prefix + self.message)
        if (notes := _HELD.get()) is not None:
            if note not in notes:
                notes.append(note)
            return
        frame, level = inspect.currentframe(), 1
        while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warning = note.category(note.message)
        vars(warning)["qrlearn_kind"] = note.kind
        warnings.warn(warning, stacklevel=level)


def first_of_each_kind(notes: Notes) -> Notes:
    """Leave out the notes that repeat an earlier one with other numbers."""
    first: dict[str, Note] = {}
    for note in notes:
        first.setdefault(note.kind, note)
    return list(first.values())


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
    """Warn, with the calling line as the warning's kind."""
    caller = sys._getframe(1)
    Note(message, category, f"{caller.f_globals['__name__']}:{caller.f_lineno}").relay()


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
