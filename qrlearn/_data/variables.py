"""A formula's variables: a column of X, or an expression such as ``log(dose)``."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.columns import ColumnCoder, level_numbers
from qrlearn._data.transforms import Factor, namespace
from qrlearn._utils import Array, counted, listing
from qrlearn._warnings import held_warnings

Columns = Mapping[str, pd.Series]

_SPLINES = ("bs", "ns", "cr", "cs", "cc")
_SAME = 1e-9  # of a column's largest value: allows for sums taken in another order


@dataclass(frozen=True)
class Expression:
    """Python code in which the columns that it `reads` are called ``_0``, ``_1`` and so on."""

    text: str
    code: str
    reads: list[str]

    @classmethod
    def parse(cls, text: str, is_column: bool, columns: Sequence[str]) -> "Expression":
        """Find the columns in what the formula says. Any name can stand between backticks."""
        renamer = _Renamer(columns)
        if is_column:
            return cls(text, renamer.alias(text), renamer.reads)
        plain = re.sub(r"`([^`]*)`", lambda quoted: renamer.alias(quoted[1]), text)
        code = ast.unparse(renamer.visit(ast.parse(plain, mode="eval")))
        if not renamer.reads:
            raise ValueError(
                f"The formula's {text} uses no column of X, whose columns are {listing(columns)}."
            )
        return cls(text, code, renamer.reads)

    @property
    def function(self) -> str:
        """The name of the function that it starts with, if any."""
        return self.code.partition("(")[0]

    def evaluate(self, columns: Columns, state: dict[str, Any]) -> tuple[pd.DataFrame, Any]:
        """Return the values and any contrasts. An empty `state` learns such things as knots."""
        from formulaic.utils.stateful_transforms import stateful_eval

        known = namespace() | {f"_{k}": columns[name] for k, name in enumerate(self.reads)}
        try:
            with np.errstate(all="ignore"):
                found = stateful_eval(self.code, known, None, state, None)
            found, contrasts = found if isinstance(found, Factor) else (found, None)
            found = getattr(found, "__wrapped__", found)
            values = pd.DataFrame(dict(enumerate(found.values())) if type(found) is dict else found)
        except Exception as error:  # the user's own code, which can raise anything
            raise ValueError(
                f"The formula's {self.text} cannot be evaluated: {str(error).rstrip('.')}. A "
                "formula sees the columns of X, np, pd and the functions in the manual, and none "
                "of your own variables."
            ) from error
        if len(values) != len(columns[self.reads[0]]) or not values.shape[1]:
            raise ValueError(f"The formula's {self.text} must have a value for each row of X.")
        unusable = (values.isna() | values.isin([np.inf, -np.inf])).any(axis=1).to_numpy()
        if unusable.any():
            row = unusable.argmax()
            where = " and ".join(f"{name} is {columns[name].iloc[row]}" for name in self.reads)
            raise ValueError(
                f"The formula's {self.text} is missing (NaN) or infinite in "
                f"{counted(unusable.sum())}, such as where {where}. Change the formula, or drop "
                "those rows from X and y."
            )
        return values, contrasts


class _Renamer(ast.NodeTransformer):
    """Gives columns safe names, so that ``ph.ecog`` and ``center(center)`` both work."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = columns
        self.reads: list[str] = []

    def alias(self, name: str) -> str:
        if name not in self.columns:
            close = get_close_matches(name, self.columns, 1)
            raise ValueError(
                f"The formula names {name!r}, but X has no such column. Its columns are "
                f"{listing(self.columns)}." + (f" Did you mean {close[0]!r}?" if close else "")
            )
        if name not in self.reads:
            self.reads.append(name)
        return f"_{self.reads.index(name)}"

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in self.columns:
            return ast.Name(self.alias(ast.unparse(node)))
        if isinstance(node, ast.Call) and isinstance(function := node.func, ast.Name):
            node.func = ast.Constant(None)
            self.generic_visit(node)
            node.func = function
            return node
        return self.generic_visit(node)


