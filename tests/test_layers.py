"""Imports point down the table of docs/architecture.md."""

import ast
import pkgutil
import re
from pathlib import Path

import qrlearn

PACKAGE = Path(qrlearn.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
ROWS = [line.split("|") for line in PAGE.split("## ")[1].splitlines() if line.startswith("|")][2:]
DEPTH = {name: depth for depth, row in enumerate(ROWS) for name in re.findall(r"`(\w+)`", row[2])}
FAMILIES = {"nonparametric", "parametric", "semiparametric"}


def imports():
    """Yield each file, the part of the package that it is in, and each module that it imports."""
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.name, part, (prefix + alias.name).split(".")


def test_the_page_places_every_part_of_the_package():
    assert {module.name for module in pkgutil.iter_modules([str(PACKAGE)])} == set(DEPTH)


def test_imports_point_down():
    wrong = [
        (part, file, module[1])
        for file, part, module in imports()
        if module[0] == "qrlearn"
        and module[1] != part
        and (DEPTH[module[1]] < DEPTH[part] or {part, module[1]} <= FAMILIES)
    ]
    assert wrong == []


def test_numerics_need_neither_pandas_nor_scikit_learn():
    used = {module[0] for _, part, module in imports() if part == "_numerics"}
    assert "numpy" in used
    assert not used & {"pandas", "sklearn"}
