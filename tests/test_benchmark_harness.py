"""The validation harness, on a normal mean, where every rate is known exactly."""

import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from benchmarks._markdown import replace_section
from benchmarks.validation import Cell, Estimate, Hit, Interval, Power, Size, Target
from benchmarks.validation._cells import cell_key, load_study, study_names
from benchmarks.validation._page import section, write_page
from benchmarks.validation._run import read_results, run_cell, save_result
from qrlearn._warnings import warn
from qrlearn.exceptions import NotIdentifiedError

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "validation" / "results"


def normal_mean(rng, half_width=1.96):
    z = rng.normal()
    return {
        "interval": Interval(z - half_width, z + half_width, 0.0),
        "region": Hit(abs(z) < half_width),
        "size": Size(2 * norm.sf(abs(z))),
        "power": Power(2 * norm.sf(abs(z + 2))),
        "estimate": Estimate(3 * z + 1, 0.0),
    }


def troubled(rng):
    kind = rng.integers(5)
    if kind == 0:
        raise NotIdentifiedError("too few events")
    if kind == 1:
        raise KeyError("a defect")
    if kind == 2:
        warnings.warn("take care", stacklevel=1)
    return {"interval": Interval(0.0, {2: 2.0, 3: np.inf, 4: np.nan}[kind], 1.0)}


def test_figures_match_their_known_values():
    figures = run_cell(Cell("normal", normal_mean), 2000).figures
    power = 100 * (norm.cdf(2 - 1.96) + norm.cdf(-2 - 1.96))
    known = {"interval": 95, "region": 95, "size": 5, "power": power, "estimate": 3}
    for name, value in known.items():
        assert abs(figures[name].value - value) < 3 * figures[name].error
    assert figures["interval"].error == pytest.approx(100 * np.sqrt(0.95 * 0.05 / 2000), rel=0.15)
    assert figures["estimate"].error == pytest.approx(3 / np.sqrt(2 * 2000), rel=0.15)
    assert figures["estimate"].bias == pytest.approx(1, abs=0.2)


def test_results_depend_on_the_seed_and_not_on_the_workers():
    cell = Cell("normal", normal_mean)
    serial = run_cell(cell, 40).figures
    assert run_cell(cell, 40, n_jobs=2).figures == serial
    assert run_cell(cell, 40, seed=1).figures != serial


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_package_s_warnings_are_counted_in_workers_too(n_jobs):
    def warns_of_a_hit(rng):
        if hit := rng.random() < 0.5:
            warn("take care")
        return {"hit": Hit(hit)}

    result = run_cell(Cell("warns", warns_of_a_hit), 100, n_jobs=n_jobs)
    assert result.warned == {"UserWarning": round(result.figures["hit"].value)}


def test_a_cell_gets_its_own_replicates_whether_it_passes_or_not():
    def coin(*band):
        targets = {"hit": Target(band=band)}
        return Cell(
            "coin", lambda rng: {"hit": Hit(rng.random() < 0.5)}, 200, targets, replicates=90
        )

    passed = run_cell(coin(0, 100))
    missed = run_cell(coin(passed.figures["hit"].value + 1, 100))
    assert passed.replicates == missed.replicates == 90


def test_every_replicate_is_accounted_for():
    result = run_cell(Cell("troubled", troubled), 500)
    figure = result.figures["interval"]
    refused, with_nan = result.failed - len(result.crashes), 500 - result.failed - figure.count
    counts = [refused, len(result.crashes), result.warned["UserWarning"], figure.infinite, with_nan]
    assert sum(counts) == 500
    assert min(counts) > 70
    assert "a defect" in result.crashes[0]


def test_the_page_marks_a_miss_and_gives_its_note(tmp_path):
    narrow = partial(normal_mean, half_width=1.0)
    cells = [
        Cell("right", normal_mean, survivors=100),
        Cell("narrow", narrow, targets={"power": Target(published=90)}, note="Widen it."),
    ]
    for cell in cells:
        save_result(tmp_path, "study", cell, run_cell(cell, 2000))
    saved = read_results(tmp_path, "study")
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- results -->\nstale\n<!-- /results -->\nafter\n")
    runs, told = [(cell, saved[cell.name]) for cell in cells], {}
    studies = [section(title, "", runs, told) for title in ("First", "Second")]
    replace_section(page, "results", "\n\n".join(studies))
    text = page.read_text()
    rows = {line.split()[1]: line for line in text.splitlines() if line.startswith("|")}
    assert "missed" not in rows["right"]
    assert rows["narrow"].count("missed") == 3
    assert "[90]" in rows["narrow"]
    assert "outside 93.5 to 96.5" in text
    assert text.count("Widen it.") == text.count('As under "First".') == 1
    assert "failed" not in text
    assert text.startswith("before") and text.endswith("after\n") and "stale" not in text


def test_the_manual_shows_the_stored_results(tmp_path):
    page, text = tmp_path / "page.md", (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
    page.write_text(text, encoding="utf-8")
    write_page(page, RESULTS)
    assert page.read_text(encoding="utf-8") == text


# A cell's note would excuse any miss in it, so the misses are counted too. For each study: its
# targets, those that it misses, and those that it misses by over two simulation errors.
KNOWN_MISSES = {
    "clusters": (47, 0, 0),
    "comparisons": (36, 0, 0),
    "dependent_follow_up": (195, 0, 0),
    "empirical_likelihood": (106, 4, 0),
    "forecasts": (20, 1, 0),
    "interval_censoring": (34, 2, 0),
    "kernel": (30, 0, 0),
    "log_linear": (448, 8, 1),
    "mean_regression": (48, 4, 0),
    "mixture": (0, 0, 0),
    "one_sample": (28, 1, 0),
    "parametric": (192, 16, 4),
    "parametric_extensions": (108, 5, 0),
    "paths": (9, 0, 0),
    "prevalent_cohorts": (34, 7, 4),
    "proportional_hazards": (208, 10, 6),
    "scores": (9, 1, 1),
    "study_design": (10, 1, 0),
    "thresholds": (25, 1, 0),
}


@pytest.mark.parametrize("study", study_names())
def test_the_stored_misses_are_the_known_ones_and_each_has_a_reason(study):
    results, n_targets, misses = read_results(RESULTS, study), 0, []
    for cell in load_study(study).CELLS:
        result = results[cell_key(cell)]
        assert result.replicates == cell.replicates and not result.crashes
        assert re.fullmatch("[0-9a-f]{7}", result.commit), "run it on committed code"
        assert set(cell.targets) <= set(result.figures), cell_key(cell)
        for named in result.figures.items():
            n_targets += cell.met(*named) is not None
            if cell.met(*named) is False:
                assert cell.note or cell.nearly_met(*named), cell_key(cell)
                misses.append(not cell.nearly_met(*named))
    assert (n_targets, len(misses), sum(misses)) == KNOWN_MISSES[study]
