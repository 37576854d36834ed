"""Units, offsets, row order and the form of the weights leave every answer unchanged."""

from functools import cache

import numpy as np
import pytest
from estimators import (
    T0,
    answers,
    assert_same,
    fit,
    for_each,
    has_inference,
    reads_covariates,
    study,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
tied_or_not = pytest.mark.parametrize("tied", [False, True], ids=["untied", "tied"])


def outcome(model, rows, scored, weight=None, unit=1.0):
    """Return the score, and predictions with their default intervals in the original unit."""
    return np.r_[model.score(scored.X, scored.y, weight), answers(model, rows).ravel() / unit]


@cache
def expected(cls, tied):
    data = study(cls, tied=tied)
    return outcome(fit(cls, data), data.X, data)


@tied_or_not
@for_each()
def test_time_unit(cls, tied):
    unit = 1 / 36525 if tied else 86400 * 365.25
    data = study(cls, tied=tied).retimed(lambda time: time * unit)
    model = fit(cls, data, t0=T0 * unit)
    assert_same(outcome(model, data.X, data, unit=unit), expected(cls, tied), rtol=1e-4)


@tied_or_not
@for_each(reads_covariates)
def test_covariate_scale_and_offset(cls, tied):
    scale, offset = (10.0, 20_000.0) if tied else (1e-9, 0.0)
    data = study(cls, tied=tied)
    data = data.replace(X=data.X * scale + offset)
    model = fit(cls, data, threshold=0.1 * scale + offset)
    assert_same(outcome(model, data.X, data), expected(cls, tied), rtol=1e-4)


@tied_or_not
@for_each()
def test_row_order(cls, tied):
    data = study(cls, tied=tied)
    shuffled = data.take(np.random.default_rng(1).permutation(len(data.X)))
    assert_same(outcome(fit(cls, shuffled), data.X, shuffled), expected(cls, tied), rtol=1e-4)


@tied_or_not
@for_each()
def test_an_integer_weight_equals_a_repeated_row(cls, tied):
    data = study(cls, tied=tied)
    weight = np.random.default_rng(2).integers(4, size=len(data.X))
    repeated = data.take(np.repeat(np.arange(len(weight)), weight))
    first, second = fit(cls, data, weight), fit(cls, repeated)
    if has_inference(cls):
        assert_same(first.params_, second.params_, rtol=1e-5)
    assert_same(outcome(first, data.X, data, weight), outcome(second, data.X, repeated), rtol=1e-4)
    for method in cls._methods[1:] if tied else ():
        assert_same(answers(first, data.X, method), answers(second, data.X, method), rtol=1e-4)
