"""Inference on several coefficients at once: their contrasts, and the terms that they make up."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.terms import Term
from qrlearn._data.vectors import as_pandas
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.heading import interval_line
from qrlearn._estimators.inference import InferenceMixin, warn_of_no_information
from qrlearn._inference.quantities import Combination
from qrlearn._inference.results import Summary, annotated
from qrlearn._utils import brief, listing


class CoefficientsMixin(InferenceMixin):
    """A regression whose ``params_`` hold a coefficient for each coded column. It has no hooks."""

    @public_call
    @fill_docstring()
    def contrast(
        self, weights: Any, confidence_level: float = 0.95, method: str | None = None
    ) -> pd.DataFrame:
        """Estimate and test weighted sums of the coefficients.

        With ``formula="arm * sex"``, ``{"arm[new]": 1, "arm[new]:sex[m]": 1}`` is the effect of
        the new treatment among men. ``{"age": 10}`` is that of ten years.

        Parameters
        ----------
        weights : mapping or data frame
            Names in ``params_`` and their weights. For several contrasts, a frame with one in each
            row, or a mapping from their labels to such mappings. What is left out or empty has a
            weight of 0.
        %(confidence_level)s
        %(method)s

        Returns
        -------
        pandas.DataFrame
            A row for each contrast, with the columns of ``summary``. The p-value is for a sum of
            0, and allows for no other row. A sum that holds the intercept has neither a p-value
            nor a ratio.
        """
        check_is_fitted(self)
        weights, method = _read_weights(weights), self._method(method)
        self._find(list(weights.columns))
        weights = weights.loc[:, weights.any()]
        parts = self._select(list(weights.columns))
        if parts.log.any():
            raise ValueError(
                f"{listing(weights.columns[parts.log])} is no coefficient, so it cannot be part of "
                "a contrast. For one such parameter use hypothesis_test."
            )
        sums = Combination.of(parts, weights.to_numpy())
        ends = self._intervals(sums, confidence_level, method)
        values = np.column_stack([sums.evaluate(self._estimate), ends])
        is_effect = ~weights.drop(columns=self._no_effect(), errors="ignore").any(axis=1).to_numpy()
        pvalues = {
            row: self._test_quantities(sums.take([row]), [0.0], method).pvalue
            for row in np.flatnonzero(is_effect).tolist()
        }
        table = self._tabulate(weights.index, values, is_effect, pvalues)
        is_open = np.isinf(ends).any(axis=1)
        doubtful = weights.filter(self._marked_parameters()).any(axis=1) & is_open
        marked = list(table["estimate"][doubtful].items())
        notes = self._summary_notes() if marked else self._general_notes()
        lines = [*self._heading(), interval_line(confidence_level, method)]
        return annotated(table, lines, notes, marked)

    @public_call
    @fill_docstring()
    def term_tests(self, method: str | None = None) -> pd.DataFrame:
        """Test each term as a whole: all levels of a factor, a whole spline, an interaction.

        Each test is that the term's coefficients are all 0, with every other term in the model.
        So a term that is also part of an interaction is tested where its partners are at their
        reference level, or at 0. The printed table marks such terms.

        Parameters
        ----------
        %(method)s

        Returns
        -------
        pandas.DataFrame
            A row for each term, with the chi-squared ``statistic``, ``df`` and ``pvalue``. Aliased
            coefficients do not count, and a term that has no others gets ``nan``.
        """
        check_is_fitted(self)
        terms, method = self._terms(), self._method(method)
        if not terms:
            raise ValueError("This model has no covariates, so it has no terms to test.")
        free, rows = set(self.params_.index[~self._aliased]), []
        for term in terms:
            null = {name: 0.0 for name in term.names if name in free}
            test = self._test(null, method) if null else None
            rows.append((test.statistic, test.df, test.pvalue) if test else (np.nan, 0, np.nan))
        index = pd.Index([term.name for term in terms], name="term")
        table = pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])
        if (unknown := table["pvalue"].isna() & (table["df"] > 0)).any():
            warn_of_no_information(list(table.index[unknown]))
        fitted = [term for term in terms if free.intersection(term.names)]
        inner = [t.name for t in fitted if any(t.variables < other.variables for other in fitted)]
        notes = [*self._general_notes(), f"Method: {method}"]
        if inner:
            notes.append("* Part of an interaction: tested at its partners' reference level, or 0.")
        marked = list(table["statistic"][inner].items())
        return annotated(Summary(table), self._heading(), notes, marked)

    def _general_notes(self) -> list[str]:
        """Return the summary's notes, without those that explain its marks."""
        return [note for note in self._summary_notes() if not note.startswith("*")]

    def _terms(self) -> list[Term]:
        """Return the terms in ``params_``. A model of several causes has them once for each."""
        effects = list(self._no_effect())
        terms = [] if self._coder is None else self._coder.terms
        terms = [term for term in terms if set(term.names) <= set(effects)]
        size = sum(len(term.names) for term in terms)
        prefixes = (
            [name.removesuffix(terms[0].names[0]) for name in effects[::size]] if size else []
        )
        return [_prefixed(term, prefix) for prefix in prefixes for term in terms]


def _prefixed(term: Term, prefix: str) -> Term:
    return replace(
        term,
        name=prefix + term.name,
        names=[prefix + name for name in term.names],
        labels=[prefix + label for label in term.labels],
        reference=term.reference and prefix + term.reference,
    )


def _read_weights(weights: Any) -> pd.DataFrame:
    """Return a labelled row of numbers for each contrast."""
    weights = weights.to_dict() if isinstance(weights, pd.Series) else as_pandas(weights)
    if isinstance(weights, pd.DataFrame) and not weights.columns.has_duplicates:
        labels = weights.index
        rows = [row.dropna().to_dict() for _, row in weights.iterrows()]
    elif isinstance(weights, Mapping):
        several = all(isinstance(row, Mapping) for row in weights.values())
        labels, rows = (list(weights), list(weights.values())) if several else (None, [weights])
    else:
        rows = []
    if not rows:
        raise ValueError(
            "weights must map names to numbers, such as {'arm[new]': 1, 'arm[old]': -1}, or be a "
            f"data frame with a contrast in each row and each name once, not {brief(weights)}."
        )
    for row in rows:
        if not all(map(options.is_number, row.values())) or not any(row.values()):
            raise ValueError(f"A contrast needs finite weights, not all 0, but got {brief(row)}.")
    frame = pd.DataFrame([dict(row) for row in rows], dtype=float).fillna(0.0)
    return frame.set_axis([_written(rows[0])] if labels is None else labels)


def _written(weights: Mapping[str, float]) -> str:
    """Write a contrast as a sum: 'a - 2 b'."""
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for name, weight in weights.items()
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")
