"""Coding `X` by a formula.

formulaic parses the formula, evaluates its expressions and says which columns each term needs.
Missing values, levels and names follow `ColumnCoder`, as they do without a formula.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qrlearn._data.columns import ColumnCoder, check_size, column_names, level_numbers
from qrlearn._data.terms import Term
from qrlearn._data.variables import Columns, Expression, Variable
from qrlearn._utils import Array, brief, listing

Product: TypeAlias = list[tuple[int, bool]]
"""Variables to multiply: the number of each, and whether it is reduced to contrasts."""


@dataclass(frozen=True)
class FormulaCoder:
    """Stands in for a `ColumnCoder`. It reads only the columns that the model names.

    The coded columns are the formula's, and then those of the `strata` as they are.
    """

    all_columns: list[str]
    columns: list[str]
    """Those that a prediction needs."""
    strata: list[str]
    own: ColumnCoder
    """For `columns`, and after them any that only the fit needs."""
    table: Array
    """The rows of the fit, coded by `own`."""
    variables: list[Variable]
    products: dict[str, list[Product]]
    """By the name of their term."""

    @classmethod
    def learn(
        cls, table: Any, formula: Any, strata: Sequence[Any] = (), others: Sequence[Any] = ()
    ) -> "FormulaCoder":
        """Learn knots and levels. `strata` and `others` are columns that other options name."""
        known = column_names(table)
        terms = _parse(formula, known)
        expressions = {expression.text: expression for term in terms for expression in term}
        everything = ColumnCoder(known, [None] * len(known))
        strata, others = ([known[everything.positions(c)[0]] for c in s] for s in (strata, others))
        reads = [name for expression in expressions.values() for name in expression.reads]
        needed = list(dict.fromkeys(reads + strata))
        frame = _pick(table, known, list(dict.fromkeys([*needed, *others])))
        own = ColumnCoder.learn(frame)
        coded = own.encode(frame)
        columns = _decoded(own, coded)
        variables: list[Variable] = []
        for expression in expressions.values():
            taken = [*expressions, *(variable.name for variable in variables)]
            variables.append(Variable.learn(expression, columns, taken))
        numbers = [[list(expressions).index(part.text) for part in term] for term in terms]
        products = {}
        for term, parts in zip(numbers, _products(numbers, variables), strict=True):
            # Each stratum has its own baseline, which holds whatever the strata alone explain.
            reading = [
                {c for k, _ in part for c in variables[k].expression.reads} for part in parts
            ]
            parts = [p for p, read in zip(parts, reading, strict=True) if not read <= set(strata)]
            if parts:
                products[":".join(variables[k].name for k in term)] = parts
        if not products:
            raise ValueError(
                f"formula={formula!r} has no terms beside the strata. Add a covariate."
            )
        return cls(known, needed, list(strata), own, coded, variables, products)

    def counting(self, X: Array, weight: Array, rows: Array) -> "FormulaCoder":
        """Count the levels in some rows of the fit, as `ColumnCoder.counting` does."""
        own = self.own.counting(self.table[rows], weight)
        columns = _decoded(own, self.table[rows])
        return replace(
            self, own=own, variables=[v.counting(columns, weight) for v in self.variables]
        )

    def given(self, X: Array, rows: Array) -> tuple[Array, ColumnCoder]:
        """Return X's own columns in some rows of the fit, with their coder."""
        return self.table[rows], self.own

    def named(self, rows: Array) -> dict[str, Array]:
        """Return the same by their coded names."""
        return dict(zip(self.own.names, self.table[rows].T, strict=True))

    @property
    def terms(self) -> list[Term]:
        """The terms, in the order of their columns."""
        return [self._term(name, parts) for name, parts in self.products.items()]

    @property
    def names(self) -> list[str]:
        """The names of the coded columns."""
        own = self.own.names
        carried = [own[position] for name in self.strata for position in self.own.positions(name)]
        return [name for term in self.terms for name in term.names] + carried

    def positions(self, column: Any) -> list[int]:
        """Return where one of the `strata`, given by name or position in X, lies after coding."""
        name = column if isinstance(column, str) else self.all_columns[column]
        sizes = [len(self.own.positions(stratum)) for stratum in self.strata]
        place = self.strata.index(name)
        start = len(self.names) - sum(sizes[place:])
        return list(range(start, start + sizes[place]))

    def encode(self, table: pd.DataFrame | Array) -> Array:
        """Return the coded columns."""
        check_size(table.shape[0], len(self.names))
        if not table.shape[0]:
            return np.empty((0, len(self.names)))
        size, own = len(self.columns), self.own
        own = replace(own, columns=own.columns[:size], levels=own.levels[:size])
        coded = own.encode(_pick(table, self.all_columns, self.columns))
        columns = _decoded(own, coded)
        blocks = [variable.blocks(columns) for variable in self.variables]
        parts = [
            reduce(_interact, [blocks[k][reduced] for k, reduced in part])
            for parts in self.products.values()
            for part in parts
        ]
        parts += [coded[:, own.positions(name)] for name in self.strata]
        return np.hstack(parts, dtype=float)

    def _term(self, name: str, parts: list[Product]) -> Term:
        def joined(words: Any) -> list[str]:
            lists = ([words(self.variables[k], reduced) for k, reduced in part] for part in parts)
            return [":".join(one[::-1]) for some in lists for one in product(*some[::-1])]

        variables = [self.variables[k] for k in {k for part in parts for k, _ in part}]
        return Term(
            name,
            joined(Variable.names),
            joined(Variable.labels),
            frozenset(variable.name for variable in variables),
            variables[0].reference if len(variables) == 1 else None,
            any(variable.is_basis for variable in variables),
        )


