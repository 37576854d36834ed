"""The one door to joblib."""

import os
import platform
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config

from qrlearn._progress import ENCLOSING, Progress
from qrlearn._shared_state import captured_warnings, one_blas_thread
from qrlearn._warnings import Note, Notes, held_warnings, setting

__all__ = ["Workers", "one_blas_thread"]

_BATCHES = 8  # for each worker: evens out their loads, and sends the function rarely


def _run_here(
    function: Callable[[Any], Any], tasks: Sequence[Any], progress: Progress
) -> list[Any]:
    results = []
    with one_blas_thread(), setting(ENCLOSING, progress):
        for task in tasks:
            results.append(function(task))
            progress.advance()
    return results


def _run_elsewhere(
    function: Callable[[Any], Any], tasks: Sequence[Any], config: dict[str, Any], caller: str
) -> tuple[list[Any], Notes]:
    """Run a batch under the caller's scikit-learn settings, and bring its warnings back."""
    hold = held_warnings if caller == _this_process() else captured_warnings
    with config_context(**config), hold() as notes:
        return _run_here(function, tasks, Progress(len(tasks), "", verbose=0)), notes


def _this_process() -> str:
    return f"{platform.node()}:{os.getpid()}"


@dataclass(frozen=True)
class Workers:
    """How to run independent tasks. Results never depend on `n_jobs` or on the backend."""

    n_jobs: int | None = None
    verbose: int | None = None

    def map(
        self,
        function: Callable[[Any], Any],
        tasks: Sequence[Any],
        label: str,
        prefer: Literal["threads"] | None = None,
    ) -> list[Any]:
        """Return ``function(task)`` for each task, with a progress bar as `verbose` says.

        `prefer` is joblib's hint, which a backend of the user's choice overrides.
        """
        n_workers = effective_n_jobs(self.n_jobs)
        # The caller may control BLAS's limit, which its worker threads could then not set.
        with one_blas_thread(), closing(Progress(len(tasks), label, self.verbose)) as progress:
            if len(tasks) <= 1 or n_workers == 1:
                return _run_here(function, tasks, progress)
            n_batches = min(_BATCHES * n_workers, len(tasks))
            edges = [len(tasks) * k // n_batches for k in range(n_batches + 1)]
            context = get_config(), _this_process()
            jobs = [
                delayed(_run_elsewhere)(function, tasks[start:stop], *context)
                for start, stop in pairwise(edges)
            ]
            try:
                parallel = Parallel(n_jobs=n_workers, prefer=prefer, return_as="generator")
            except ValueError:  # the multiprocessing backend returns results all at once
                parallel = Parallel(n_jobs=n_workers)
            results: list[Any] = []
            raised: dict[Note, None] = {}
            for batch, notes in parallel(jobs):
                results += batch
                raised |= dict.fromkeys(notes)
                progress.advance(len(batch))
        for note in raised:
            note.relay()
        return results
