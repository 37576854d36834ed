"""Programs written for version 0.1.0 run, and what it stored loads and gives the same answers."""

import json
import pickle
import subprocess
import sys
import tarfile
from functools import reduce
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose
from released.answers import answers
from released.names import arguments, attributes
from sklearn.base import clone

import qrlearn

RELEASED = Path(__file__).parent / "released"
NAMES = json.loads((RELEASED / "names.json").read_text(encoding="utf-8"))
with tarfile.open(RELEASED / "stored.tar.xz") as archive:
    FILES = {entry.name: archive.extractfile(entry).read() for entry in archive}
RECORDS = {name[:-5]: json.loads(text) for name, text in FILES.items() if name.endswith(".json")}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def incompatible(old, new):
    """Tell whether some call that fits the old arguments would fail, or change its meaning."""
    by_position = [argument for argument in old if "positional" in argument]
    return (
        [argument for argument in new if argument in old] != old
        or new[: len(by_position)] != by_position
        or any("= " not in argument for argument in new if argument not in old)
    )


def test_every_public_name_keeps_its_arguments():
    changed = {}
    for name, old in NAMES.items():
        member = reduce(getattr, name.split(".")[1:], qrlearn)
        if old is not None and incompatible(old, arguments(member)):
            changed[name] = old, arguments(member)
    assert changed == {}


def test_every_export_is_still_exported():
    for name in NAMES:
        *path, last = name.split(".")[1:]
        assert last in getattr(reduce(getattr, path, qrlearn), "__all__", [last]), name


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        (lambda X, y=None, z=None, *, added=1, a=1, b=2: None, False),
        (lambda X, z=None, y=None, *, a=1, b=2: None, True),
        (lambda X, y, *, a=1, b=2: None, True),
        (lambda X, *, y=None, a=1, b=2: None, True),
        (lambda X, y=None, *, b=2, a=1: None, True),
        (lambda X, y=None, *, a=1, b=2, needed: None, True),
    ],
)
def test_a_breaking_change_of_arguments_is_noticed(new, breaks):
    assert incompatible(arguments(lambda X, y=None, *, a=0, b=0: None), arguments(new)) == breaks


@pytest.mark.parametrize("path", sorted(RELEASED.glob("programs/*")), ids=lambda path: path.stem)
def test_the_released_programs_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(path.read_text(encoding="utf-8"), str(path), "exec"), {"__name__": "page"})
    plt.close("all")


def is_refitted_with_a_pilot(name, model):
    """Such a fit follows today's rule for short follow-up, a change that the changelog names."""
    is_log_linear = hasattr(type(model), "rests_on_pilot_")
    return name.startswith("unfitted/") and is_log_linear and model.horizon is not None


@pytest.mark.parametrize("name", RECORDS)
def test_what_was_stored_gives_the_same_answers(name):
    record, stored = RECORDS[name], pickle.loads(FILES[f"{name}.pickle"])
    X, y = pickle.loads(FILES["studies.pickle"])[record["study"]]
    assert repr(stored)
    assert all(hasattr(stored, attribute) for attribute in record.get("attributes", []))
    found = answers(name, stored, X, y)
    for key, expected in record["answers"].items():
        if is_refitted_with_a_pilot(name, stored):
            lower, upper = stored.predict_confidence_interval(X[:3]).T
            assert ((lower < expected) & (expected < upper)).all()
            continue
        if name.startswith("summarised/JungJeongQRL-horizon=3") and key.endswith("bootstrap"):
            # 0.1.0 accepted a replicate without a root, which now counts against both ends.
            assert found[key][-1] >= expected[-1] * (1 - 1e-4)
            continue
        # The answers come from other versions of NumPy and SciPy, and searches end on tolerances.
        assert_allclose(found[key], expected, rtol=1e-4, atol=1e-7, err_msg=key)
    if name.startswith("fitted/"):
        assert set(record["attributes"]) <= set(attributes(clone(stored).fit(X, y)))
    if hasattr(stored, "plot") and name.startswith("result/") and name != "result/summary":
        stored.plot()
        plt.close("all")


@pytest.mark.parametrize("library", ["pickle", "joblib"])
def test_a_new_process_needs_no_import_first(library, tmp_path):
    (tmp_path / "model").write_bytes(FILES[f"result/pipeline.{library}"])
    (tmp_path / "studies").write_bytes(FILES["studies.pickle"])
    program = (
        f"import pickle, {library}\n"
        "X, _ = pickle.load(open('studies', 'rb'))['plain']\n"
        f"print({library}.load(open('model', 'rb')).predict(X[:3]).tolist())"
    )
    run = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    assert_allclose(json.loads(run.stdout), RECORDS["result/pipeline"]["answers"]["predict"])