Coder: TypeAlias = ColumnCoder | FormulaCoder


def has_names(table: Any) -> bool:
    """Tell whether a table's columns can be found by name."""
    return isinstance(table, pd.DataFrame) and column_names(table) == list(table.columns)


def _pick(table: Any, at_fit: list[str], wanted: list[str]) -> pd.DataFrame:
    frame = table if has_names(table) else pd.DataFrame(table).set_axis(at_fit, axis=1)
    if absent := [name for name in wanted if name not in frame.columns]:
        raise ValueError(
            f"X lacks {listing(absent)}, which the model needs. Its columns are "
            f"{listing(frame.columns)}."
        )
    frame = frame[wanted]
    if frame.shape[1] > len(wanted):
        repeated = frame.columns[frame.columns.duplicated()]
        raise ValueError(f"X has more than one column {listing(repeated)}. Rename or drop one.")
    return frame


def _decoded(coder: ColumnCoder, coded: Array) -> Columns:
    """Return checked columns in the one form that expressions see, at fit and at predict.

    Numbers are floats, since small integers would overflow in a power. Labels keep their order.
    """
    columns = {}
    for name, levels in zip(coder.columns, coder.levels, strict=True):
        block = coded[:, coder.positions(name)]
        if levels is None:
            values = block[:, 0]
        elif all(isinstance(level, bool) for level in levels) and levels == [False, True]:
            values = block[:, 0] > 0
        else:
            values = pd.Categorical.from_codes(level_numbers(block), levels, ordered=True)
        columns[name] = pd.Series(values)
    return columns


def _interact(first: Array, second: Array) -> Array:
    """Multiply each column by each, with those of `first` changing fastest, as in R."""
    return (second[:, :, None] * first[:, None, :]).reshape(len(first), -1)


def _parse(formula: Any, columns: list[str]) -> list[list[Expression]]:
    """Return the terms without the intercept, main effects first."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    if not isinstance(formula, str):
        raise ValueError(f"formula must be text, such as 'arm * sex + age', not {brief(formula)}.")
    try:
        parsed = Formula(formula, _context={"__formulaic_variables_available__": columns})
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise ValueError(
            f"formula={formula!r} cannot be read: {reason}. Put a name with spaces or signs "
            "between backticks."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(
            f"formula={formula!r} must be one right-hand side, such as 'arm + age', with nothing "
            "before a ~ and no |. The outcome comes from y."
        )
    terms = [term.factors for term in parsed if str(term) != "1"]
    if len(terms) == len(parsed):
        raise ValueError(
            f"formula={formula!r} removes the intercept, but the model always has one, or a "
            "baseline in its place. Leave out the 0 or -1."
        )
    if not terms:
        raise ValueError(f"formula={formula!r} has no terms. Without covariates, pass X=None.")
    return [
        [Expression.parse(f.expr, f.eval_method.value == "lookup", columns) for f in term]
        for term in terms
    ]


def _products(terms: list[list[int]], variables: list[Variable]) -> list[list[Product]]:
    """Ask formulaic, on a table of two rows, for products that span each term without overlap."""
    from formulaic import Formula

    labels, numbers = pd.Categorical(["a", "b"]), [0.0, 1.0]
    probe = {f"v{k}": numbers if v.contrasts is None else labels for k, v in enumerate(variables)}
    formula = " + ".join(":".join(f"v{k}" for k in term) for term in terms)
    structure = Formula(formula).get_model_matrix(pd.DataFrame(probe)).model_spec.structure
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in part.factors] for part in term.scoped_terms]
        for term in structure[1:]
    ]
