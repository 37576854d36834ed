"""The Dirichlet mixture: its posterior against brute force, and its curves against the truth."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import said_by
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

from benchmarks.validation.mixture import TWO_MODES, WEIBULL
from qrlearn import DirichletMixtureQRL, KaplanMeierQRL, compare_groups, compare_times, make_target
from qrlearn._data.reading import read_sample
from qrlearn.exceptions import ExtrapolationWarning
from qrlearn.nonparametric._mixture.posterior import N_COMPONENTS, Posterior
from qrlearn.nonparametric._mixture.sampler import run_chain, split_rhat
from qrlearn.nonparametric._mixture.weibulls import Weibulls

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")
QUICK = {"n_draws": 150, "n_chains": 2, "random_state": 0}


def from_prior(size, rng):
    points = rng.normal(size=(size, 3, N_COMPONENTS))
    points[:, 2] = logit(rng.uniform(size=(size, N_COMPONENTS)))
    return points


def survival(mixtures, time):
    hazard = (time / np.exp(mixtures.location)) ** mixtures.shape
    return (np.exp(mixtures.log_weight - hazard)).sum(axis=1)


@cache
def two_modes():
    y = TWO_MODES.draw(np.random.default_rng(0), 1000, follow_up=20)
    return y, DirichletMixtureQRL(**QUICK).fit(None, y)


def test_the_gradient_against_finite_differences():
    y = WEIBULL.draw(np.random.default_rng(0), 300, follow_up=10, late=0.5)
    posterior = Posterior(read_sample(y, None))
    point = from_prior(1, np.random.default_rng(1))[0]
    steps = 1e-5 * np.eye(point.size).reshape(-1, *point.shape)
    expected = [(posterior(point + h)[0] - posterior(point - h)[0]) / 2e-5 for h in steps]
    assert_allclose(posterior(point)[1].ravel(), expected, rtol=1e-5, atol=1e-4)


def test_the_chain_against_importance_sampling_from_the_prior():
    """Whole years, with censoring and late entry. The likelihood is written out afresh."""
    time, event, entry = [1, 2, 2, 3, 4, 5, 5], [1, 1, 0, 1, 0, 1, 0], [0, 0, 0, 1, 2, 0, 3]
    posterior = Posterior(read_sample(make_target(time, event, entry=entry), None))
    prior = posterior.mixtures(from_prior(40_000, np.random.default_rng(0)))
    with np.errstate(all="ignore"):
        S = [survival(prior, year) for year in range(9)]
        rows = zip(time, event, entry, strict=True)
        terms = [(S[t - 1] - S[t] if failed else S[t]) / S[e] for t, failed, e in rows]
    likelihood = np.nan_to_num(np.prod(terms, axis=0))
    drawn = posterior.mixtures(run_chain(posterior, 1200, 0, 0))
    for year in (1, 4, 8):
        mean = np.average(S[year], weights=likelihood)
        spread = np.average((S[year] - mean) ** 2, weights=likelihood) ** 0.5
        found = survival(drawn, year)
        assert found.mean() == pytest.approx(mean, abs=0.12 * spread)  # 3 errors of 600 draws
        assert found.std() == pytest.approx(spread, rel=0.09)


@pytest.mark.parametrize("age", [0.0, 1e-9, 2.0, 30.0])
def test_quantiles_lie_on_their_curves(age):
    parts = np.log([[[0.3, 0.7], [0.5, 0.5]], [[1.0, 8.0], [3.0, 50.0]]])
    mixtures = Weibulls(*parts, np.array([[0.5, 6.0], [1.0, 2.0]]))
    remaining, before = mixtures.beyond(age), survival(mixtures, age)
    assert_allclose(survival(mixtures, age + remaining.quantiles(0.3)[:, None]) / before, 0.7)
    pooled = survival(mixtures, age + remaining.predictive_quantile(0.3)) / before
    assert_allclose(pooled.mean(), 0.7)


def test_it_tracks_kaplan_meier_through_two_modes():
    y, model = two_modes()
    times, steps = np.linspace(0.2, 9, 45), KaplanMeierQRL().fit(None, y)
    found, expected = (m.predict_survival_function(None, times) for m in (model, steps))
    assert np.abs(found - expected).max() < 0.025
    ages = [0.0, 0.7, 2.0, 6.0]
    (lower, upper), others = (
        m.predict_confidence_interval(None, 0.99, t0=ages, quantile=0.25).T for m in (model, steps)
    )
    truth = [TWO_MODES.residual_life(age, 0.25) for age in ages]
    assert ((lower < truth) & (truth < upper) & (upper - lower < 1.5 * np.ptp(others, 0))).all()


def test_on_coarse_times_it_passes_through_the_corners_of_kaplan_meier():
    y = WEIBULL.draw(np.random.default_rng(0), 3000, follow_up=10)
    y = make_target(np.ceil(y["time"]), y["event"])
    models = DirichletMixtureQRL(t0=1, **QUICK), KaplanMeierQRL(t0=1)
    found, expected = (m.fit(None, y).predict_survival_function(None, range(7)) for m in models)
    assert np.abs(found - expected).max() < 0.015


def test_late_entry_is_allowed_for():
    y = WEIBULL.draw(np.random.default_rng(0), 2000, follow_up=30, late=0.8)
    truth = WEIBULL.residual_life(0, 0.5)
    assert (
        KaplanMeierQRL().fit(None, make_target(y["time"], y["event"])).predict(None) > 1.1 * truth
    )
    assert DirichletMixtureQRL(**QUICK).fit(None, y).predict(None) == pytest.approx(truth, rel=0.06)


def test_beyond_follow_up_it_warns_and_its_intervals_widen():
    y = WEIBULL.draw(np.random.default_rng(0), 500, follow_up=3)
    with pytest.warns(ExtrapolationWarning, match="the prior is speaking"):
        model = DirichletMixtureQRL(quantile=0.75, **QUICK).fit(None, y)
    with pytest.warns(ExtrapolationWarning, match="the prior is speaking"):
        table = model.summary()
    assert "100% of the draws lie beyond follow-up" in repr(table)
    lower, upper = model.predict_confidence_interval(None, quantile=0.1)[0]
    assert upper / lower < 2 < table["upper"].item() / table["lower"].item()
    assert said_by(model.predict, None, quantile=0.1) == []
    assert "prior is speaking" in said_by(model.predict_survival_function, None, [4.0])[0]


def test_the_seed_alone_sets_the_draws():
    y = two_modes()[0]
    first, same, other = (
        DirichletMixtureQRL(n_draws=10, n_chains=2, random_state=seed).fit(None, y).draws_
        for seed in (0, 0, 1)
    )
    assert_array_equal(first, same)
    assert first.shape == (2, 10) and not np.isin(first, other).any()
    assert not np.isin(*first).any()


def test_split_rhat_sees_chains_that_differ_or_drift():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    assert split_rhat(draws) == pytest.approx(1, abs=0.005)
    assert split_rhat(draws + np.arange(4)[:, None] / 2) > 1.1
    assert split_rhat(draws + np.linspace(0, 3, 1000)) > 1.1
    unsettled = DirichletMixtureQRL(n_draws=6, random_state=0)
    assert any("Raise n_draws" in text for text in said_by(unsettled.fit, None, two_modes()[0]))


def test_groups_and_times_are_compared_by_their_draws():
    rng = np.random.default_rng(0)
    times = np.r_[rng.weibull(3, 300), 2 * rng.weibull(3, 300)]
    result = compare_groups(DirichletMixtureQRL(**QUICK), times, np.repeat(["a", "b"], 300))
    lower, upper = result.confidence_interval
    assert 1.7 < lower < 2 < upper < 2.3
    assert result.method == "posterior" and result.pvalue < 0.01
    # The two estimates are far closer than their intervals are long: only paired draws part them.
    model = DirichletMixtureQRL(n_draws=50, n_chains=2)
    assert compare_times(model, times[:300], [0.0, 0.001]).pvalue < 0.02


def test_the_plot_draws_the_curve_beside_kaplan_meier():
    y, model = two_modes()
    ax = model.plot(until=9.0)
    (times, curve), (corners, steps) = (line.get_data() for line in ax.lines[:2])
    assert_allclose(curve, model.predict_survival_function(None, times)[0])
    expected = KaplanMeierQRL().fit(None, y).predict_survival_function(None, corners)[0]
    assert_allclose(steps, expected, atol=1e-12)
    plt.close(ax.figure)


def test_bad_options_are_named():
    y, model = two_modes()
    for name in ("n_draws", "n_chains"):
        with pytest.raises(ValueError, match=f"{name} must be a whole number"):
            DirichletMixtureQRL(**{name: 0}).fit(None, y)
    with pytest.raises(ValueError, match=r"300 draws are too few.*n_draws"):
        model.summary(0.999)