@dataclass(frozen=True)
class Variable:
    """An expression, with all that was learnt of it at fit. None of that is formulaic's own."""

    name: str
    expression: Expression
    state: dict[str, Any]
    coder: ColumnCoder
    contrasts: pd.DataFrame | None
    """For a factor: a row for each level, and the columns that stand beside an intercept."""

    @classmethod
    def learn(cls, expression: Expression, columns: Columns, taken: Sequence[str]) -> "Variable":
        """Learn knots and levels. ``C(stage)`` is called ``stage`` unless that name is `taken`."""
        state: dict[str, Any] = {}
        values, asked = expression.evaluate(columns, state)
        name = expression.text
        if re.match(r"C\(_0[,)]", expression.code) and _is_treatment(asked):
            name = name if expression.reads[0] in taken else expression.reads[0]
        names = [f"{name}[{k + 1}]" for k in range(values.shape[1])]
        coder = ColumnCoder.learn(values.set_axis(names if names[1:] else [name], axis=1))
        if names[1:] and any(coder.levels):
            raise ValueError(f"The formula's {name} has several columns, so they must be numbers.")
        levels = coder.levels[0]
        contrasts = None if levels is None else _contrasts(asked, levels, expression.text)
        variable = cls(name, expression, state, coder, contrasts)
        variable._check_rows_stand_alone(columns, coder.encode(values))
        return variable

    def _check_rows_stand_alone(self, columns: Columns, coded: Array) -> None:
        """Refuse what would mean something else for new rows, as ``age - age.mean()`` would."""
        if self.expression.code == "_0":
            return
        own = {name: columns[name] for name in self.expression.reads}
        extremes = {int(row) for part in own.values() for row in (part.argmin(), part.argmax())}
        for row in extremes | {len(coded) // 2}:
            try:
                with held_warnings():
                    alone = self._coded({name: part.iloc[[row]] for name, part in own.items()})[0]
            except ValueError:
                alone = np.nan
            if not (np.abs(alone - coded[row]) <= _SAME * np.abs(coded).max(axis=0)).all():
                raise ValueError(
                    f"The formula's {self.expression.text} gives a row a value that depends on the "
                    "other rows, so it would mean something else at predict. Write the numbers "
                    "out, or use center, scale, poly, bs or ns, which remember what they learn."
                )

    def _coded(self, columns: Columns) -> Array:
        values = self.expression.evaluate(columns, self.state)[0]
        return self.coder.encode(values)

    def counting(self, columns: Columns, weight: Array) -> "Variable":
        """Count a factor's levels in the rows of the fit, as `ColumnCoder.counting` does."""
        if self.contrasts is None:
            return self
        return replace(self, coder=self.coder.counting(self._coded(columns), weight))

    def blocks(self, columns: Columns) -> dict[bool, Array]:
        """Return its columns, by whether a factor is reduced to contrasts."""
        coded = self._coded(columns)
        if self.contrasts is None:
            return {False: coded}
        numbers = level_numbers(coded)
        indicators = numbers[:, None] == np.arange(len(self.contrasts))
        return {False: indicators, True: self.contrasts.to_numpy()[numbers]}

    def names(self, reduced: bool) -> list[str]:
        """Name the columns of one of `blocks`."""
        if self.contrasts is None:
            return self.coder.names
        return [f"{self.name}[{level}]" for level in self.contrasts.axes[reduced]]

    def labels(self, reduced: bool) -> list[str]:
        """Name them briefly: ``bs(age, df=3)[1]`` is ``age (spline 1)``."""
        names, function = self.names(reduced), self.expression.function
        if not self.is_basis or function not in (*_SPLINES, "poly"):
            return names
        argument = ast.unparse(ast.parse(self.expression.code).body[0].value.args[0])  # type: ignore[attr-defined]
        argument = re.sub(r"\b_(\d+)\b", lambda k: self.expression.reads[int(k[1])], argument)
        kind = "degree" if function == "poly" else "spline"
        return [f"{argument} ({kind} {k + 1})" for k in range(len(names))]

    @property
    def is_basis(self) -> bool:
        """Whether it is several columns of numbers."""
        return len(self.coder.columns) > 1

    @property
    def reference(self) -> str | None:
        """The name of the level whose contrasts are all 0, if it is set against one."""
        if self.contrasts is None or len(self.contrasts) < 2:
            return None
        at_zero = np.flatnonzero(~self.contrasts.to_numpy().any(axis=1))
        is_treatment = len(at_zero) == 1 and np.isin(self.contrasts, (0, 1)).all()
        return self.names(False)[at_zero[0]] if is_treatment else None


def _is_treatment(contrasts: Any) -> bool:
    treatment = namespace()["contr"].treatment
    return contrasts is None or contrasts is treatment or isinstance(contrasts, treatment)


def _contrasts(asked: Any, levels: list[Any], text: str) -> pd.DataFrame:
    index = pd.Index(levels, dtype=object)
    if len(levels) == 1:  # a constant column, which is reported as aliased
        return pd.DataFrame(0.0, index, index)
    if asked is None:
        return pd.DataFrame(np.eye(len(levels))[:, 1:], index, index[1:])
    try:
        matrix = (asked() if isinstance(asked, type) else asked).get_coding_matrix(levels)
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The formula's {text} needs contrasts that suit the levels {listing(levels)}, such "
            f"as contr.treatment({levels[-1]!r}) or contr.sum."
        ) from error
    return pd.DataFrame(matrix.to_numpy(float), index, pd.Index(matrix.columns, dtype=object))
