"""Run a cell's replicates, and keep the results."""

import json
import time
import warnings
import zlib
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from benchmarks._commit import package_commit
from benchmarks.validation._cells import cell_key
from benchmarks.validation._outcomes import Figure, summarize
from qrlearn._parallel import Workers
from qrlearn._warnings import held_warnings
from qrlearn.exceptions import NotIdentifiedError


@dataclass(frozen=True)
class Result:
    """A cell's figures. `failed` counts refusals by NotIdentifiedError, and `crashes` too."""

    replicates: int
    seed: int
    figures: dict[str, Figure]
    failed: int
    crashes: list[str]
    warned: dict[str, int]
    """For each class of warning, the replicates that raised it."""
    cpu_seconds: float
    commit: str = "unknown"


def generator(cell, index, seed=0):
    """Return one replicate's generator: it depends on no other cell and not on `n_jobs`."""
    return np.random.default_rng([seed, zlib.crc32(cell_key(cell).encode()), index])


def run_cell(cell, replicates=None, n_jobs=None, seed=0):
    """Run a cell, by default with its own number of replicates."""
    indexes = range(replicates or cell.replicates)
    runs = Workers(n_jobs).map(partial(_replicate, cell, seed), indexes, label=cell.name)
    return _summarize(cell, runs, seed)


def _summarize(cell, runs, seed):
    outcomes, crashes, warned, seconds = zip(*runs, strict=True)
    by_name = defaultdict(list)
    for named in filter(None, outcomes):
        for name, outcome in named.items():
            by_name[name].append(outcome)
    figures = {name: summarize(values) for name, values in by_name.items()}
    crashes = list(filter(None, crashes))
    crashes += [f"{name} is always nan" for name, figure in figures.items() if figure is None]
    if figures and (unknown := set(cell.targets) - set(figures)):
        crashes.append(f"targets for outcomes that were never returned: {sorted(unknown)}")
    return Result(
        len(runs),
        seed,
        {name: figure for name, figure in figures.items() if figure},
        outcomes.count(None),
        crashes,
        dict(Counter(name for names in warned for name in names)),
        sum(seconds),
        package_commit(),
    )


def _replicate(cell, seed, index):
    outcomes, crash, start = None, None, time.process_time()
    # In a worker the package holds its own warnings back, so no filter would see them.
    with warnings.catch_warnings(record=True) as caught, held_warnings() as notes:
        warnings.simplefilter("always")
        try:
            outcomes = cell.replicate(generator(cell, index, seed))
        except NotIdentifiedError:
            pass
        except Exception as error:  # a defect: reported, without losing the rest of a long run
            crash = f"replicate {index}: {error!r}"
    warned = sorted({warning.category.__name__ for warning in caught + notes})
    return outcomes, crash, warned, time.process_time() - start


def read_results(directory, study):
    path = directory / f"{study}.json"
    saved = json.loads(path.read_text()) if path.exists() else {}
    for fields in saved.values():
        fields["figures"] = {name: Figure(**figure) for name, figure in fields["figures"].items()}
    return {key: Result(**fields) for key, fields in saved.items()}


def save_result(directory, study, cell, result):
    """Replace one cell's result, and keep the study's others."""
    results = read_results(directory, study) | {cell_key(cell): result}
    directory.mkdir(parents=True, exist_ok=True)
    text = json.dumps({key: asdict(value) for key, value in results.items()}, indent=1)
    (directory / f"{study}.json").write_text(text)
