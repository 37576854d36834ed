"""Time a job and read its peak memory, each job in a process of its own."""

import multiprocessing
import re
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path

import numpy as np

CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}
ROUNDS = 3
MOST_RUNS, SECONDS = 15, 3.0  # of one side in a round


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak: float
    """The process's peak resident bytes, with the interpreter and the data; nan except on Linux."""
    answer: object


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes():
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text())
    return 1024.0 * int(found[1]) if found else np.nan


def measure_here(prepare, clock):
    """Time the call that `prepare` returns. Preparing anew keeps caches from helping a rerun."""
    seconds = []
    while len(seconds) < MOST_RUNS and sum(seconds) < SECONDS:
        run = prepare()
        start = CLOCKS[clock]()
        answer = run()
        seconds.append(CLOCKS[clock]() - start)
    return Measurement(min(seconds), peak_bytes(), answer)


def in_turns(*sides):
    """Measure the sides in turn, round after round, and keep each one's best time and worst peak.

    A machine has slow spells, and one that fell on a single side would decide the ratio.
    """
    rounds = [[measure() for measure in sides] for _ in range(ROUNDS)]
    return [
        Measurement(min(m.seconds for m in side), max(m.peak for m in side), side[0].answer)
        for side in zip(*rounds, strict=True)
    ]


def measure_python(prepare, X, y, clock):
    return in_new_process(_measure_side, prepare, X, y, clock)


def _measure_side(prepare, X, y, clock):
    prepare(X[:1000], y[:1000])()  # imports and compilation are not what is compared
    measured = measure_here(lambda: prepare(X, y), clock)
    return replace(measured, answer=np.asarray(measured.answer, dtype=float))


def measure_r(job, X, y, clock, nulls=()):
    with tempfile.TemporaryDirectory() as directory:
        data, null_file = Path(directory, "data"), Path(directory, "nulls")
        np.vstack([y["time"], y["event"], X.T]).astype(float).tofile(data)
        np.savetxt(null_file, nulls)
        script = Path(__file__).with_name("peers.R")
        done = _rscript(script, job, data, len(y), clock, null_file)
    if done.returncode:
        raise RuntimeError(f"R failed on {job}:\n{done.stderr}")
    seconds, peak, *answer = map(float, done.stdout.splitlines()[-1].split())
    return Measurement(seconds, peak, np.array(answer))


def version(package, language):
    """Return a package's version, or None if it is not installed."""
    if language == "R":
        if not shutil.which("Rscript"):
            return None
        return _rscript("-e", f"cat(format(packageVersion('{package}')))").stdout or None
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _rscript(*arguments):
    return subprocess.run(["Rscript", *map(str, arguments)], capture_output=True, text=True)
