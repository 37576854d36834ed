"""Scoring several models on the same folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import check_cv

from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.censoring import working_covariates
from qrlearn._data.clusters import cluster_numbers
from qrlearn._data.columns import count_rows, for_any_model
from qrlearn._data.reading import read_sample
from qrlearn._data.routing import fit_routed, inner_model
from qrlearn._data.sample import Sample
from qrlearn._data.target import has_intervals, read_target
from qrlearn._data.vectors import as_series, check_length, read_numbers
from qrlearn._docstrings import fill_docstring
from qrlearn._estimators.heading import censoring_words
from qrlearn._estimators.inputs import Estimand
from qrlearn._inference.results import annotated
from qrlearn._parallel import Workers
from qrlearn._shared_state import captured_warnings
from qrlearn._survival.censoring import depends_on
from qrlearn._survival.risk import RiskTable
from qrlearn._survival.scoring import UndefinedScoreWarning
from qrlearn._utils import Array, brief, counted, listing
from qrlearn._warnings import Note, Notes, held_warnings, relay_labelled, warn
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.metrics import concordance_index, d2_pinball_score, make_scorer, pinball_loss
from qrlearn.metrics._likelihood import LikelihoodScorer, log_likelihood_scorer
from qrlearn.metrics._own_age import forecast_times, with_ages
from qrlearn.metrics._scorers import Scorer, estimand_of
from qrlearn.model_selection._clusters import check_whole, split_by_cluster, takes_groups
from qrlearn.model_selection._split import EventStratifiedKFold
from qrlearn.model_selection._table import ModelComparison, stacked

_METRICS = {
    "d2_pinball": (d2_pinball_score, "D²"),
    "neg_pinball_loss": (pinball_loss, "negative pinball loss"),
    "concordance": (concordance_index, "concordance"),
}


@public_call
@fill_docstring()
def compare_models(
    models: Mapping[str, Any] | Sequence[tuple[str, Any]],
    X: Any,
    y: Any,
    *,
    t0: Any = None,
    cv: Any = 5,
    scoring: Any = None,
    censoring: Any = "auto",
    sample_weight: Any = None,
    groups: Any = None,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    verbose: int | None = None,
) -> ModelComparison:
    """Cross-validate models on the same folds, and tell which differences are beyond chance.

    Folds share training rows, so their scores are not independent. The standard error of a
    paired difference is widened for that (Nadeau and Bengio's correction), and its interval
    uses Student's t. Neither allows for the best model having been picked from many. Five
    folds give wide intervals; ``cv=EventStratifiedKFold(shuffle=True, n_repeats=5)`` narrows them.

    Parameters
    ----------
    models : mapping or list of (name, estimator) pairs
        Estimators, pipelines or searches, all with the same ``t0``, ``quantile`` and ``cause``.
        They are cloned.
    X : array-like or data frame of shape (n_samples, n_features), or None
        Covariates.
    %(y)s
    t0 : float, sequence of float or "entry", optional
        The times at which to compare, in place of the models' own. Each model is fitted again for
        each, on the same folds. "entry" scores models of the whole curve at each row's own entry.
    cv : int, splitter or iterable of (train, test), default=5
        A number means that many folds of ``EventStratifiedKFold``. The clusters of ``y`` stay
        whole, here and in an inner search: a splitter that would part them is refused.
    scoring : {"d2_pinball", "neg_pinball_loss", "concordance", "log_likelihood"} or callable
        The score, or a function ``scorer(estimator, X, y)`` for which higher is better. By default
        "d2_pinball", or "log_likelihood" if ``y`` is interval censored.
    censoring : "auto", "km", "robust", "cox" or list of columns, default="auto"
        The model of censoring behind a named score, the same for all models. "auto" tests whether
        censoring depends on ``X``, and takes "robust" if it may and "km" if not. The table says
        which, and holds it as ``censoring``.
    sample_weight : array-like of shape (n_samples,), optional
        Weights, for each model's last step, for an inner search's scores and for the
        score. An earlier step gets them if it has asked with ``set_fit_request``.
    groups : array-like of shape (n_samples,), optional
        Labels for a splitter such as ``GroupKFold``, here and in an inner search; by default the
        clusters of ``y``.
    %(confidence_level)s
    n_jobs : int, optional
        The number of joblib workers. It never changes a result.
    %(verbose)s

    Returns
    -------
    ModelComparison
        A data frame with ``plot``. A model that cannot be fitted in some fold comes last, with
        ``nan`` and a warning. A fold that scores no model is left out, with a warning. With a
        sequence for ``t0`` it has a row for each model and time, compared within each time.

    Examples
    --------
    >>> from qrlearn import CoxQRL, KaplanMeierQRL
    >>> from qrlearn.datasets import load_rotterdam
    >>> from qrlearn.model_selection import compare_models
    >>> models = {"null": KaplanMeierQRL(quantile=0.25), "Cox": CoxQRL(quantile=0.25)}
    >>> compare_models(models, *load_rotterdam(return_X_y=True)).index.tolist()
    ['Cox', 'null']
    """
    questions = _at_each_time(_read_models(models), t0)
    level = options.check_probability(confidence_level, "confidence_level")
    data = _Data.read(X, y, sample_weight, groups)
    if scoring is None:
        scoring = "log_likelihood" if has_intervals(data.target) else "d2_pinball"
    if isinstance(scoring, str) and scoring == "log_likelihood":
        scoring = log_likelihood_scorer
    if isinstance(scoring, LikelihoodScorer):
        for named in questions.values():
            _check_same_rows(named)
    if t0 is not None and isinstance(scoring, Scorer) and scoring.t0 is not None:
        raise ValueError(
            f"The scorer has its own t0={scoring.t0!r}, so the scores would not be those at "
            f"t0={brief(t0)}. Give t0 to compare_models or to make_scorer, not to both."
        )
    folds = data.folds(cv)
    if data.cluster is not None:
        for named in questions.values():
            named.update({name: split_by_cluster(clone(model)) for name, model in named.items()})
    compare = partial(_compare, data, folds, scoring, censoring, level, Workers(n_jobs, verbose))
    if np.ndim(t0) == 0:
        return compare(*next(iter(questions.items())))
    tables, said = {}, []
    for time, named in questions.items():
        with held_warnings() as notes:
            try:
                tables[time] = compare(time, named)
            except NotIdentifiedError as error:
                raise NotIdentifiedError(f"At t0={time:g}: {error}") from error
        said.append((f"At t0={time:g}", notes))
    relay_labelled(said)
    return stacked(tables)


@dataclass(frozen=True)
class _Data:
    """The checked rows. `cluster` numbers those of the target."""

    X: Any
    target: Array
    weight: Array | None
    groups: Array | None
    cluster: Array | None

    @classmethod
    def read(cls, X: Any, y: Any, sample_weight: Any, groups: Any) -> "_Data":
        target, X = read_target(y, intervals=True), for_any_model(X)
        X = np.zeros((len(target), 0)) if X is None else X
        check_length("X", count_rows(X), len(target))
        weight = None if sample_weight is None else read_numbers(sample_weight, "sample_weight")
        if weight is not None:
            check_length("sample_weight", len(weight), len(target))
        if groups is not None:
            groups = as_series(groups, "groups").to_numpy()
            check_length("groups", len(groups), len(target))
        return cls(X, target, weight, groups, cluster_numbers(target))

    def folds(self, cv: Any) -> list[tuple[Array, ...]]:
        splitter = EventStratifiedKFold(cv) if options.is_number(cv) else check_cv(cv)
        groups = self.cluster if self.groups is None and takes_groups(splitter) else self.groups
        folds = [tuple(map(np.asarray, f)) for f in splitter.split(self.X, self.target, groups)]
        if len(folds) < 2:
            raise ValueError(f"cv gives {counted(len(folds), 'fold')}, and a comparison needs two.")
        if self.cluster is not None:
            check_whole(self.cluster, folds)
        return folds


def _at_each_time(named: dict[str, Any], t0: Any) -> dict[Any, dict[str, Any]]:
    """Return the models for each time at which they are compared."""
    if isinstance(t0, str) and t0 == "entry":
        questions: dict[Any, dict[str, Any]] = {t0: named}
    elif t0 is None:
        questions = {estimand_of(next(iter(named.values()))).t0: named}
    else:
        listed = [t0] if np.ndim(t0) == 0 else as_series(t0, "t0").tolist()
        times = sorted(options.check_number(time, "Each t0") for time in listed)
        if not times or len(set(times)) < len(times):
            raise ValueError(f"t0 must list one or more times, each once, not {brief(t0)}.")
        questions = {t: {name: _at(model, t) for name, model in named.items()} for t in times}
    for some in questions.values():
        _check_comparable([(name, estimand_of(model)) for name, model in some.items()])
    return questions


def _at(model: Any, t0: float) -> Any:
    """Return a copy with this `t0`, at whatever depth the option lies."""
    estimand_of(model)  # refuses a model that has none
    names = [name for name in model.get_params() if name.rpartition("__")[2] == "t0"]
    return clone(model).set_params(**dict.fromkeys(names, t0))


def _compare(
    data: _Data,
    folds: list[tuple[Array, ...]],
    scoring: Any,
    censoring: Any,
    level: float,
    workers: Workers,
    t0: float | str,
    named: dict[str, Any],
) -> ModelComparison:
    """Compare the models at one time, or at each row's entry."""
    scored_at = scoring.t0 if isinstance(scoring, Scorer) else None
    if isinstance(censoring, str) and censoring == "auto":
        is_needed = not callable(scoring) and _censoring_depends_on(data, t0)
        censoring = "robust" if is_needed else "km"
    scorer, score_name = _read_scoring(scoring, censoring, t0 if t0 == "entry" else None)
    said = _warn_of_rows(data, t0 if scored_at is None else scored_at, isinstance(scorer, Scorer))

    tasks = [(model, *fold) for fold in folds for model in named.values()]
    groups = data.cluster if data.groups is None else data.groups
    run = partial(_fit_and_score, scorer, data.X, data.target, data.weight, groups)
    values, estimands, notes = zip(*workers.map(run, tasks, "Folds"), strict=True)
    names = list(named) * len(folds)
    _check_comparable([(name, q) for name, q in zip(names, estimands, strict=True) if q])
    _relay(names, [[note for note in some if note.kind not in said] for some in notes])
    scores = pd.DataFrame(np.reshape(values, (len(folds), -1)), columns=list(named))
    overlap = np.mean([len(data.target[test]) / len(data.target[train]) for train, test in folds])
    table = ModelComparison(_tabulate(scores, float(overlap), level))
    table.fold_scores = scores.rename_axis("fold")
    table._label = (
        f"Difference from the best in cross-validated {score_name}\n"
        f"(mean with {100 * level:g}% interval; ticks are folds)"
    )
    table.censoring = getattr(scorer, "censoring", None)
    heading = f"Cross-validated {score_name}; differences with {100 * level:g}% intervals"
    note = f"Censoring model of the score: {censoring_words(table.censoring)}"
    return annotated(table, [heading], [] if table.censoring is None else [note])


def _censoring_depends_on(data: _Data, t0: float | str) -> bool:
    """Test the survivors' censoring against whatever in `X` can be read as a covariate."""
    with held_warnings():  # the scores repeat them
        ages = _ages(data, t0)
        rows = _observed(data, ages)
        try:
            X = with_ages(data.X, ages) if isinstance(ages, np.ndarray) else data.X
            covariates = working_covariates(X, rows) if len(rows) else np.empty((0, 0))
        except (TypeError, ValueError):  # not a table, such as the texts that a pipeline takes
            return False
    table = RiskTable.build(rows.time, rows.event == 0, fails_last=True)
    return depends_on(covariates, table, rows.weight, rows.cluster)


def _ages(data: _Data, t0: float | str) -> float | Array:
    return forecast_times(data.target, data.X, data.weight) if isinstance(t0, str) else t0


def _observed(data: _Data, t0: float | Array) -> Sample:
    """Return the rows that a score at `t0` uses."""
    if isinstance(t0, np.ndarray):
        return read_sample(data.target, data.weight).observed_at_ages(t0)
    return read_sample(data.target, data.weight, t0=t0).observed_at(t0)


def _read_models(models: Any) -> dict[str, Any]:
    pairs = list(models.items()) if isinstance(models, Mapping) else models
    is_list = isinstance(pairs, list | tuple) and len(pairs)
    if not is_list or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
        raise ValueError("models must name each estimator, as in {'Cox': CoxQRL(), ...}.")
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"The names of the models must differ: {listing(p[0] for p in pairs)}.")
    return dict(pairs)


