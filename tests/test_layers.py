"""Imports point down the table of docs/architecture.md."""

import ast
import re
from pathlib import Path

import pytest
from estimators import ESTIMATORS, fitted

import qrlearn

PACKAGE = Path(qrlearn.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
ROWS = [line.split("|") for line in PAGE.split("## ")[1].splitlines() if line.startswith("|")][2:]
LAYER = {name: row[1].strip() for row in ROWS for name in re.findall(r"`([\w/]+)`", row[2])}
DEPTH = {row[1].strip(): depth for depth, row in enumerate(ROWS)}


def part_of(names):
    """Return the table's entry that holds a module, given as its path within the package."""
    return next((part for part in ("/".join(names[:2]), names[0]) if part in LAYER), None)


def modules():
    """Yield each file's path, its part of the package and its syntax tree."""
    for path in sorted(PACKAGE.rglob("*.py")):
        path = path.relative_to(PACKAGE)
        tree = ast.parse((PACKAGE / path).read_text(encoding="utf-8"))
        yield path.as_posix(), part_of(path.with_suffix("").parts), tree


def imports():
    """Yield each file in the table, its part, and each module that it imports."""
    for path, part, tree in modules():
        for node in ast.walk(tree) if part else ():
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path, part, (prefix + alias.name).split(".")


def allowed(part, imported):
    if imported is None or LAYER[part] == LAYER[imported] == "families":
        return imported == part
    return DEPTH[LAYER[imported]] >= DEPTH[LAYER[part]]


def test_the_page_places_every_module_but_those_that_only_export():
    unplaced = {path for path, part, _ in modules() if part is None}
    assert unplaced == {"__init__.py", "semiparametric/__init__.py"}
    assert {part for _, part, _ in modules() if part} == set(LAYER)


def test_imports_point_down_and_never_to_another_family():
    assert not allowed("semiparametric/_hazards", "semiparametric/_log_linear")
    assert not allowed("_survival", "_inference")
    wrong = [
        (path, ".".join(module))
        for path, part, module in imports()
        if module[0] == "qrlearn" and not allowed(part, part_of(module[1:]))
    ]
    assert wrong == []


def test_numerics_need_neither_pandas_nor_scikit_learn():
    used = {module[0] for _, part, module in imports() if LAYER[part] == "numerics"}
    assert "numpy" in used
    assert not used & {"pandas", "sklearn"}


def private_reaches(tree):
    """Yield the private names that a module takes from objects other than `self`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()"):
            name = node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            name = str(getattr(node.args[1], "value", ""))
        else:
            continue
        if name.startswith("_") and not name.endswith("__"):
            yield name


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_analyses_leave_the_estimators_private_attributes_alone():
    private = {name for cls in ESTIMATORS for name in dir(fitted(cls))}
    private.remove("_repr_html_")  # a notebook calls it on any object, so it is not private
    slip = ast.parse("self._models[0]._estimand, getattr(model, '_sandwich'), self._workers")
    assert set(private_reaches(slip)) & private == {"_estimand", "_sandwich"}
    found = [
        (path, name)
        for path, part, tree in modules()
        if LAYER.get(part) == "analyses"
        for name in private_reaches(tree)
        if name in private
    ]
    assert found == []
