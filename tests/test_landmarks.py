"""Rows for each subject and landmark, from repeated visits."""

import numpy as np
import pandas as pd
import pytest
from helpers import said_by
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from qrlearn import make_landmarks

ROLES = {"id": "who", "time": "day", "end": "last", "event": "dead"}
GRID = [0, 2, 4.5, 7, 30]


def random_visits(seed, n_subjects=25):
    """Unsorted visits on whole days, with gaps in a number and in a label."""
    rng, rows = np.random.default_rng(seed), []
    for who in range(n_subjects):
        last, dead = int(rng.integers(1, 12)), int(rng.integers(2))
        days = {int(rng.integers(-1, 1)), *rng.integers(0, last + 1, 4).tolist()}
        rows += [(f"p{who:02}", day, last, dead) for day in days]
    visits = pd.DataFrame(rows, columns=list(ROLES.values()))
    size = len(visits)
    visits["bili"] = np.where(rng.random(size) < 0.3, np.nan, rng.normal(size=size))
    visits["stage"] = pd.Categorical.from_codes(rng.integers(-1, 3, size), ["low", "mid", "high"])
    visits["n"] = rng.integers(5, size=size)
    return visits.sample(frac=1, random_state=seed)


def by_brute_force(visits, at):
    rows, target = [], []
    for who, own in visits.sort_values("day").groupby("who"):
        last, dead = own["last"].iloc[0], own["dead"].iloc[0]
        for landmark in own["day"] if at is None else at:
            if landmark < last:
                known = own[own["day"] <= landmark].ffill().iloc[-1]
                rows.append([*known[["bili", "stage", "n"]], float(landmark)])
                target.append((bool(dead), last - landmark, who))
    X = pd.DataFrame(rows, columns=["bili", "stage", "n", "landmark"])
    return X.astype({"stage": visits["stage"].dtype}), target


@pytest.mark.parametrize("at", [None, GRID])
@pytest.mark.parametrize("seed", range(3))
def test_rows_equal_those_of_a_loop(seed, at):
    visits = random_visits(seed)
    (X, y), (expected, target) = make_landmarks(visits, **ROLES, at=at), by_brute_force(visits, at)
    assert_frame_equal(X, expected)
    assert y.tolist() == target


@pytest.mark.parametrize("at", [None, GRID])
@pytest.mark.parametrize("today", [0, 2, 5])
def test_nothing_from_after_a_landmark_reaches_its_row(today, at):
    visits = random_visits(3)
    later = visits["day"] > today
    changed = visits.assign(bili=visits["bili"].mask(later, 99.0), n=visits["n"].mask(later, 99))
    X = make_landmarks(visits, **ROLES, at=at)[0]
    for other in (changed, visits[~later]):
        found = make_landmarks(other, **ROLES, at=at)[0]
        past = (rows[rows["landmark"] <= today].reset_index(drop=True) for rows in (X, found))
        assert_frame_equal(*past)


def small(**changes):
    columns = {"who": [1, 1, 2], "day": [0, 5, 0], "last": [9, 9, 4], "dead": [1, 1, 0]}
    return pd.DataFrame(columns | {"bili": [1.0, 2.0, 3.0]} | changes)


def test_a_visit_counts_from_its_own_moment_and_no_sooner():
    X, _ = make_landmarks(small(), **ROLES, at=[5 - 1e-9, 5])
    assert X["bili"].tolist() == [1.0, 2.0]


def test_visits_after_the_end_and_before_the_first_are_announced():
    visits = small(day=[0, 10, 2])
    late, unseen = said_by(make_landmarks, visits, **ROLES, at=[0, 3])
    assert "1 visit after the end" in late
    assert "first visit of 1 subject" in unseen
    with pytest.warns(UserWarning, match="visit"):
        X, y = make_landmarks(visits, **ROLES, at=[0, 3])
    assert X.to_numpy().tolist() == [[1, 0], [1, 3], [3, 3]]
    assert y["time"].tolist() == [9, 6, 1]


def test_rows_of_one_visit_are_merged_and_one_row_may_give_the_outcome():
    visits = small(day=[0, 0, 0], bili=[1, np.nan, 3], alb=[np.nan, 4, 5], dead=[np.nan, 1, 0])
    X, y = make_landmarks(visits, **ROLES)
    assert X.to_numpy().tolist() == [[1, 4, 0], [3, 5, 0]]
    assert y.tolist() == [(True, 9, 1), (False, 4, 2)]


def test_labels_of_causes_timedeltas_and_other_tables():
    polars = pytest.importorskip("polars")
    visits = small(dead=["liver", "liver", "alive"])
    legend = {"censored": "alive", "causes": ["other", "liver"]}
    y = make_landmarks(polars.DataFrame(visits.to_dict("list")), **ROLES, **legend)[1]
    assert y.tolist() == [(2, 9, 1), (2, 4, 1), (0, 4, 2)]
    weeks = small().assign(**{c: pd.to_timedelta(7 * small()[c], "D") for c in ("day", "last")})
    assert_array_equal(
        make_landmarks(weeks, **ROLES, unit="weeks", at=3)[1],
        make_landmarks(small(), **ROLES, at=3)[1],
    )


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"last": [9, 8, 4]}, {}, "'last' differs between the rows of 1 subject: 1"),
        ({"dead": [0, 1, 0]}, {}, "'dead' differs"),
        ({"dead": [1, 1, np.nan]}, {}, "'dead' is missing in every row of the subjects 2"),
        ({"day": [0, 0, 0]}, {}, "'bili' has different values at one time"),
        ({"day": [0, np.nan, 0]}, {}, "time='day' is missing"),
        ({"day": ["a", "b", "c"]}, {}, "must hold numbers"),
        ({"day": pd.date_range("2020", periods=3)}, {}, "holds dates"),
        ({"who": [1, 1, None]}, {}, "id is missing in 1 row"),
        ({"landmark": 0}, {}, "has one already"),
        ({}, {"time": "week"}, "time must name a column"),
        ({}, {"end": "day"}, "four different columns"),
        ({}, {"at": [1, 1]}, "each once"),
        ({}, {"at": 50}, "No subject is under observation"),
    ],
)
def test_bad_visits_get_a_clear_error(changes, options, message):
    with pytest.raises(ValueError, match=message):
        make_landmarks(small(**changes), **ROLES | options)


def test_a_visit_at_a_landmark_counts_although_rounding_puts_it_later():
    day = np.array([2000.0, 2000.7]) - 2000
    assert day[1] > 0.7
    visits = {"who": [1, 1], "day": day, "bili": [1.0, 9.0], "last": [2, 2], "dead": [1, 1]}
    assert make_landmarks(visits, **ROLES, at=[0.69, 0.7])[0]["bili"].tolist() == [1, 9]
