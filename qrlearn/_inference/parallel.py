"""The one door to joblib."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Return a context in which BLAS is serial: its sums round differently on more threads."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _run_batch(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    with one_blas_thread():
        return [function(task) for task in tasks]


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

        size = -(-len(tasks) // (8 * n_workers))  # few enough batches to send `function` rarely
        jobs = [
            delayed(_run_batch)(function, tasks[start : start + size])
            for start in range(0, len(tasks), size)
        ]
        try:
            parallel = Parallel(n_jobs=self.n_jobs, return_as="generator")
        except ValueError:  # the multiprocessing backend returns results all at once
            parallel = Parallel(n_jobs=self.n_jobs)
        results: list[Any] = []
        bar = tqdm(total=len(tasks), desc=label, disable=not self.verbose)
        with bar, one_blas_thread():
            for batch in parallel(jobs):
                results += batch
                bar.update(len(batch))
        return results
