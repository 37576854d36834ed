"""Cross-validate the regressions at their defaults on 35 real cohorts. It needs SurvSet."""

import argparse
from pathlib import Path

import pandas as pd

from benchmarks._commit import measured_at, package_commit
from benchmarks._markdown import replace_section, table
from benchmarks.cohorts._data import NAMES, load
from benchmarks.cohorts._models import REGRESSIONS
from benchmarks.cohorts._run import analyse, cross_validate

SHARES_BEFORE = (0.15, 0.4)
FAULTS = ["refused", "refused folds", "no root", "open"]


def run(cohorts):
    return pd.DataFrame(
        {"cohort": cohort.name, "model": name}
        | cross_validate(build, cohort, cohort.X)
        | analyse(build, cohort)
        for cohort in cohorts
        for name, build in REGRESSIONS.items()
    )


def overview(results):
    rows = [
        [name, f"{runs['d2'].mean():.3f}", *runs[FAULTS].sum().astype(int)]
        for name, runs in results.groupby("model", sort=False)
    ]
    header = ["mean D²", "cohorts refused", "folds refused", "no root", "an open interval"]
    return table([f"{results['cohort'].nunique()} cohorts", *header], rows)


def by_cohort(cohorts, results):
    scores = results.pivot(index="cohort", columns="model", values="d2")[list(REGRESSIONS)[:5]]
    rows = [
        [c.name, f"{(c.y['time'] > c.t0).sum():,}", c.X.shape[1], f"{c.quantile:g}"]
        + [f"{score:.3f}" for score in scores.loc[c.name]]
        for c in cohorts
    ]
    names = [name.removesuffix("QRL") for name in scores]
    return table(["cohort", "survivors", "columns", "quantile", *names], rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cohorts", description=__doc__)
    parser.add_argument("cohort", nargs="*", help="SurvSet's names; by default the 35")
    parser.add_argument(
        "--page", type=Path, metavar="FILE", help="rewrite docs/cohorts.md's tables"
    )
    options = parser.parse_args(arguments)
    sections = {"commit": f"{measured_at([package_commit()])}."}
    for section, share in zip(("early", "late"), SHARES_BEFORE, strict=True):
        cohorts = [cohort for name in options.cohort or NAMES if (cohort := load(name, share))]
        results = run(cohorts)
        sections[section] = overview(results)
        sections.setdefault("cohorts", by_cohort(cohorts, results))
    for section, text in sections.items():
        print(section, text, sep="\n", end="\n\n")
        if options.page:
            replace_section(options.page, section, text)


if __name__ == "__main__":
    main()
