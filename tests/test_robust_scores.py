"""The doubly robust scores, against uncensored outcomes and the plain scores."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from qrlearn import CoxQRL, KaplanMeierQRL, make_target
from qrlearn.metrics import concordance_index, d2_pinball_score, pinball_loss, quantile_calibration
from qrlearn.model_selection import compare_models

END = 2.0


def study(n, dependence, seed=0, competing=False):
    """Return X, y, each row's true 0.3 quantile, and the target without any dropout."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, n), "noise": rng.normal(size=n)})
    scale = np.exp(X["x"].to_numpy())
    lifetime, other = scale * rng.weibull(1.5, n), rng.exponential(4.0 if competing else 1e9, n)
    time = np.minimum(np.minimum(lifetime, other), END)
    cause = np.select([time == lifetime, time == other], [1, 2])
    end = rng.exponential(3 * np.exp(-dependence * X["x"].to_numpy()))
    y = make_target(np.minimum(time, end), cause * (time <= end))
    return X, y, scale * (-np.log(0.7)) ** (1 / 1.5), make_target(time, cause)


@pytest.mark.parametrize("competing", [False, True])
def test_dependent_censoring_leaves_the_robust_scores_as_if_uncensored(competing):
    X, y, truth, whole = study(40_000, 1.2, competing=competing)
    for prediction in (truth, 0.6 * truth + 0.3):
        for metric, tolerance in [(pinball_loss, 0.002), (d2_pinball_score, 0.005)]:
            expected = metric(whole, prediction, quantile=0.3)
            found = metric(y, prediction, quantile=0.3, censoring="robust", X=X)
            assert found == pytest.approx(expected, abs=tolerance)
        plain = d2_pinball_score(y, prediction, quantile=0.3)
        assert abs(plain - d2_pinball_score(whole, prediction, quantile=0.3)) > 0.02
    found = concordance_index(y, truth, censoring="robust", X=X)
    assert found == pytest.approx(concordance_index(whole, truth), abs=0.01)


def test_without_censoring_or_without_covariates_it_is_the_plain_score():
    X, y, truth, whole = study(300, 0.0)
    for metric in (pinball_loss, d2_pinball_score):
        assert_allclose(metric(whole, truth, censoring="robust", X=X), metric(whole, truth))
    constant = np.ones((300, 1))
    assert_allclose(pinball_loss(y, 0.8, censoring="robust", X=constant), pinball_loss(y, 0.8))


def test_a_weight_is_a_repeated_row():
    X, y, truth, _ = study(200, 1.0)
    weight = np.arange(200) % 3
    rows = np.repeat(np.arange(200), weight)
    weighted = d2_pinball_score(y, truth, sample_weight=weight, censoring="robust", X=X)
    repeated = d2_pinball_score(y[rows], truth[rows], censoring="robust", X=X.iloc[rows])
    assert weighted == pytest.approx(repeated)


def test_the_robust_calibration_has_the_spread_that_it_claims():
    results = []
    for seed in range(150):
        X, y, truth, _ = study(300, 1.2, seed)
        found = quantile_calibration(y, truth, quantile=0.3, censoring="robust", X=X, n_bins=1)
        results.append([found.observed, np.ptp(found.confidence_interval) / 3.92])
    shares, errors = np.transpose(results)
    assert shares.mean() == pytest.approx(0.3, abs=3 * shares.std() / np.sqrt(150))
    assert shares.std() == pytest.approx(errors.mean(), rel=0.18)  # three simulation errors


def test_robust_needs_the_covariates():
    _, y, truth, _ = study(50, 0.0)
    with pytest.raises(ValueError, match="pass X"):
        pinball_loss(y, truth, censoring="robust")


@pytest.mark.parametrize(("dependence", "used"), [(1.2, "robust"), (None, "km")])
def test_a_comparison_says_how_it_allowed_for_censoring(dependence, used):
    X, y, _, whole = study(600, dependence or 0.0)
    X.loc[::10, "noise"] = np.nan  # the pipeline's own business
    columns = make_column_transformer((SimpleImputer(), ["x", "noise"]))
    models = {
        "Cox": make_pipeline(columns, CoxQRL(quantile=0.3)),
        "null": KaplanMeierQRL(quantile=0.3),
    }
    y = y if dependence else whole
    table = compare_models(models, X, y)
    assert table.censoring == used
    assert ("robust" in str(table)) == (used == "robust")
    assert_allclose(table["score"], compare_models(models, X, y, censoring=used)["score"])


def test_a_column_that_cannot_be_used_is_named():
    X, y, truth, _ = study(100, 1.0)
    with pytest.warns(UserWarning, match="leave out 'id'"):
        found = pinball_loss(
            y, truth, censoring="robust", X=X.assign(id=[f"p{i}" for i in X.index])
        )
    assert found == pinball_loss(y, truth, censoring="robust", X=X)
