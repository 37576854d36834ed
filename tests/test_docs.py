"""The code in the README and the manual runs, and the manual lists every public name."""

import inspect
import json
import re
import runpy
from functools import reduce
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from estimators import for_each
from helpers import documented
from released.names import public_names

import qrlearn

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "page"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # tracebacks give the page's lines
        exec(compile(padding + block[1], str(page), "exec"), namespace)
    plt.close("all")


def test_demo_prints_its_three_parts(capsys):
    runpy.run_path(str(ROOT / "docs" / "demo.py"), run_name="__main__")
    output = capsys.readouterr().out
    for expected in ("time_ratio", "years_left", "KaplanMeierQRL"):
        assert expected in output


def public_objects():
    for name in qrlearn.__all__:
        member = getattr(qrlearn, name)
        if inspect.ismodule(member):
            yield from (f"qrlearn.{name}.{inner}" for inner in member.__all__)
        else:
            yield f"qrlearn.{name}"


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "api").iterdir())
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(public_objects())


def test_every_public_function_documents_its_arguments():
    wrong = {}
    for name in public_names():
        member = reduce(getattr, name.split(".")[1:], qrlearn)
        text = inspect.getdoc(member) or ""
        assert "%(" not in text, name
        if inspect.isfunction(member) and "Parameters\n---" in text:
            arguments = set(inspect.signature(member).parameters) - {"self"}
            if different := arguments ^ set(documented(member, "Parameters")):
                wrong[name] = different
    assert wrong == {}


@for_each()
def test_the_overview_has_each_estimators_methods(cls):
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    (row,) = re.findall(rf"^\| `{cls.__name__}` \|.*\|(.*)\|$", text, re.MULTILINE)
    assert tuple(re.findall(r"`(\w+)`", row)) == cls._methods


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_stored_with_clean_outputs(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    # Tracebacks and warnings hold the paths of whoever ran the notebook.
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
