import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qrlearn import InverseWeightedQRL, JungJeongQRL, ParametricQRL, make_target
from qrlearn.datasets import make_regression
from qrlearn.diagnostics import goodness_of_fit


def test_pvalues_are_uniform_under_the_model():
    pvalues = []
    for seed in range(200):
        X, y = make_regression(200, random_state=seed, return_X_y=True)
        result = goodness_of_fit(InverseWeightedQRL(), X, y, n_resamples=200, random_state=seed)
        pvalues.append(result.pvalue)
    assert np.mean(pvalues) == pytest.approx(0.5, abs=3.5 * np.sqrt(1 / 12 / 200))
    assert np.mean(np.array(pvalues) <= 0.05) < 0.1


def test_detects_a_missing_square_and_accepts_it_once_added():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (600, 1))
    lifetime = np.exp(0.4 * x[:, 0] - 0.3 * x[:, 0] ** 2) * rng.weibull(2, 600)
    end = rng.uniform(0, 4, 600)
    y = make_target(np.minimum(lifetime, end), lifetime <= end)
    for by in (None, "x0"):
        assert goodness_of_fit(JungJeongQRL(), x, y, by=by, random_state=0).pvalue < 0.001
        assert (
            goodness_of_fit(JungJeongQRL(), np.c_[x, x**2], y, by=by, random_state=0).pvalue > 0.01
        )


def test_fitted_models_pipelines_and_weights_agree():
    X, y = make_regression(150, random_state=1, return_X_y=True)
    weight = np.random.default_rng(1).integers(1, 4, 150)
    repeated = JungJeongQRL().fit(X.loc[X.index.repeat(weight)], y.repeat(weight))
    expected = goodness_of_fit(repeated, random_state=0)
    pipeline = make_pipeline(StandardScaler(), JungJeongQRL())
    found = goodness_of_fit(pipeline, X, y, sample_weight=weight, random_state=0)
    assert (found.statistic, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_plot_is_in_the_covariates_unit():
    X, y = make_regression(150, random_state=2, return_X_y=True)
    X["x1"] = 2000 + 10 * X["x1"]
    ax = goodness_of_fit(JungJeongQRL(), X, y, by="x1").plot(ax=plt.subplots()[1])
    assert ax.get_xlabel() == "x1"
    assert np.abs(ax.lines[-1].get_xdata()[:, None] - X["x1"].to_numpy()).min(axis=1).max() < 1e-6
    plt.close()


def test_refusals():
    X, y = make_regression(100, random_state=3, return_X_y=True)
    with pytest.raises(ValueError, match="nothing to check"):
        goodness_of_fit(JungJeongQRL(), X[["x0"]], y)
    with pytest.raises(ValueError, match="by must be"):
        goodness_of_fit(JungJeongQRL(), X, y, by="age")
    with pytest.raises(ValueError, match="quantile_calibration"):
        goodness_of_fit(ParametricQRL(), X, y)
    with pytest.raises(ValueError, match="Pass X and y"):
        goodness_of_fit(JungJeongQRL())