def _read_scoring(scoring: Any, censoring: Any, t0: Any) -> tuple[Any, str]:
    if not callable(scoring):
        options.check_choice(scoring, "scoring", [*_METRICS, "log_likelihood"])
        metric, name = _METRICS[scoring]
        return make_scorer(metric, censoring=censoring, t0=t0), name
    if t0 is not None:
        raise ValueError(
            "t0='entry' is for a named pinball or concordance score. For a scorer, pass "
            "t0='entry' to make_scorer."
        )
    if not (isinstance(censoring, str) and censoring == "km"):
        raise ValueError("A scorer has its own censoring model: pass censoring to make_scorer.")
    names = (name for metric, name in _METRICS.values() if metric is getattr(scoring, "metric", 0))
    return scoring, next(names, "log-likelihood" if scoring is log_likelihood_scorer else "score")


def _check_comparable(estimands: list[tuple[str, Estimand]]) -> None:
    for option in ("t0", "quantile", "cause"):
        found = dict.fromkeys((name, getattr(estimand, option)) for name, estimand in estimands)
        if len({value for _, value in found}) > 1:
            where = ", ".join(f"{value:g} in {name!r}" for name, value in found)
            raise ValueError(
                f"The models differ in {option} ({where}). They answer different questions, so "
                f"their scores cannot be ranked: give all the same {option}."
            )


