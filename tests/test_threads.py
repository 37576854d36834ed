"""Work in threads leaves the process as it was, and slow work shows its progress."""

import io
import itertools
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest
from estimators import study
from helpers import messages
from joblib import parallel_config
from lifelines import WeibullAFTFitter
from threadpoolctl import threadpool_info, threadpool_limits

import qrlearn as q
from qrlearn import _progress
from qrlearn._parallel import Workers, one_blas_thread
from qrlearn._shared_state import captured_warnings
from qrlearn._warnings import held_warnings, warn
from qrlearn.model_selection import compare_models

DATA = study(q.CoxQRL)


def overlap(context, pool):
    """Let two threads enter a context in one order and leave it in the same, unlike a stack."""
    steps, found = threading.Barrier(2, timeout=10), {}

    def work(first):
        if not first:
            steps.wait()
        with context() as found[first]:
            if first:
                steps.wait()
            steps.wait()
            if not first:
                steps.wait()
            warnings.warn(f"from {first}", RuntimeWarning, stacklevel=1)
        if first:
            steps.wait()

    list(pool.map(work, [True, False]))
    return found


def test_each_thread_captures_its_own_warnings_and_leaves_nothing_behind():
    before = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(2) as pool:
        found = overlap(captured_warnings, pool)
    assert {k: [note.message for note in notes] for k, notes in found.items()} == {
        True: ["from True"],
        False: ["from False"],
    }
    assert (warnings.filters, warnings.showwarning) == before


def test_another_thread_keeps_its_filters_and_is_heard_meanwhile():
    with messages() as said, captured_warnings() as notes, ThreadPoolExecutor(1) as pool:
        warnings.filterwarnings("error", "fatal")
        pool.submit(warnings.warn, "heard").result()
        assert isinstance(pool.submit(warnings.warn, "fatal").exception(), UserWarning)
    assert (said, notes) == (["heard"], [])


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def threaded_blas():
    """Give BLAS threads, from a thread that ends and so keeps no control over them."""
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 2, "blas").result()
        threads = pool.submit(blas_threads).result()
    if threads <= {1}:
        pytest.skip("This BLAS has no threads to limit.")
    yield
    with limit:  # whose end restores the number
        pass


@pytest.mark.filterwarnings("ignore:from")
def test_blas_is_serial_in_each_thread_and_gets_its_threads_back(threaded_blas):
    @contextmanager
    def watched():
        seen = []
        with one_blas_thread():
            yield seen
            seen.append(blas_threads())

    def in_each_thread(pool):
        both = threading.Barrier(2, timeout=10)
        return list(pool.map(lambda _: blas_threads(both.wait()), range(2)))

    with ThreadPoolExecutor(2) as pool:
        before = in_each_thread(pool)
        assert overlap(watched, pool) == {True: [{1}], False: [{1}]}
        assert in_each_thread(pool) == before


@pytest.mark.parametrize("limited", [False, True])
def test_blas_is_serial_in_worker_threads_after_a_fit(threaded_blas, limited):
    q.CoxQRL().fit(DATA.X, DATA.y)
    with threadpool_limits(2, "blas") if limited else nullcontext(), parallel_config("threading"):
        before = blas_threads()
        assert Workers(2).map(blas_threads, range(4), "") == [{1}] * 4
        assert blas_threads() == before


def test_a_fit_leaves_other_threads_free_to_limit_blas(threaded_blas):
    def limited():
        with threadpool_limits(1, "blas"):
            return blas_threads()

    q.CoxQRL().fit(DATA.X, DATA.y)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}


def test_a_worker_thread_s_notes_come_back_as_data():
    with parallel_config("threading"), held_warnings() as notes:
        Workers(2).map(lambda task: warn(f"{task % 2}"), range(20), "")
    assert [note.message for note in notes] == ["0", "1"]


def test_analyses_in_threads_leave_warnings_working():
    def work(seed):
        wrapped = q.SurvivalCurveQRL(WeibullAFTFitter(), random_state=seed)
        compare_models({"a": wrapped, "b": q.CoxQRL()}, DATA.X, DATA.y, cv=2)
        q.CoxQRL(n_resamples=39).fit(DATA.X, DATA.y).summary(method="bootstrap")

    with messages() as said:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(work, range(3)))
        warnings.warn("afterwards", stacklevel=1)
    assert said[-1] == "afterwards"


def test_the_package_never_saves_and_restores_the_filters():
    sources = {path: path.read_text("utf-8") for path in Path(q.__file__).parent.rglob("*.py")}
    assert len(sources) > 100
    assert [path.name for path, text in sources.items() if "catch_warnings(" in text] == []


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "seconds", "verbose", "shown"),
    [
        (Terminal, 0.5, None, True),
        (Terminal, 0.01, None, False),
        (Terminal, 0.5, 0, False),
        (Terminal, 0.5, False, False),
        (io.StringIO, 0.5, None, False),
        (io.StringIO, 0.01, 1, True),
    ],
)
def test_a_bar_for_slow_work_that_is_watched(monkeypatch, stream, seconds, verbose, shown):
    monkeypatch.setattr(_progress, "monotonic", itertools.count(0, seconds).__next__)
    monkeypatch.setattr(sys, "stderr", stream())
    model = q.CoxQRL(n_resamples=39, **({} if verbose is None else {"verbose": verbose}))
    model.fit(DATA.X, DATA.y).summary(method="bootstrap")
    assert ("Bootstrap" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize(("verbose", "inner_bars"), [(None, 1), (0, 0), (1, 0)])
def test_nested_work_shows_one_bar_at_a_time(monkeypatch, verbose, inner_bars):
    opened, open_bar = [], _progress.Progress._open
    monkeypatch.setattr(_progress, "monotonic", itertools.count().__next__)
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(
        _progress.Progress,
        "_open",
        lambda bar, leave: opened.append(bar._label) or open_bar(bar, leave),
    )
    Workers(1, verbose).map(lambda _: Workers().map(abs, range(9), "inner"), range(3), "outer")
    assert opened == ["inner"] * inner_bars + ["outer"] * (verbose != 0)
