"""Paths over times and quantiles, their bands, and their plots."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from estimators import (
    LEVEL,
    assert_same,
    build,
    fit,
    for_each,
    has_inference,
    has_trees,
    study,
    takes,
)
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import integrate, stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.tree import SurvivalTree

from qrlearn import (
    CoxQRL,
    InverseWeightedQRL,
    KaplanMeierQRL,
    MeanResidualLife,
    ParametricQRL,
    SurvivalCurveQRL,
    ThresholdQRL,
    compare_groups,
    compare_paths,
    make_target,
    residual_life_path,
)
from qrlearn._estimators.view import ModelView
from qrlearn._paths import bands
from qrlearn._paths.comparison import _contrast_correlation
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.plotting import plot_forest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = study(InverseWeightedQRL, 200)
X, Y = DATA.X, DATA.y
ENDS = ["band_lower", "lower", "estimate", "upper", "band_upper"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@for_each(has_inference)
def test_each_cell_is_the_fit_that_the_estimator_gives_alone(cls):
    data, quantile = study(cls), [0.25, 0.3] if takes(cls, "quantile") else None
    path = residual_life_path(
        build(cls), data.X, data.y, t0=[0.3, 0.5], quantile=quantile, confidence_level=LEVEL
    )
    for cell, model in zip(path.cells.itertuples(), path.estimators, strict=True):
        assert_same(model.params_, fit(cls, data, t0=cell.t0, quantile=cell.quantile).params_, 1e-5)
    alone = fit(cls, data, n_resamples=path.estimators[-1].get_params().get("n_resamples"))
    assert path.predict(data.X[:3]).shape == (3, 2, len(path.quantile))
    if takes(cls, "estimator") or has_trees(cls):  # each replicate of these is slow
        return
    frame = path.to_frame()
    last = frame.groupby("parameter", sort=False).last()
    assert_same(last[["lower", "upper"]], alone.confidence_interval(LEVEL), rtol=1e-3)
    for table in (frame, path.predict_frame(data.X[:1])):
        assert (table["band_lower"] <= table["lower"]).all()
        assert (table["band_upper"] >= table["upper"]).all()


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9, 1.0])
def test_the_band_level_against_quadrature(correlation):
    level = bands.band_level(correlation + (1 - correlation) * np.eye(8), 0.95)
    edge, shared = stats.norm.ppf((1 + level) / 2), np.linspace(-7, 7, 20_001)
    each = stats.norm(np.sqrt(correlation) * shared, np.sqrt(1 - correlation) + 1e-9)
    inside = (each.cdf(edge) - each.cdf(-edge)) ** 8 * stats.norm.pdf(shared)
    error = np.sqrt(0.95 * 0.05 / bands._DRAWS)
    assert integrate.trapezoid(inside, shared) == pytest.approx(0.95, abs=3 * error)


def test_correlations_of_exponential_means():
    """Residual means of one exponential sample correlate as exp(-(t - s) / 2)."""
    time, t0 = np.random.default_rng(0).exponential(size=40_000), np.array([0, 0.5, 1.5])
    path = residual_life_path(MeanResidualLife(), None, time, t0=t0)
    found = path._correlations([ModelView(model).residual_life for model in path.estimators])[0]
    assert_allclose(found, np.exp(-np.abs(t0 - t0[:, None]) / 2), atol=0.02)


def test_correlations_of_a_ratio_weigh_each_group_by_its_variance():
    rng, quantile = np.random.default_rng(0), np.array([0.2, 0.5, 0.8])
    samples = rng.exponential(size=30_000), rng.uniform(size=20_000)
    paths = [residual_life_path(KaplanMeierQRL(), None, y, quantile=quantile) for y in samples]
    bridge = np.minimum.outer(quantile, quantile) - np.outer(quantile, quantile)
    densities = -(1 - quantile) * np.log1p(-quantile), quantile  # of the log times
    covariance = sum(
        bridge / np.outer(f, f) / len(y) for f, y in zip(densities, samples, strict=True)
    )
    expected = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert_allclose(_contrast_correlation(paths, np.arange(3), True), expected, atol=0.03)


def band_width(path):
    """Return how many standard errors a Wald band reaches out."""
    frame = path.to_frame()
    ratio = (frame["band_upper"] - frame["estimate"]) / (frame["upper"] - frame["estimate"])
    return ratio.to_numpy() * stats.norm.ppf(0.975)


def test_one_fit_at_every_cell_needs_no_wider_band(monkeypatch):
    options = {"t0": [0, 0.5, 1], "method": "wald"}
    assert_allclose(band_width(residual_life_path(CoxQRL(), X, Y, **options)), 1.96, atol=0.03)
    monkeypatch.setattr(CoxQRL, "_influence", lambda *_: None)
    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 3)) / 2)
    assert_allclose(band_width(residual_life_path(CoxQRL(), X, Y, **options)), sidak)


def test_a_bootstrap_band_gets_the_replicates_that_it_needs():
    model = SurvivalCurveQRL(SurvivalTree(max_depth=1), n_resamples=9, random_state=0)
    path = residual_life_path(model, X, Y, t0=[0, 0.5], confidence_level=0.6)
    assert path.estimators[0].n_resamples == np.ceil(4 / (1 - np.sqrt(0.6)))
    expected = [m.predict_confidence_interval(X[:1], np.sqrt(0.6))[0] for m in path.estimators]
    assert_array_equal(path.predict_frame(X[:1])[["band_lower", "band_upper"]], expected)


def test_weights_row_order_units_and_workers_change_nothing(monkeypatch, capsys):
    weight = np.random.default_rng(0).integers(3, size=len(Y))
    rows = np.repeat(np.arange(len(Y)), weight)[::-1]
    model = InverseWeightedQRL(quantile=0.3)
    path = residual_life_path(model, X, Y, sample_weight=weight, method="wald")
    expected = path.predict_frame(X[:2])[["t0", *ENDS]]
    assert capsys.readouterr() == ("", "")
    in_days = DATA.take(rows).retimed(lambda time: time * 365)
    other = residual_life_path(model, in_days.X, in_days.y, method="wald")
    monkeypatch.setattr(bands, "_MOST_VALUES", 1)
    assert_allclose(other.predict_frame(X[:2])[["t0", *ENDS]] / 365, expected, rtol=1e-4)
    monkeypatch.undo()
    other = residual_life_path(
        model, X, Y, sample_weight=weight, method="wald", n_jobs=2, verbose=1
    )
    assert "Path: 100%" in capsys.readouterr().err
    assert_frame_equal(
        pickle.loads(pickle.dumps(other)).to_frame(), path.to_frame(), check_exact=True
    )


def test_a_time_that_rounding_parts_from_t0_is_no_survivor():
    times = np.arange(1, 21) * 0.1
    assert times[2] > 0.3
    cells = residual_life_path(KaplanMeierQRL(), None, times, t0=[0.3, 0.6]).cells
    assert cells["survivors"].tolist() == cells["events"].tolist() == [17, 14]


def test_each_fit_starts_from_an_adjacent_cell(monkeypatch):
    steps, finish = [], KaplanMeierQRL._fit

    def spy(self, sample):
        if (near := self._neighbour) is not None:
            steps.append(round(abs(self.t0 - near.t0) + 10 * abs(self.quantile - near.quantile)))
        finish(self, sample)

    monkeypatch.setattr(KaplanMeierQRL, "_fit", spy)
    path = residual_life_path(KaplanMeierQRL(), None, Y, t0=range(4), quantile=[0.1, 0.2, 0.3])
    assert steps == [1] * 9
    assert all(model._neighbour is None for model in path.estimators)


def test_predictions_do_not_cross():
    rows = pd.DataFrame({"dose": [-6.0, 0.0, 6.0], "treated": 1.0}, index=list("abc"))
    quantile = [0.2, 0.25, 0.3, 0.35, 0.4]
    path = residual_life_path(
        InverseWeightedQRL(horizon=None), X, Y, quantile=quantile, method="wald"
    )
    separate = np.column_stack([model.predict(rows) for model in path.estimators])
    assert (np.diff(separate) < 0).any()
    assert_array_equal(path.predict(rows)[:, 0], np.sort(separate))
    frame = path.predict_frame(rows)
    assert frame["row"].tolist() == list("aaaaabbbbbccccc")
    assert_array_equal(frame["estimate"], np.sort(separate).ravel())
    assert (np.diff(frame[ENDS]) > 0).all()
    holed = np.array([[[3.0, np.nan, np.inf, 1.0]]])
    assert_array_equal(path._uncrossed(holed), [[[1, np.nan, 3, np.inf]]])


def test_an_unidentified_cell_is_marked_and_the_rest_go_on():
    with pytest.warns(UserWarning, match="1 of 3 cells.*t0=99"):
        path = residual_life_path(InverseWeightedQRL(quantile=0.3), X, Y, t0=[0, 0.5, 99])
    assert path.cells["identified"].tolist() == [True, True, False]
    assert path.cells["survivors"].tolist() == [200, (DATA.time > 0.5).sum(), 0]
    assert "Nobody is under observation" in path.cells["note"][2]
    assert path.estimators[2] is None
    frame = path.to_frame()
    assert frame[ENDS].isna().all(axis=1).equals(frame["t0"] == 99)
    assert frame["identified"].equals(frame["t0"] < 99)
    assert np.isnan(path.predict(X[:1])).ravel().tolist() == [False, False, True]
    ax = path.plot("dose")
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_marker() == "$?$"] == [[99]]
    assert ax.get_xlim()[1] > 99


def test_a_quantile_never_reached_keeps_its_lower_end():
    y = make_target(np.minimum(DATA.time, 2), DATA.event * (DATA.time < 2))
    path = residual_life_path(KaplanMeierQRL(), None, y, quantile=[0.2, 0.95])
    last = path.to_frame().iloc[-1]
    assert (last["identified"], last["estimate"], last["upper"]) == (False, np.inf, np.inf)
    assert 1 < last["lower"] <= 2
    assert path.plot().get_xlabel() == "Quantile"


def test_a_level_without_survivors_gets_no_prediction():
    early = X.assign(early=DATA.time < 0.6)
    path = residual_life_path(InverseWeightedQRL(), early, Y, t0=[0, 1], method="wald")
    rows = early[:2].assign(early=[False, True])
    assert np.isnan(path.predict(rows))[..., 0].tolist() == [[False, False], [False, True]]
    assert path.to_frame()["identified"].tolist() == [True] * 7 + [False]


def test_pipelines_and_the_default_grid():
    model = CoxQRL(t0=0.2)
    path = residual_life_path(make_pipeline(StandardScaler(), model), X, Y)
    assert_allclose(path.predict(X), residual_life_path(model, X, Y).predict(X))
    events = DATA.time[(DATA.event > 0) & (DATA.time > 0.2)]
    assert (path.t0[0], len(path.t0)) == (0.2, 11)
    assert np.mean(events <= path.t0[-1]) == pytest.approx(2 / 3, abs=0.01)
    assert not hasattr(model, "params_")


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (KaplanMeierQRL, {}, "needs a qrlearn estimator"),
        (KaplanMeierQRL(), {"t0": [1, 0]}, "increasing"),
        (KaplanMeierQRL(), {"t0": []}, "one or more"),
        (KaplanMeierQRL(), {"t0": [0, np.nan]}, "Each t0"),
        (KaplanMeierQRL(), {"quantile": [25, 50]}, "pass 0.25"),
        (KaplanMeierQRL(), {"t0": np.arange(10**6)}, "limit of 1,000"),
        (KaplanMeierQRL(), {"method": "wald"}, "method must"),
        (MeanResidualLife(), {"quantile": 0.5}, "no quantile"),
        (InverseWeightedQRL(horizon=-1), {}, "horizon must"),
        (InverseWeightedQRL(), {"t0": [98, 99]}, "No cell can be fitted"),
    ],
)
def test_refusals(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        residual_life_path(estimator, X, Y, **options)


@pytest.mark.parametrize("contrast", ["ratio", "difference"])
@pytest.mark.parametrize("cls", [KaplanMeierQRL, ParametricQRL])
def test_contrasts_are_those_of_compare_groups(cls, contrast):
    groups = np.array(list("bca"))[np.arange(len(Y)) % 3]
    result = compare_paths(cls(), Y, groups, t0=[0, 0.5], contrast=contrast)
    assert list(result.paths) == ["a", "b", "c"]
    assert result.to_frame()["group"].tolist() == ["b", "b", "c", "c"]
    for row in result.to_frame().itertuples():
        keep = np.isin(groups, ["a", row.group])
        alone = compare_groups(cls(t0=row.t0), Y[keep], groups[keep], contrast=contrast)
        expected = [alone.estimate, *alone.confidence_interval, alone.pvalue]
        assert_allclose([row.estimate, row.lower, row.upper, row.pvalue], expected, rtol=1e-5)
        assert row.band_lower < row.lower < row.upper < row.band_upper
    assert result.plot_contrast().get_yscale() == ("log" if contrast == "ratio" else "linear")
    ax = result.plot(unit="years")
    assert ax.get_ylabel() == "Median residual life (years)"
    assert_array_equal(ax.lines[0].get_ydata(), result.paths["a"].predict(None).ravel())


def test_a_group_that_ends_early_is_named_and_marked():
    groups = np.where(DATA.time < 1, "short", "long")
    with pytest.warns(UserWarning, match="Group 'short'.*t0=1") as caught:
        result = compare_paths(KaplanMeierQRL(), Y, groups, t0=[0, 1])
    assert sum("Nobody" in str(warning.message) for warning in caught) == 1
    assert result.to_frame()["identified"].tolist() == [True, False]
    with pytest.raises(NotIdentifiedError, match="Group 'short'"):
        compare_paths(ParametricQRL(landmark=True), Y, groups, t0=[1, 2])
    with pytest.raises(ValueError, match="2 to 12 labels"):
        compare_paths(KaplanMeierQRL(), Y, X["dose"])


def test_path_plots_show_the_tables():
    path = residual_life_path(InverseWeightedQRL(quantile=0.3), X, Y, t0=[0, 1], method="wald")
    dose = path.to_frame().query("parameter == 'dose'")
    assert [ax.get_ylabel() for ax in path.plot()] == ["Coefficient: dose", "Coefficient: treated"]
    ax = plt.subplots()[1]
    assert path.plot("dose", ratio=True, ax=ax) is ax
    assert_allclose(ax.lines[1].get_ydata(), np.exp(dose["estimate"]))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == np.exp(dose["band_upper"]).max()
    ax = path.plot(X=X[:2].set_axis(["one", "two"]))
    assert [text.get_text() for text in ax.get_legend().texts][:2] == ["one", "two"]
    for options, message in [
        ({"params": "age"}, "'dose'"),
        ({"params": "intercept", "ratio": True}, "coefficients of X"),
        ({"X": X}, "up to 12"),
        ({"against": "time"}, "against must"),
    ]:
        with pytest.raises(ValueError, match=message):
            path.plot(**options)


def test_a_path_of_means_can_be_drawn():
    path = residual_life_path(MeanResidualLife(), None, DATA.time, t0=[0, 1])
    ax = path.plot()
    assert ax.get_ylabel() == "Mean residual life"
    assert_allclose(
        ax.lines[0].get_ydata(), [np.mean(DATA.time[DATA.time > t] - t) for t in (0, 1)]
    )


def test_a_threshold_path_draws_its_ratio():
    path = residual_life_path(ThresholdQRL(0.0), X[["dose"]], Y, t0=[0, 1], method="score")
    ax = path.plot()
    assert (ax.get_ylabel(), ax.get_yscale(), ax.lines[0].get_ydata()) == (
        "Ratio, above / below",
        "log",
        [1, 1],
    )


def test_the_forest_plot_shows_the_summary():
    model = InverseWeightedQRL(quantile=0.3).fit(X.assign(same=1), Y)
    ax, table = plot_forest(model, method="wald"), model.summary(method="wald")[1:3]
    assert [text.get_text() for text in ax.get_yticklabels()] == [*X, "same (aliased)"]
    assert_allclose(ax.lines[1].get_xdata()[:2], table["time_ratio"])
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()[:2]]
    assert_allclose(ends, table[["ratio_lower", "ratio_upper"]])
    with pytest.raises(ValueError, match="measure effects differently"):
        plot_forest({"time": model, "hazard": CoxQRL().fit(X, Y)})
    with pytest.raises(ValueError, match="params="):
        plot_forest(KaplanMeierQRL().fit(None, Y))
