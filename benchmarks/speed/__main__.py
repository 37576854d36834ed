"""Time qrlearn beside its peers and against itself. A peer that is not installed is skipped."""

import argparse
import json
import os
import re
import sys
from pathlib import Path

from benchmarks._commit import measured_at, package_commit
from benchmarks._markdown import replace_section
from benchmarks.speed import _report
from benchmarks.speed._measure import CLOCKS
from benchmarks.speed._peers import RACES
from benchmarks.speed._scaling import GROWTHS, Import, TwoWorkers
from benchmarks.speed._waits import WAITS

PARTS = {
    "peers": (RACES, _report.peers),
    "waits": (WAITS, _report.waits),
    "scaling": (GROWTHS, _report.scaling),
    "workers": ([TwoWorkers()], _report.workers),
    "import": ([Import()], _report.importing),
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("part", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    add("--jobs", default="", metavar="PATTERN", help="a regular expression for the jobs' names")
    add("--clock", choices=CLOCKS, default="wall", help="cpu is steadier on a busy machine")
    add("--output", type=Path, metavar="FILE", help="save the records as JSON")
    add("--page", type=Path, metavar="FILE", help="rewrite the tables of docs/benchmarks.md")
    options = parser.parse_args(arguments)
    if unknown := set(options.part) - set(PARTS):
        parser.error(f"no part is named {sorted(unknown)}; choose from {list(PARTS)}")
    if options.page and options.jobs:
        parser.error("--page shows whole tables, so it cannot be used with --jobs")
    chosen = {
        part: jobs
        for part in options.part or PARTS
        if (jobs := [job for job in PARTS[part][0] if re.search(options.jobs, job.job)])
    }
    if not chosen:
        parser.error(f"no job matches {options.jobs!r}")
    # Every measured process inherits these, so both sides of a comparison have one core.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"

    def show(name, text):
        print(text, end="\n\n", flush=True)
        if options.page:
            replace_section(options.page, name, text)

    measured = f"{measured_at([package_commit()])}, by {options.clock} time"
    show("hardware", f"{measured}, on: {_report.hardware()}.")
    records = {}
    for part, jobs in chosen.items():
        records[part] = []
        for job in jobs:
            print(f"{part}: {job.job}", file=sys.stderr, flush=True)
            records[part].append(job.run(options.clock))
            if options.output:
                options.output.write_text(json.dumps(records, indent=1))
        show(part, PARTS[part][1](records[part]))
    return int(not all(record.get("agree", True) for part in records.values() for record in part))


if __name__ == "__main__":
    sys.exit(main())