def _check_same_rows(named: dict[str, Any]) -> None:
    """Refuse to set the likelihood of the survivors beside that of all subjects."""
    inner = {name: inner_model(model) for name, model in named.items()}
    landmarks = [name for name, one in inner.items() if getattr(one, "landmark", 0) and one.t0]
    if 0 < len(landmarks) < len(named):
        raise ValueError(
            f"With landmark=True the likelihood of {listing(landmarks)} is that of the survivors "
            "at t0 alone, so it cannot be ranked with that of whole lives. Give all the models the "
            "same landmark."
        )


def _rows(X: Any, index: Array) -> Any:
    if isinstance(X, pd.DataFrame | pd.Series):
        return X.iloc[index]
    if isinstance(X, list | tuple):
        return [X[row] for row in np.arange(len(X))[index]]
    return None if getattr(X, "shape", ())[1:] == (0,) else X[index]


def _warn_of_rows(data: _Data, t0: float | str, own_score: bool) -> set[str]:
    """Say which rows cannot be used, counted in the whole study. Return the warnings' kinds."""
    with held_warnings() as notes:
        if own_score:  # the user's may have a use for late entrants
            _observed(data, _ages(data, t0))
        else:
            read_sample(data.target, data.weight, intervals=True)
    for note in notes:
        note.relay()
    return {note.kind for note in notes}


