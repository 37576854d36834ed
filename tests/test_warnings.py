"""Warnings that are passed on are told apart by where they arose, whatever they say."""

import numpy as np
import pytest
from estimators import study

from qrlearn import KaplanMeierQRL, compare_paths
from qrlearn._warnings import warn
from qrlearn.model_selection import compare_models

DATA = study(KaplanMeierQRL)
OPENING = "These two warnings open with the very same forty letters, and then"


class Talkative(KaplanMeierQRL):
    """Gives one warning whose words change with the data, and two that start alike."""

    def _fit(self, sample):
        super()._fit(sample)
        warn("".join(np.random.default_rng(int(sample.time.sum())).choice(list("abcdef"), 9)) + "?")
        warn(f"{OPENING} part.")
        warn(f"{OPENING} differ.")


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_folds_give_each_kind_once(n_jobs):
    with pytest.warns(UserWarning) as caught:
        compare_models({"km": Talkative()}, None, DATA.y, cv=3, n_jobs=n_jobs)
    assert [str(w.message)[:16] for w in caught] == ["'km', in 3 folds"] * 3
    assert [str(w.message)[-2:] for w in caught][1:] == ["t.", "r."]


class Counting(KaplanMeierQRL):
    calls = 0

    def _fit(self, sample):
        super()._fit(sample)
        Counting.calls += 1
        warn(f"This is fit number {Counting.calls}: see the path's notes.")


def test_contrasts_do_not_repeat_what_the_groups_have_said():
    with pytest.warns(UserWarning) as caught:
        compare_paths(Counting(), DATA.y, DATA.X["treated"] > 0, t0=[0, 0.5])
    first, second = (str(warning.message) for warning in caught)
    assert first.startswith("Group False: 2 of 2 cells") and second.startswith("Group True")
    assert ".paths[False].cells['note']" in first
    assert first.endswith("see the path's notes.")
