"""The entries that several docstrings share, each written once."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

_Documented = TypeVar("_Documented")

PLACEHOLDER = re.compile(r"^( *)%\((\w+)\)s$", re.MULTILINE)

_VERBOSE = """
        verbose : int, optional
            Show progress bars if positive, and none if 0. With None, work that takes over a few
            seconds shows one in a terminal or notebook."""

_SHARED = {
    # The options of estimators
    "t0": """
        t0 : float, default=0.0
            The time already survived, in the unit of ``y``.""",
    "quantile": """
        quantile : float, default=0.5
            The share of the survivors who have had the event by the predicted time.""",
    "cause": """
        cause : int, default=1
            The cause of interest, numbered as in ``make_target``.""",
    "censoring": """
        censoring : "auto", "km", "cox" or list of columns, default="auto"
            The model of censoring: one Kaplan-Meier curve, a Cox model on all covariates, or a
            curve for each combination of the listed columns. "km" biases the fit if censoring
            depends on the covariates. "auto" tests that, and takes a Cox model if it may.""",
    "formula": """
        formula : str, optional
            The terms of the model, such as ``"arm * sex + ns(age, df=3)"``; by default each column
            of ``X``. Columns that no option names are then ignored. Knots and levels are learnt at
            ``fit``. A formula is evaluated as Python, so it must not come from strangers.""",
    "resampling": """
        n_resamples : int, default=500
            The number of replicates for ``method="bootstrap"``.
        n_jobs : int, optional
            The number of joblib workers for grids, intervals and the bootstrap. It never changes
            a result.
        random_state : int, RandomState or Generator, optional
            Seeds the bootstrap, and all else that is random in the fit."""
    + _VERBOSE,
    "verbose": _VERBOSE,
    # The arguments of their methods
    "X": """
        X : array-like or data frame of shape (n_samples, n_features), or None
            Covariates. A model without any uses only the number of rows, and also takes None.""",
    "y": """
        y : array-like of shape (n_samples,)
            The target, in any form that ``fit`` takes.""",
    "sample_weight": """
        sample_weight : array-like of shape (n_samples,), optional
            Whole weights count rows. Others, and any weights beside a ``cluster`` in ``y``, are
            sampling weights: their unit does not matter, and the variance is robust.""",
    "confidence_level": """
        confidence_level : float, default=0.95
            The coverage of each interval.""",
    "method": """
        method : str, optional
            One of the estimator's inference methods; by default its first.""",
    "t0_by_row": """
        t0 : float or array-like of shape (n_samples,), optional
            The time already survived, one for all rows or one a row; by default as fitted. Where
            ``X`` is None, there is a result for each ``t0``. ``FineGrayQRL`` takes only the ``t0``
            of its fit.""",
    "other_quantile": """
        quantile : float, optional
            The quantile; by default as fitted.""",
    "times": """
        times : float or array-like of shape (n_times,)
            Further times, counted from ``t0``.""",
}


def fill_docstring(**own: str) -> Callable[[_Documented], _Documented]:
    """Replace each line ``%(name)s`` of a docstring by a shared entry, or by one of `own`."""
    entries = _SHARED | own

    def entry(match: re.Match[str]) -> str:
        return textwrap.indent(textwrap.dedent(entries[match[2]]).strip(), match[1])

    def fill(documented: _Documented) -> _Documented:
        if documented.__doc__:  # python -OO drops it
            text = PLACEHOLDER.sub(entry, documented.__doc__)
            documented.__doc__ = _with_own_defaults(text, documented)
        return documented

    return fill


def _with_own_defaults(text: str, documented: Any) -> str:
    """State the default of an option that its shared entry calls optional, if it is not None."""
    for name, option in inspect.signature(documented).parameters.items():
        if option.default is not None and option.default is not option.empty:
            head = rf"^( *{name} : .*), optional$"
            text = re.sub(head, rf"\1, default={option.default!r}", text, flags=re.MULTILINE)
    return text