def _fit_and_score(
    scorer: Any,
    X: Any,
    y: Array,
    weight: Array | None,
    groups: Array | None,
    task: tuple[Any, Array, Array],
) -> tuple[float, Estimand | None, Notes]:
    """Return the score, what the fitted model predicts, and the warnings on the way."""
    model, train, test = clone(task[0]), task[1], task[2]
    by_row = (None if values is None else values[train] for values in (weight, groups))
    scoring = {} if weight is None else {"sample_weight": weight[test]}
    with captured_warnings() as fitting:
        try:
            fit_routed(model, _rows(X, train), y[train], *by_row)
        except NotIdentifiedError as error:
            return np.nan, None, [Note(f"It cannot be fitted. {error}", UserWarning, "not fitted")]
    with captured_warnings() as notes:
        score = float(scorer(model, _rows(X, test), y[test], **scoring))
    # A fold whose score is undefined is better left out than given a search's stand-in.
    others = [note for note in notes if note.category is not UndefinedScoreWarning]
    return score if others == notes else np.nan, estimand_of(model), fitting + others


def _relay(names: list[str], notes: Sequence[Notes]) -> None:
    """Repeat each kind of warning once, for all the models that gave it in the same words."""
    kinds: dict[tuple[str, type[Warning], str], dict[int, Note]] = {}
    for task, (name, some) in enumerate(zip(names, notes, strict=True)):
        for note in some:
            kinds.setdefault((name, note.category, note.kind), {}).setdefault(task, note)
    models: dict[tuple[Note, int], list[str]] = {}
    for (name, _, _), found in kinds.items():
        first = found[min(found)]
        if len(set(found.values())) > 1:
            first = replace(first, message=f"{first.message} (This is the first such fold's.)")
        models.setdefault((first, len(found)), []).append(name)
    for (note, n_folds), which in models.items():
        note.relay(f"{listing(which)}, in {counted(n_folds, 'fold')}: ")


def _tabulate(scores: pd.DataFrame, overlap: float, level: float) -> pd.DataFrame:
    """Compare the columns. `overlap` is the ratio of test rows to training rows."""
    usable = scores.dropna(how="all")
    mean = usable.mean(skipna=False)
    if len(usable) < 2 or mean.isna().all():
        raise NotIdentifiedError(
            "No model could be fitted and scored in all folds, or fewer than two folds can be "
            "scored. Use fewer folds, an earlier t0 or a smaller quantile."
        )
    if left_out := len(scores) - len(usable):
        warn(
            f"Left out {counted(left_out, 'fold')} in which no model has a score, for want of "
            "events or of a fit. Use fewer folds, EventStratifiedKFold or an earlier t0."
        )
    paired, k = usable.sub(usable[mean.idxmax()], axis=0), len(usable)
    difference = paired.mean(skipna=False)
    error = paired.std(skipna=False) * np.sqrt(1 / k + overlap)
    half = stats.t.ppf((1 + level) / 2, k - 1) * error
    distance = (difference.abs() / error).mask(difference == 0, 0.0)
    columns = {
        "score": mean,
        "std": usable.std(skipna=False),
        "difference": difference,
        "std_error": error,
        "lower": difference - half,
        "upper": difference + half,
        "pvalue": 2 * stats.t.sf(distance, k - 1),
        "failed": usable.isna().sum(),
    }
    table = pd.DataFrame(columns).rename_axis("model")
    return table.sort_values("score", ascending=False, kind="stable")
