"""Simulate studies with known truth, and hold the results to their targets."""

import argparse
import re
import sys
from pathlib import Path

from benchmarks.validation._cells import cell_key, load_study, study_names
from benchmarks.validation._page import write_page
from benchmarks.validation._run import read_results, run_cell, save_result


def describe(cell, result):
    """Return a cell's result as lines for the terminal."""
    warned = "".join(f", {count} {name}" for name, count in result.warned.items())
    yield (
        f"{cell_key(cell)}  [{result.replicates} replicates, {result.failed} failed{warned}, "
        f"{result.cpu_seconds:.0f} CPU s]"
    )
    for name, figure in result.figures.items():
        digits = 3 if figure.kind == "sd" else 1
        band, lost = cell.band(name, figure), result.replicates - result.failed - figure.count
        details = {
            "bias": figure.bias,
            "length": figure.length,
            "published": cell.target(name).published,
            "infinite": figure.infinite or None,
            "missing": lost or None,
        }
        yield (
            f"  {name:<24} {figure.kind:<8} {figure.value:6.{digits}f} ±{figure.error:.{digits}f}"
            + "".join(f"  {key} {value:.3g}" for key, value in details.items() if value is not None)
            + ("  MISSED" if cell.met(name, figure) is False else "")
            + (f" {band[0]:.3g} to {band[1]:.3g}" if band and not cell.met(name, figure) else "")
        )
    if result.crashes:
        yield f"  CRASHED {len(result.crashes)} times, first in {result.crashes[0]}"


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    add = parser.add_argument
    add("study", nargs="*", help=f"any of {', '.join(study_names())}; by default all")
    add("--output", type=Path, required=True, help="the directory for results, one JSON a study")
    add("--replicates", type=int, help="for each cell (default: its own number)")
    add("--n-jobs", type=int, default=1, help="joblib workers; results do not depend on it")
    add("--cells", default="", metavar="PATTERN", help="a regular expression for 'table: name'")
    add("--seed", type=int, default=0, help="another seed gives independent replicates")
    add("--show", action="store_true", help="print the saved results, and run nothing")
    add("--page", type=Path, metavar="FILE", help="then rewrite the tables of docs/validation.md")
    options = parser.parse_args(arguments)
    if unknown := set(options.study) - set(study_names()):
        parser.error(f"no study is named {sorted(unknown)}; choose from {study_names()}")
    if options.replicates is not None and options.replicates < 2:
        parser.error("--replicates must be at least 2")
    chosen = [
        (study, cell)
        for study in options.study or study_names()
        for cell in load_study(study).CELLS
        if re.search(options.cells, cell_key(cell))
    ]
    if not chosen:
        parser.error(f"no cell matches {options.cells!r}")
    crashed = False
    for study, cell in chosen:
        if options.show:
            result = read_results(options.output, study).get(cell_key(cell))
        else:
            result = run_cell(cell, options.replicates, options.n_jobs, options.seed)
            save_result(options.output, study, cell, result)
        lines = describe(cell, result) if result else [f"{cell_key(cell)}  [not run]"]
        print(*lines, sep="\n", flush=True)
        crashed |= bool(result and result.crashes)
    if options.page:
        write_page(options.page, options.output)
    return int(crashed)


if __name__ == "__main__":
    sys.exit(main())
