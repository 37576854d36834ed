"""The one door to joblib."""

import os
import platform
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from qrlearn._utils import Note, Notes

_BATCHES = 8  # for each worker: evens out their loads, and sends the function rarely


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Return a context in which BLAS is serial: its sums round differently on more threads."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _run_batch(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    with one_blas_thread():
        return [function(task) for task in tasks]


def _run_elsewhere(
    function: Callable[[Any], Any], tasks: Sequence[Any], config: dict[str, Any], caller: str
) -> tuple[list[Any], Notes]:
    """Run a batch under the caller's scikit-learn settings, and bring its warnings back."""
    with config_context(**config):
        if caller == _this_process():
            return _run_batch(function, tasks), []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            results = _run_batch(function, tasks)
    return results, list(dict.fromkeys(map(Note.of, caught)))


def _this_process() -> str:
    return f"{platform.node()}:{os.getpid()}"


@dataclass(frozen=True)
class Workers:
    """How to run independent tasks. Results never depend on `n_jobs` or on the backend."""

    n_jobs: int | None = None
    verbose: int = 0

    def map(self, function: Callable[[Any], Any], tasks: Sequence[Any], label: str) -> list[Any]:
        """Return ``function(task)`` for each task, with a progress bar under `verbose`."""
        n_workers = effective_n_jobs(self.n_jobs)
        if len(tasks) <= 1 or (n_workers == 1 and not self.verbose):
            return _run_batch(function, tasks)
        from tqdm.auto import tqdm

        size = -(-len(tasks) // (_BATCHES * n_workers))
        context = get_config(), _this_process()
        jobs = [
            delayed(_run_elsewhere)(function, tasks[start : start + size], *context)
            for start in range(0, len(tasks), size)
        ]
        try:
            parallel = Parallel(n_jobs=self.n_jobs, return_as="generator")
        except ValueError:  # the multiprocessing backend returns results all at once
            parallel = Parallel(n_jobs=self.n_jobs)
        results: list[Any] = []
        bar = tqdm(total=len(tasks), desc=label, disable=not self.verbose)
        raised: dict[Note, None] = {}
        # Threads share the BLAS limit and the warning filters, and may restore them out of order.
        with bar, one_blas_thread(), warnings.catch_warnings():
            for batch, caught in parallel(jobs):
                results += batch
                raised |= dict.fromkeys(caught)
                bar.update(len(batch))
        for note in raised:
            note.relay()
        return results
