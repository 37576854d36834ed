"""Cross-validate the forecasts and their peers on every usable column of the 35 cohorts.

Each result is stored as it comes, and only those that are missing are computed.
"""

import argparse
from pathlib import Path

import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks._commit import measured_at, package_commit
from benchmarks._markdown import replace_section, table
from benchmarks.cohorts._data import NAMES, load
from benchmarks.cohorts._run import cross_validate
from qrlearn import BoostedQRL, CoxQRL, DoublyRobustQRL, SurvivalCurveQRL

RESULTS = Path(__file__).with_name("wide.csv")
BOOSTER, FOREST, SURVIVAL_BOOST = (
    "BoostedQRL()",
    "scikit-survival forest",
    "hazardous SurvivalBoost",
)
FEW = ("GBSG2", "Pbc3", "prostate")  # for a peer that is too slow for them all


def forest(**question):
    from sksurv.ensemble import RandomSurvivalForest

    return SurvivalCurveQRL(RandomSurvivalForest(min_samples_leaf=15), random_state=0, **question)


def ridge_cox(**question):
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    model = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(alpha=10.0))
    return SurvivalCurveQRL(model, **question)


def survival_boost(**question):
    from hazardous import SurvivalBoost

    return SurvivalCurveQRL(SurvivalBoost(), random_state=0, **question)


MODELS = {
    BOOSTER: lambda **question: BoostedQRL(random_state=0, **question),
    'CoxQRL(alpha="cv")': lambda **question: CoxQRL(alpha="cv", **question),
    'DoublyRobustQRL(alpha="cv")': lambda **question: DoublyRobustQRL(alpha="cv", **question),
    "CoxQRL()": CoxQRL,
    "scikit-survival ridge Cox": ridge_cox,
    FOREST: forest,
    SURVIVAL_BOOST: survival_boost,
}


def read_results(path):
    return pd.read_csv(path, dtype={"commit": str})


def run(models, path):
    results = read_results(path).to_dict("records") if path.exists() else []
    done = {(row["model"], row["cohort"]) for row in results}
    for cohort in sorted(map(load, NAMES), key=lambda cohort: cohort.wide.size):
        for model in models:
            if (model, cohort.name) in done or (model == SURVIVAL_BOOST and cohort.name not in FEW):
                continue
            row = {"model": model, "cohort": cohort.name, "commit": package_commit()}
            row |= dict(zip(["rows", "columns"], cohort.wide.shape, strict=True))
            results.append(row | cross_validate(MODELS[model], cohort, cohort.wide))
            pd.DataFrame(results).round(4).to_csv(path, index=False)


def overview(results):
    """Set each model beside the booster, on the cohorts that it was run on."""
    booster, rows = results[results["model"] == BOOSTER].set_index("cohort"), []
    for model in (model for model in MODELS if (results["model"] == model).any()):
        own = results[results["model"] == model].set_index("cohort")
        same = booster.loc[own.index]
        gain = same["d2"] - own["d2"]
        compared = [
            f"{gain.mean():+.3f} ± {gain.sem():.3f}",
            (gain > 0).sum(),
            f"{own['seconds'].sum() / same['seconds'].sum():.2f}",
        ]
        rows.append(
            [model, len(own), f"{own['d2'].mean():.3f}", own["refused folds"].sum()]
            + (["", "", "1"] if model == BOOSTER else compared)
        )
    header = ["cohorts", "mean D²", "folds refused", "booster's gain", "cohorts that it wins"]
    text = table(["model", *header, "time, over the booster's"], rows)
    return f"{text}\n\n{measured_at(results['commit'])}."


def by_cohort(results):
    scores = results.pivot(index=["cohort", "rows", "columns"], columns="model", values="d2")
    scores = scores[[model for model in MODELS if model in scores and model != "CoxQRL()"]]
    rows = [
        [name, f"{size:,}", width, *("" if pd.isna(d2) else f"{d2:.3f}" for d2 in row)]
        for (name, size, width), row in scores.iterrows()
    ]
    return table(["cohort", "rows", "columns", *scores], rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cohorts.wide", description=__doc__)
    add = parser.add_argument
    add("--models", nargs="*", choices=list(MODELS), default=list(MODELS), help="by default all")
    add("--results", type=Path, default=RESULTS, metavar="FILE", help="a new one starts afresh")
    add("--page", type=Path, metavar="FILE", help="rewrite docs/cohorts.md's tables")
    options = parser.parse_args(arguments)
    if options.models:
        run(options.models, options.results)
    results = read_results(options.results)
    for section, text in {"wide": overview(results), "wide cohorts": by_cohort(results)}.items():
        print(text, end="\n\n")
        if options.page:
            replace_section(options.page, section, text)


if __name__ == "__main__":
    main()
