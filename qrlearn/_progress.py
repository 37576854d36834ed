"""Progress bars: always, never, or by default once work proves slow and someone is watching."""

import sys
from contextvars import ContextVar
from importlib.util import find_spec
from time import monotonic
from typing import Any

_SLOW = 3.0  # seconds that the whole job must be expected to take
_FIRST_LOOK = 1.0  # seconds before that is judged: the first tasks also pay for imports

ENCLOSING: ContextVar["Progress | None"] = ContextVar("enclosing_progress", default=None)
"""The job of which the running code is one task."""


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    stream: Any = sys.stderr
    is_open = not getattr(stream, "closed", False)
    return _in_notebook() or (is_open and hasattr(stream, "isatty") and stream.isatty())


class Progress:
    """Counts finished tasks. Of nested jobs at most one shows a bar unasked."""

    def __init__(self, total: int, label: str, verbose: int | None) -> None:
        self._total, self._label, self._done, self._start = total, label, 0, monotonic()
        self._enclosing, self._automatic = ENCLOSING.get(), verbose is None
        self._bar = self._open(leave=True) if verbose and verbose > 0 and total > 1 else None

    @property
    def _may_show(self) -> bool:
        outer = self._enclosing
        return self._automatic and self._bar is None and (outer is None or outer._may_show)

    def advance(self, n_tasks: int = 1) -> None:
        """Count some more tasks."""
        self._done += n_tasks
        if self._bar is not None:
            self._bar.update(n_tasks)
        elif self._done < self._total and self._may_show and self._is_slow() and _is_watched():
            self._bar = self._open(leave=False)

    def _is_slow(self) -> bool:
        elapsed = monotonic() - self._start
        return elapsed > _FIRST_LOOK and elapsed * self._total / self._done > _SLOW

    def close(self) -> None:
        """Finish the bar, if there is one."""
        if self._bar is not None:
            self._bar.close()

    def _open(self, leave: bool) -> Any:
        if _in_notebook() and find_spec("ipywidgets"):  # without them tqdm.auto complains
            from tqdm.auto import tqdm
        else:
            from tqdm import tqdm  # type: ignore[assignment]
        return tqdm(total=self._total, initial=self._done, desc=self._label, leave=leave)
