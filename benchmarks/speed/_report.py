"""The benchmark's records as Markdown."""

import os
import platform
import re
from pathlib import Path

from benchmarks._markdown import table, verdict
from benchmarks.speed._measure import version

MOST_TIME, MOST_MEMORY, MOST_BYTES, TWO_WORKERS = 15, 12, 1e9, 1.5


def hardware():
    cpu_info = Path("/proc/cpuinfo")
    model = cpu_info.exists() and re.search(r"model name\s*: (.*)", cpu_info.read_text())
    packages = [f"{name} {version(name, 'Python')}" for name in ("numpy", "scipy", "scikit-learn")]
    if r_version := version("base", "R"):
        packages.append(f"R {r_version}")
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores, "
        f"{platform.system()}; Python {platform.python_version()}, {', '.join(packages)}"
    )


def duration(seconds):
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def megabytes(size):
    return f"{size / 1e6:,.0f} MB"


def _job(record):
    return "{}; n = {:,}, {} covariates".format(record["job"], *record["shape"])


def peers(records):
    times, checks = [], []
    for record in records:
        target = f"{record['target']:g}×"
        if "skipped" in record:
            times.append([_job(record), record["skipped"], "", "", "", target, "skipped"])
            continue
        ours, theirs = record["seconds"]
        ratio = f"{theirs / ours:.{0 if theirs > 20 * ours else 2}f}×"
        met = verdict(theirs / ours >= record["target"])
        times.append(
            [_job(record), record["peer"], *map(duration, (ours, theirs)), ratio, target, met]
        )
        agreement = record["agreement"] + ("" if record["agree"] else ": **they disagree**")
        checks.append([record["job"], record["peer"], *map(megabytes, record["peak"]), agreement])
    return "\n\n".join(
        [
            table(["job", "peer", "qrlearn", "peer's time", "speed-up", "target", "result"], times),
            table(["job", "peer", "qrlearn's peak memory", "peer's", "the answers"], checks),
        ]
    )


def waits(records):
    rows = []
    for record in records:
        target = f"{record['target']:g}×"
        if "skipped" in record:
            rows.append([record["job"], "", record["skipped"], "", "", target, "skipped"])
            continue
        slow, quick = record["seconds"]
        ratio, met = f"{slow / quick:.1f}×", verdict(slow / quick <= record["target"])
        rows.append(
            [_job(record), duration(slow), record["unit"], duration(quick), ratio, target, met]
        )
    return table(["job", "time", "against", "its time", "ratio", "at most", "result"], rows)


def scaling(records):
    rows = []
    for record in records:
        seconds, allocated = record["seconds"], record["allocated"]
        time, memory = seconds[1] / seconds[0], allocated[1] / allocated[0]
        over = {
            "time": time > MOST_TIME,
            "memory": memory > MOST_MEMORY,
            "peak": record["peak"] > MOST_BYTES,
        }
        missed = ", ".join(name for name in over if over[name])
        rows.append(
            [
                f"`{record['job']}`",
                record["shape"][1],
                *map(duration, seconds),
                f"{time:.1f}×",
                f"{memory:.1f}×",
                megabytes(record["peak"]),
                verdict(not missed) + (missed and f" ({missed})"),
            ]
        )
    header = ["estimator", "covariates", "n = 100,000", "n = 1,000,000", "time", "memory"]
    return table([*header, "peak", "result"], rows)


def workers(records):
    (record,) = records
    one, default, *processes = record["seconds"]
    met = verdict(one / default >= TWO_WORKERS)
    rows = [
        [
            "two workers, with their start-up",
            duration(default),
            f"{one / default:.2f}×",
            f"{TWO_WORKERS}×",
            met,
        ]
    ]
    for state, seconds in zip(["with their start-up", "already running"], processes, strict=True):
        rows.append(
            [f"two processes instead, {state}", duration(seconds), f"{one / seconds:.2f}×", "", ""]
        )
    header = [f"{record['size']} × {record['size']} points", "time", "speed-up", "target", "result"]
    agreement = "The grids are identical." if record["agree"] else "**The grids differ.**"
    return table(header, [["one worker", duration(one), "", "", ""], *rows]) + f"\n\n{agreement}"


def importing(records):
    (record,) = records
    loaded = " and ".join(record["loaded"]) or "neither matplotlib nor lifelines"
    return (
        f"`import qrlearn` takes {duration(record['seconds'])} and loads {loaded}: "
        f"{verdict(not record['loaded'])}."
    )
