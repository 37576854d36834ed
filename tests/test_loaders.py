"""The public cohorts."""

import numpy as np
import pytest

from qrlearn import datasets


@pytest.mark.parametrize(
    ("name", "options", "counts", "longest"),
    [
        ("rotterdam", {}, [1710, 1272], 7043 / 365.25),
        ("lung", {}, [63, 165], 1022 / 365.25),
        ("pbc", {}, [232, 186], 4795 / 365.25),
        ("pbc", {"competing_risks": True}, [232, 25, 161], 4795 / 365.25),
        ("pbcseq", {}, [1776, 169], 5225 / 365.25),
        ("pbcseq", {"competing_risks": True}, [1776, 29, 140], 5225 / 365.25),
        ("retinopathy", {}, [239, 155], 74.97 / 12),
        ("mgus2", {}, [409, 115, 860], 424 / 12),
        ("channing", {}, [282, 175], 1207 / 12),
    ],
)
def test_cohorts_are_complete_and_in_years(name, options, counts, longest):
    load = getattr(datasets, f"load_{name}")
    cohort, (X, y) = load(**options), load(return_X_y=True, **options)
    assert np.bincount(y["event"]).tolist() == counts
    assert y["time"].max() == pytest.approx(longest)
    assert (y["time"] > (y["entry"] if "entry" in y.dtype.names else 0)).all()
    assert X.equals(cohort.data)
    assert X.equals(cohort.frame[cohort.feature_names])
    assert np.array_equal(y, cohort.target)
    assert X.notna().all(axis=None)
    assert "Source:" in cohort.DESCR
    assert "licence" in cohort.DESCR


@pytest.mark.parametrize("load", [datasets.load_rotterdam, datasets.load_channing])
def test_unshuffled_folds_are_alike(load):
    event = load().target["event"]
    assert np.ptp([fold.mean() for fold in np.array_split(event, 5)]) < 0.1


def test_each_call_returns_fresh_data():
    X, y = datasets.load_lung(return_X_y=True)
    X["age"], y["time"] = 0, 0
    X, y = datasets.load_lung(return_X_y=True)
    assert (X["age"][0], y["time"][0]) == (74, 306 / 365.25)
