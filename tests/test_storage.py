"""What today's version stores: a format number first, and no caches."""

import copy
import io
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
from estimators import LEVEL, build, fit, for_each, has_inference, study
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from test_released import FILES, RECORDS

import qrlearn
from qrlearn import CoxQRL, FineGrayQRL, JungJeongQRL, KaplanMeierQRL, _compat, residual_life_path
from qrlearn.model_selection import EventStratifiedKFold

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = study(CoxQRL)


def caches_in(stored):
    """Pickle an object, and list the cached values of the qrlearn objects that are written."""
    found = []

    class Spy(pickle.Pickler):
        def reducer_override(self, part):
            if type(part).__module__.startswith("qrlearn.") and hasattr(part, "__dict__"):
                state = part.__getstate__() if isinstance(part, _compat.Stored) else vars(part)
                found.extend(_compat.cached_names(type(part)) & set(state))
            return NotImplemented

    Spy(io.BytesIO()).dump(stored)
    return found


@for_each(has_inference)
def test_inference_adds_nothing_to_a_pickle(cls):
    model = fit(cls, study(cls))
    size = len(pickle.dumps(model))
    for method in cls._methods:
        model.summary(LEVEL, method)
    assert len(pickle.dumps(model)) == size
    assert caches_in(model) == []
    assert set(model._statistics) == set(cls._methods)  # the model itself keeps them


def test_results_store_no_caches():
    model = fit(JungJeongQRL, DATA)
    region = model.confidence_region("dose", grid=3)
    assert {"variance", "leverage", "_last"} <= set(caches_in(region._test))
    path = residual_life_path(model, DATA.X, DATA.y, t0=[0, 0.5])
    size, table = len(pickle.dumps(path)), path.to_frame()
    assert caches_in([region, path]) == []
    assert len(pickle.dumps(path)) == size
    assert_frame_equal(pickle.loads(pickle.dumps(path)).to_frame(), table, check_exact=True)


def test_leaving_out_caches_keeps_shared_parts_shared():
    # The robust variance finds each term's censoring curve by identity.
    model = fit(FineGrayQRL, study(FineGrayQRL), censoring="cox")
    expected = model.summary()
    assert_frame_equal(pickle.loads(pickle.dumps(model)).summary(), expected, check_exact=True)


def public_classes():
    modules = qrlearn, qrlearn.metrics, qrlearn.model_selection, qrlearn.diagnostics, qrlearn.design
    members = [getattr(module, name) for module in modules for name in module.__all__]
    return [member for member in members if isinstance(member, type)]


def test_every_public_class_carries_the_format():
    assert [cls for cls in public_classes() if not issubclass(cls, _compat.Stored)] == []


@pytest.mark.parametrize(
    "make",
    [
        lambda: build(CoxQRL),
        lambda: fit(CoxQRL, DATA),
        lambda: fit(CoxQRL, DATA).summary(),
        lambda: fit(CoxQRL, DATA).hypothesis_test({"dose": 0}),
        lambda: qrlearn.metrics.d2_pinball_scorer,
    ],
)
@pytest.mark.parametrize("library", [pickle, joblib])
def test_a_newer_format_is_refused_before_any_class_is_looked_up(make, library, monkeypatch):
    stored = make()
    assert next(iter(stored.__getstate__().items())) == ("_format", 2)
    with monkeypatch.context() as future:
        future.setattr(_compat, "FORMAT", 3)
        state = stored.__getstate__()
        library.dump(stored, buffer := io.BytesIO())
    name = type(stored).__name__.encode()
    unknown = buffer.getvalue().replace(name, name.swapcase())
    for load in (
        lambda: library.load(io.BytesIO(unknown)),
        lambda: pickle.loads(pickle.dumps(state)),
        lambda: object.__new__(type(stored)).__setstate__(state),
    ):
        with pytest.raises(pickle.UnpicklingError, match=r"newer qrlearn, in format 3.*up to 2"):
            load()


@pytest.mark.parametrize(
    ("stored", "option"),
    [(CoxQRL(landmark=True, t0=1.0), "landmark"), (EventStratifiedKFold(3), "shuffle")],
)
def test_an_option_that_is_newer_than_the_pickle_gets_its_default(stored, option):
    older = copy.copy(stored)
    delattr(older, option)
    assert vars(pickle.loads(pickle.dumps(older))) == vars(stored) | {option: False}


def test_a_refit_after_loading_forgets_the_stored_fit():
    model = pickle.loads(pickle.dumps(fit(KaplanMeierQRL, DATA)))
    model.summary()
    other = study(KaplanMeierQRL, seed=1)
    assert_array_equal(model.fit(None, other.y).summary(), fit(KaplanMeierQRL, other).summary())


def test_every_old_name_leads_to_a_class_and_every_upgrade_has_one():
    classes = [
        _compat._old_class(module, name)
        for module in _compat._MOVED
        for name in _compat._MOVED[module]
    ] + _compat.Stored.__subclasses__()
    assert set(_compat._UPGRADES) <= {base.__name__ for cls in classes for base in cls.__mro__}


def test_old_modules_exist_only_for_the_pickles_that_ask():
    program = "import sys, qrlearn; assert 'qrlearn._numerics' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
    with pytest.raises(ModuleNotFoundError):
        import qrlearn._numerics.never_was  # noqa: F401
    with pytest.raises(ImportError):
        from qrlearn._numerics.risk import NeverWas  # noqa: F401


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stored_model_summarises_what_it_knows_until_it_is_fitted_again():
    model = pickle.loads(FILES["fitted/CoxQRL-no_events.pickle"])
    X, y = pickle.loads(FILES["studies.pickle"])[RECORDS["fitted/CoxQRL-no_events"]["study"]]
    before, after = model.summary(), model.fit(X, y).summary()
    assert "(CoxQRL)" in repr(before) and "survivors" not in repr(before)
    assert "survivors" in repr(after)
    assert before["pvalue"].iloc[0] == 1 and np.isnan(after["pvalue"].iloc[0])
