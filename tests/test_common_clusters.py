"""Every estimator allows for clusters, sampling weights and start/stop rows, or refuses by name."""

import numpy as np
import pytest
from estimators import (
    T0,
    answers,
    assert_same,
    build,
    for_each,
    study,
)

from qrlearn import CalibratedQRL, CoxQRL, SurvivalCurveQRL, make_target

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COPIES = 3
# To Cox's partial likelihood, as in R, copies are tied events. A quantile may then move by a step.
SEE_TIES, BY_EFRON = (CoxQRL, CalibratedQRL, SurvivalCurveQRL), 0.15


def clustered(data, cluster):
    causes = {"censored": 0, "causes": [1, 2]} if data.event.max() > 1 else {}
    return make_target(data.time, data.event, entry=data.entry, cluster=cluster, **causes)


def unless_refused(compute):
    """Return the result, or None after an error that names the clusters."""
    try:
        return compute()
    except ValueError as error:
        if "cannot allow for a cluster" not in str(error):
            raise
    return None


def outcome(model, data, y, weight=None):
    found = np.r_[model.predict(data.X.iloc[:2]), model.score(data.X, y, weight)]
    if not hasattr(model, "predict_confidence_interval"):
        return found
    ends = unless_refused(lambda: answers(model, data.X))
    return found if ends is None else np.r_[found, ends.ravel()]


@for_each()
@pytest.mark.parametrize("size", [1, 2])
def test_copies_within_a_cluster_change_nothing(cls, size):
    data = study(cls)
    data = data.replace(event=np.where(np.arange(len(data.X)) % 3, data.event, 0))
    cluster = np.arange(len(data.X)) // size

    def of(copies):
        rows = np.repeat(np.arange(len(cluster)), copies)
        some = data.take(rows)
        y = clustered(some, cluster[rows])
        model = build(cls).fit(some.X, y)
        ends = [
            answers(model, data.X, method).ravel()
            for method in cls._methods[: 1 if size == 1 else None]
        ]
        return np.concatenate([model.predict(data.X), [model.score(some.X, y)], *ends])

    if (expected := unless_refused(lambda: of(1))) is not None:
        assert_same(of(COPIES), expected, rtol=BY_EFRON if cls in SEE_TIES else 1e-6)


@for_each()
def test_the_unit_of_sampling_weights_changes_nothing(cls):
    data = study(cls)
    weight = np.exp(np.random.default_rng(1).normal(0, 0.5, len(data.X)))

    def under(weight):
        return outcome(build(cls).fit(data.X, data.y, weight), data, data.y, weight)

    if (expected := unless_refused(lambda: under(weight))) is not None:
        assert_same(under(1500 * weight), expected, rtol=1e-4)


@for_each()
def test_splitting_rows_changes_nothing(cls):
    data = study(cls)
    n_rows, start = len(data.X), np.zeros(len(data.X)) if data.entry is None else data.entry
    cut = start + (data.time - start) * np.random.default_rng(1).uniform(0.1, 0.9, n_rows)
    cut = np.where((start < T0) & (data.time > T0) & (np.arange(n_rows) % 5 == 0), T0, cut)
    rows = np.tile(np.arange(n_rows), 2)
    split = data.take(rows).replace(
        time=np.r_[cut, data.time], event=np.r_[0 * data.event, data.event], entry=np.r_[start, cut]
    )

    def of(data, cluster):
        y = clustered(data, cluster)
        return outcome(build(cls).fit(data.X, y), data, y)

    if (expected := unless_refused(lambda: of(data, np.arange(n_rows)))) is not None:
        assert_same(of(split, rows), expected)
