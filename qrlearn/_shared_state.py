"""The little state that is the whole process's, borrowed so that threads can overlap.

A context that saves a global and puts it back, as `warnings.catch_warnings` and threadpoolctl do,
leaves the wrong value behind when two threads end out of order. Here the first thread to arrive
makes the change, and the last to leave undoes it.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from qrlearn._warnings import Note, Notes, held_warnings, setting

_HEAP_BYTES = 31 * 2**20  # glibc does not follow sizes above 32 MiB
_CAPTURING = ContextVar("capturing_foreign_warnings", default=False)


class _Borrowed:
    """A reentrant context. `change` alters the state, and returns what undoes that."""

    def __init__(self, change: Callable[[], Callable[[], Any]]) -> None:
        self._change, self._users, self._lock = change, 0, threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = self._change()
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo()


class _Blas(NamedTuple):
    """The BLAS libraries, by whom a limit on their threads binds."""

    of_process: ThreadpoolController
    of_thread: ThreadpoolController


@cache
def _blas() -> _Blas:
    """Set a limit and look from another thread: its reach varies with the build and the version."""
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=1):
        here = elsewhere = blas.info()
        with suppress(RuntimeError), ThreadPoolExecutor(1) as other:  # a browser has no threads
            elsewhere = other.submit(blas.info).result()
    shared = [library["filepath"] for library in here if library in elsewhere]
    own = [library["filepath"] for library in here if library not in elsewhere]
    return _Blas(blas.select(filepath=shared), blas.select(filepath=own))


def _limit_process() -> Callable[[], None]:
    limit = _blas().of_process.limit(limits=1)

    def restore() -> None:
        with limit:
            pass

    return restore


_SERIAL_BLAS = _Borrowed(_limit_process)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Make BLAS serial: its sums round differently on more threads.

    From threadpoolctl 3.8, a thread that sets OpenBLAS's limit controls it until that thread ends
    a ``with`` of any limit, and other threads' calls do nothing. So each thread ends one here,
    and the last to leave restores the process's limit by ending another.
    """
    with _SERIAL_BLAS, _blas().of_thread.limit(limits=1):
        yield


@cache
def keep_heap() -> None:
    """Have the allocator reuse arrays of some megabytes, for work that makes and frees many.

    glibc returns them to the system, and a third of the time then goes on fetching them again. But
    once it has freed a large array it keeps twice as much at hand. This is never undone.
    """
    np.empty(_HEAP_BYTES, dtype=np.uint8)


class _InThisThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _CAPTURING.get() and issubclass(category, UserWarning | RuntimeWarning)


class _Captured(Warning, metaclass=_InThisThread):
    """A filter for this class matches only in a capturing thread, and is inert elsewhere."""


class _Hook:
    """A `warnings.showwarning` that makes notes in a capturing thread, and passes on the rest."""

    def __init__(self, previous: Callable[..., None]) -> None:
        self.previous = previous

    def __call__(self, message: Any, category: Any, filename: str, lineno: int, *rest: Any) -> None:
        if _CAPTURING.get():
            Note(str(message).strip(), category, f"{filename}:{lineno}").relay()
        else:
            self.previous(message, category, filename, lineno, *rest)


def _listen() -> None:
    """Put the hook and its filter in front, where another library may have displaced them."""
    shown: Any = warnings.showwarning
    if not isinstance(shown, _Hook):
        warnings.showwarning = _Hook(shown)  # type: ignore[assignment]
    warnings.simplefilter("always", _Captured)


def _stop_listening() -> None:
    shown: Any = warnings.showwarning
    if isinstance(shown, _Hook):
        warnings.showwarning = shown.previous
    with suppress(ValueError):
        warnings.filters.remove(("always", None, _Captured, None, 0))  # type: ignore[attr-defined]


_LISTENING = _Borrowed(lambda: _stop_listening)


@contextmanager
def captured_warnings() -> Iterator[Notes]:
    """Hold other libraries' warnings as well as qrlearn's. No other thread's are touched."""
    with held_warnings() as notes, _LISTENING, setting(_CAPTURING, True):
        _listen()
        yield notes
