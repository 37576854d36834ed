"""Render saved results as the tables of the manual's validation page."""

import inspect

from benchmarks._commit import measured_at
from benchmarks._markdown import replace_section, table
from benchmarks.validation._cells import cell_key, load_study, study_names
from benchmarks.validation._run import read_results

BY_CHANCE = "Each is within twice its simulation error of the target."


def write_page(page, directory):
    studies = []
    for name in study_names():
        study, results = load_study(name), read_results(directory, name)
        if missing := [cell_key(cell) for cell in study.CELLS if cell_key(cell) not in results]:
            raise ValueError(f"{directory} has no result for these cells of {name}: {missing}")
        title, _, description = inspect.getdoc(study).partition("\n")
        runs = [(cell, results[cell_key(cell)]) for cell in study.CELLS]
        studies.append((name, title.rstrip("."), description.strip(), runs))
    replace_section(page, "overview", overview(studies))
    told = {}
    replace_section(page, "results", "\n\n".join(section(*study[1:], told) for study in studies))


def overview(studies):
    rows = []
    for name, title, _, runs in studies:
        judged = [
            (cell, outcome, figure)
            for cell, result in runs
            for outcome, figure in result.figures.items()
            if cell.met(outcome, figure) is not None
        ]
        missed = [entry for entry in judged if not entry[0].met(*entry[1:])]
        rows.append(
            [
                title,
                f"`{name}`",
                len(runs),
                len(judged),
                len(judged) - len(missed),
                len(missed),
                sum(not cell.nearly_met(*named) for cell, *named in missed),
                round(sum(result.cpu_seconds for _, result in runs) / 60),
            ]
        )
    header = ["study", "name", "cells", "targets", "met", "missed", "by over 2 errors"]
    rows.append(["All", "", *(sum(row[k] for row in rows) for k in range(2, len(rows[0])))])
    commits = [result.commit for *_, runs in studies for _, result in runs]
    return f"{table([*header, 'CPU minutes'], rows)}\n\n{measured_at(commits)}."


def section(title, description, runs, told):
    """Render one study. `told` maps each note that the page already has to where it stands."""
    parts = [f"## {title}", description]
    headings = list(dict.fromkeys(cell.table for cell, _ in runs))
    for heading in headings:
        shown = [(cell, result) for cell, result in runs if cell.table == heading]
        place = f"{title}: {heading}" if heading else title
        parts += [heading and f"### {heading}", results_table(shown), notes(shown, place, told)]
    return "\n\n".join(filter(None, parts))


def results_table(runs):
    outcomes = list(dict.fromkeys(name for _, result in runs for name in result.figures))
    any_failed = any(result.failed for _, result in runs)
    rows = [
        [
            cell.name,
            f"{result.replicates:,}",
            *[result.failed] * any_failed,
            *(entry(cell, result, outcome) for outcome in outcomes),
        ]
        for cell, result in runs
    ]
    return table(["design", "replicates", *["failed"] * any_failed, *outcomes], rows)


def entry(cell, result, outcome):
    figure, target = result.figures.get(outcome), cell.target(outcome)
    if figure is None:
        return ""
    text = _number(figure, figure.value)
    if cell.met(outcome, figure) is False:
        text = f"**{text} missed**"
    elif not target.judged:
        text = f"*{text}*"
    if figure.kind in ("power", "sd"):
        text += f" ± {_number(figure, figure.error)}"
    if target.published is not None:
        text += f" [{target.published:g}]"
    lost = result.replicates - result.failed - figure.count
    remarks = [
        figure.bias is not None and f"bias {figure.bias:+.3f}",
        figure.infinite and f"{figure.infinite:,} infinite",
        lost and f"{lost:,} failed",
    ]
    return text + (f" ({', '.join(filter(None, remarks))})" if any(remarks) else "")


def notes(runs, place, told):
    """List each miss with its target. A note is given once on the page, and then referred to."""
    cells = {}
    for cell, result in runs:
        name, misses = _misses(cell, result)
        if misses or cell.note:
            cells.setdefault(cell.note, []).append(name + misses)
    items = []
    for note, names in cells.items():
        reason = f'As under "{told[note]}".' if note in told else note or BY_CHANCE
        items.append(f"- {'; '.join(names)}. {reason}".rstrip())
        if note:
            told.setdefault(note, place)
    return "\n".join(items)


def _misses(cell, result):
    words = []
    for outcome, figure in result.figures.items():
        if cell.met(outcome, figure) is not False:
            continue
        band = cell.band(outcome, figure)
        if band and not band[0] <= figure.value <= band[1]:
            low, high = (_number(figure, end) for end in band)
            value, error = _number(figure, figure.value), _number(figure, figure.error)
            words.append(f"{outcome} {value} ± {error}, outside {low} to {high}")
        else:
            words.append(f"{outcome} bias {figure.bias:+.3f}, over {cell.target(outcome).max_bias}")
    if words and result.warned:
        words += [f"{count:,} replicates gave {name}" for name, count in result.warned.items()]
    if result.crashes:
        words.append(f"{len(result.crashes)} crashes")
    return f"**{cell.name}**", f" ({'; '.join(words)})" if words else ""


def _number(figure, value):
    return f"{value:.{3 if figure.kind == 'sd' else 1}f}"
