"""Every rule of docs/inputs.md, against every estimator."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from estimators import (
    LEVEL,
    T0,
    assert_same,
    build,
    extrapolates,
    fit,
    fitted,
    for_each,
    has_trees,
    is_regression,
    needs_entry,
    reads_covariates,
    study,
    takes,
)
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.model_selection import GridSearchCV

from qrlearn.exceptions import ExtrapolationWarning, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def columns_of(y):
    return {name: y[name] for name in y.dtype.names}


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


def has_coefficients(cls):
    return is_regression(cls) and not (takes(cls, "estimator") or has_trees(cls))


@for_each()
def test_containers_and_dtypes(cls):
    data = study(cls, tied=True)
    data = data.replace(X=data.X * 64).retimed(lambda time: time * 4)  # all whole numbers
    X, y = data.X, pd.DataFrame(columns_of(data.y))
    kept_X, kept_y, model = X.copy(), y.copy(), build(cls, t0=2, threshold=6)
    expected = model.fit(X, y).predict(X)
    for other_X, other_y in [
        (X.convert_dtypes(), y.convert_dtypes().rename(columns={"time": "duration"})),
        (X.astype("double[pyarrow]"), y.convert_dtypes(dtype_backend="pyarrow")),
        (pl.from_pandas(X), pl.from_pandas(y)),
        (X.to_numpy().tolist(), y.to_dict("list")),
        (X.to_numpy(np.float32), y.astype(np.float32)),
        (X.to_numpy(np.int16), y.astype(np.int16)),
        (read_only(X), read_only(data.y)),
        (sparse.csr_matrix(X.to_numpy()), data.y),
    ]:
        assert_same(model.fit(other_X, other_y).predict(other_X), expected)
    assert X.equals(kept_X)
    assert y.equals(kept_y)


@for_each(is_regression)
def test_text_categorical_and_boolean_columns(cls):
    data = study(cls)
    text = np.where(data.X["treated"], "yes", "no")
    for column, name in [
        (text == "yes", "treated[True]"),
        (pd.Categorical(text, ["never", "no", "yes"]), "treated[yes]"),
        (text, "treated[yes]"),
    ]:
        X = data.X.assign(treated=column)
        model = fit(cls, data.replace(X=X))
        assert_same(model.predict(X), fitted(cls).predict(data.X))
        assert not has_coefficients(cls) or model.params_.index.str.endswith(name).any()
    with pytest.raises(ValueError, match="'treated' has the level 'maybe', unseen"):
        model.predict(X.assign(treated="maybe"))


@for_each(lambda cls: is_regression(cls) and not has_trees(cls))
def test_constant_and_collinear_columns_are_aliased(cls):
    data = study(cls)
    X = data.X.assign(untreated=1 - data.X["treated"], year=2020.1)
    with pytest.warns(UserWarning, match="aliased: 'untreated', 'year'") as caught:
        model = fit(cls, data.replace(X=X))
    assert sum("aliased" in str(warning.message) for warning in caught) == 1
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The fit says nothing")
        assert_same(model.predict(X), fitted(cls).predict(data.X))
    for change in ({"year": 2021}, {"untreated": X["treated"]}):
        with pytest.warns(ExtrapolationWarning, match="says nothing of some rows"):
            model.predict(X.assign(**change))
    if has_coefficients(cls):
        table = model.summary(LEVEL)
        aliased = table.index.str.contains("untreated|year")
        assert aliased.sum() >= 2
        assert (table.loc[aliased, "estimate"] == 0).all()
        assert table.loc[aliased, ["lower", "upper"]].isna().all(axis=None)
        assert_same(table[~aliased].iloc[:, :3], fitted(cls).summary(LEVEL).iloc[:, :3], rtol=1e-4)
        with pytest.raises(ValueError, match="aliased"):
            model.hypothesis_test({table.index[aliased][0]: 0})


@for_each(reads_covariates)
def test_bad_covariates_are_named(cls):
    data = study(cls)
    dose = data.X["dose"].tolist()
    for start, message in [
        ([-np.inf if has_trees(cls) else np.nan, np.inf], r"'dose' \(2 rows\)"),
        (["1,5", "n/a"], "'dose' is text but holds mostly numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(cls, data.replace(X=data.X.assign(dose=start + dose[2:])))
    with pytest.raises(ValueError, match="'dose'"):
        fitted(cls).predict(data.X.assign(dose=np.inf if has_trees(cls) else np.nan))
    with pytest.raises(ValueError, match="over the limit"):
        build(cls).fit(sparse.eye(10**5), np.ones(10**5))


@for_each()
def test_bad_targets_are_explained(cls):
    data = study(cls)
    y, died = columns_of(data.y), data.event > 0
    for change, message in [
        ({"time": np.r_[np.nan, np.inf, data.time[2:]]}, "time is missing.* 2 rows"),
        ({"event": np.where(died, "dead", "alive")}, "censored="),
        ({"event": 1 + died}, "censored=1.*causes="),
        ({"time": pd.to_timedelta(data.time, "D")}, "unit="),
        ({"time": pd.to_datetime(data.time, unit="D")}, "dates"),
        ({"time": data.time - 1}, "negative"),
        ({"time": data.event, "event": data.time}, "swapped"),
        ({"entry": data.time + 1}, "entry is after time"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(cls).fit(data.X, y | change)
        with pytest.raises(ValueError, match=message if "causes" not in message else "lengths"):
            fitted(cls).score(data.X if "causes" not in message else data.X[1:], y | change)
    with pytest.raises(ValueError, match="different lengths"):
        build(cls).fit(data.X[1:], y)


@for_each(lambda cls: not takes(cls, "cause"))
def test_several_causes_are_refused_in_favour_of_another_estimator(cls):
    data = study(cls)
    with pytest.raises(ValueError, match=r"several kinds of event.*Use \w+QRL"):
        fit(cls, data.replace(event=np.arange(len(data.X)) % 3))


@for_each()
def test_rows_without_information_are_left_out(cls):
    data = study(cls)
    longer = data.take(np.r_[: len(data.X), :3])
    longer = longer.replace(
        time=np.r_[data.time, 0, 0, 3],
        entry=np.r_[data.entry if needs_entry(cls) else 0 * data.time, 0, 0, 3],
    )
    with pytest.warns(UserWarning, match="Left out 3 rows"):
        assert_same(fit(cls, longer).predict(data.X), fitted(cls).predict(data.X))


@pytest.mark.parametrize("pattern", ["whole months", "last censored", "uncensored", "one date"])
@for_each()
def test_censoring_patterns_give_the_known_answer(cls, pattern):
    """Lifetimes are exponential with mean 24 months, and covariates have no effect."""
    rng, n_rows = np.random.default_rng(3), 1500
    X = pd.DataFrame({"dose": rng.uniform(-1, 1, n_rows)})
    lifetime, entry = rng.exponential(24, n_rows), 0.0
    if needs_entry(cls):
        entry = rng.exponential(24, n_rows)
        lifetime += entry
    end = {"uncensored": np.inf, "one date": entry + 60}.get(pattern, entry + 100)
    if pattern in ("whole months", "last censored"):
        end = np.minimum(end, entry + rng.exponential(100, n_rows))
    y = {"time": np.minimum(lifetime, end), "event": lifetime <= end}
    y |= {"entry": entry} if needs_entry(cls) else {}
    if pattern == "whole months":
        y |= {"time": np.ceil(y["time"])} | ({"entry": np.floor(entry)} if needs_entry(cls) else {})
    if pattern == "last censored":
        y["event"][y["time"].argmax()] = False
    model = build(cls, t0=6, quantile=0.5).fit(X, y)
    truth = 24 * (np.log(2) if takes(cls, "quantile") else -np.expm1(-model.horizon_ / 24))
    # Three standard errors of a median among half the survivors, and a month for the rounding.
    allowed = 3 * 24 / np.sqrt(n_rows * np.exp(-6 / 24) / 2) + (pattern == "whole months")
    assert model.predict(X[:1] * 0) == pytest.approx(truth, abs=allowed)


def assert_not_identified(cls, data, message, **options):
    if is_regression(cls) or extrapolates(cls) or cls.__name__ == "KernelQRL":
        with pytest.raises(NotIdentifiedError, match=message):
            fit(cls, data, **options)
    else:
        with pytest.warns(UserWarning, match=message):
            assert_array_equal(fit(cls, data, **options).predict(data.X), np.inf)


@for_each()
def test_no_survivor(cls):
    data = study(cls)
    if extrapolates(cls):  # a model of the whole lifetime can extrapolate
        with pytest.warns(ExtrapolationWarning, match="t0=1000"):
            fit(cls, data, t0=1000)
        if takes(cls, "landmark"):
            assert_not_identified(cls, data, "t0=1000", t0=1000, landmark=True)
    elif takes(cls, "threshold"):
        with pytest.raises(NotIdentifiedError, match="t0=1000"):
            fit(cls, data, t0=1000)
    else:
        assert_not_identified(cls, data, "t0=1000", t0=1000)


@for_each()
def test_no_event(cls):
    data = study(cls)
    assert_not_identified(cls, data.replace(event=0 * data.event), "event")


@for_each(is_regression)
def test_fewer_events_than_parameters(cls):
    data = study(cls)
    event = np.arange(len(data.X)) == np.argsort(data.time)[-20]
    assert_not_identified(cls, data.replace(event=event), "1 event.* too few")


@for_each(lambda cls: takes(cls, "quantile"))
def test_a_quantile_beyond_follow_up(cls):
    """The message gives a quantile that works. A parametric model extrapolates, and says so."""
    data = study(cls, 200, censoring=False)
    data = data.take(np.flatnonzero(data.entry < 2)) if needs_entry(cls) else data
    data = data.replace(time=np.minimum(data.time, 2), event=data.event * (data.time <= 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            prediction = fit(cls, data, quantile=0.95).predict(data.X)
        except NotIdentifiedError as error:
            assert reads_covariates(cls)
            message = str(error)
        else:
            message = " ".join(str(warning.message) for warning in caught)
            assert message
            if extrapolates(cls) or has_trees(cls):
                assert np.median(prediction) > 2 - T0
                return
            assert np.isinf(np.median(prediction))
    largest = re.search(r"largest quantile[^.]*? (0\.\d+)", message)
    assert largest, message
    assert np.isfinite(fit(cls, data, quantile=float(largest[1])).predict(data.X)).any()


@for_each()
def test_a_fold_without_events_never_stops_a_search(cls):
    data = study(cls)
    early, censored = np.flatnonzero(data.time < T0), np.flatnonzero(data.event == 0)
    folds = [early, censored, np.array([data.time.argmax()])]
    for rows in folds:
        fold = data.take(rows)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            score = fitted(cls).score(fold.X, fold.y)
        explained = any("score is nan" in str(warning.message) for warning in caught)
        assert np.isnan(score) if explained else np.isfinite(score)
    cv = [(np.arange(len(data.X)), censored)]
    search = GridSearchCV(build(cls), {"t0": [T0]}, cv=cv, error_score="raise")
    assert search.fit(data.X, data.y).best_params_ == {"t0": T0}
