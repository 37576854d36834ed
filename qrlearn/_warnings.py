"""Warnings that can be held back, compared, and sent from a worker."""

import inspect
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

Notes: TypeAlias = list["Note"]

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD: ContextVar[Notes | None] = ContextVar("held_warnings", default=None)
_SAID: ContextVar[set["Note"] | None] = ContextVar("warnings_of_this_call", default=None)


@dataclass(frozen=True)
class Note:
    """A warning as data, which can be held back, sent from a worker and passed on."""

    message: str
    category: type[Warning]
    kind: str
    """The line that raised it. It tells warnings apart, whatever their numbers and wording."""

    def relay(self, prefix: str = "") -> None:
        """Warn, pointing at the first line outside qrlearn."""
        note = replace(self, message=prefix + self.message)
        if (notes := _HELD.get()) is not None:
            if note not in notes:
                notes.append(note)
            return
        if (said := _SAID.get()) is not None:
            if note in said:
                return
            said.add(note)
        frame, level = inspect.currentframe(), 1
        while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(note.message, note.category, stacklevel=level)


def first_of_each_kind(notes: Notes) -> Notes:
    """Leave out the notes that repeat an earlier one with other numbers."""
    first: dict[str, Note] = {}
    for note in notes:
        first.setdefault(note.kind, note)
    return list(first.values())


def relay_labelled(notes: Iterable[tuple[str, Notes]]) -> None:
    """Pass on the notes of named parts of a job. What several parts say alike is said once."""
    labels: dict[Note, list[str]] = {}
    for label, some in notes:
        for note in some:
            labels.setdefault(note, []).append(label)
    for note, which in labels.items():
        more = f" and {len(which) - 3} more" if len(which) > 3 else ""
        note.relay(f"{', '.join(which[:3])}{more}: ")


@contextmanager
def setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a variable a value for a while, in this thread alone."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def each_warning_once() -> AbstractContextManager[None]:
    """Return a context in which `warn` does not repeat itself."""
    return setting(_SAID, set())


@contextmanager
def held_warnings() -> Iterator[Notes]:
    """Collect what `warn` would say, each once. Unlike a filter, this is safe among threads."""
    notes: Notes = []
    with setting(_HELD, notes):
        yield notes


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, with the calling line as the warning's kind."""
    caller = sys._getframe(1)
    Note(message, category, f"{caller.f_globals['__name__']}:{caller.f_lineno}").relay()
