"""The metrics that give one number."""

from typing import Any

from qrlearn._data.calls import public_call
from qrlearn._data.options import check_probability
from qrlearn._docstrings import fill_docstring
from qrlearn._survival.scoring import undefined
from qrlearn.metrics._concordance import concordant_pairs
from qrlearn.metrics._evaluation import Evaluation


@public_call
@fill_docstring()
def pinball_loss(
    y_true: Any,
    y_pred: Any,
    *,
    t0: Any = 0.0,
    quantile: float = 0.5,
    cause: int = 1,
    sample_weight: Any = None,
    censoring: Any = "km",
    X: Any = None,
) -> float:
    """Compute the censoring-weighted pinball loss of predicted residual life.

    Outcomes and predictions are cut at a horizon, the end of reliable follow-up, which depends
    on no prediction. The loss is therefore finite for ``inf``, and its expectation is least at
    the true quantile. That needs the right ``censoring``: with ``"km"`` and censoring that
    depends on the covariates, it can favour a biased model.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,)
        The target, in any form that ``fit`` takes. Only the rows under observation at ``t0``
        count.
    y_pred : array-like of shape (n_samples,), or float
        The predicted quantiles, counted from ``t0``.
    t0 : float, array-like of shape (n_samples,) or "entry", default=0.0
        The time already survived: one for all, or each row's own. Of start/stop rows, the one in
        force at ``t0`` counts, with the outcome of its subject's last row.
    quantile : float, default=0.5
        The quantile that was predicted.
    cause : int, default=1
        The cause of interest. After another cause it never comes.
    %(sample_weight)s
    censoring : "km", "robust", "cox", "auto" or list of columns, default="km"
        The model of censoring: one Kaplan-Meier curve, a Cox model on all columns of ``X``, the
        one of those that a test prefers, or one curve for each combination of the listed columns.
        "robust" adds a Cox model of the outcome to that of censoring, and is right if either is.
    X : array-like or data frame of shape (n_samples, n_features), optional
        The covariates of the censoring model.

    Returns
    -------
    float
        In the unit of time; lower is better. ``nan``, with a warning, without survivors.

    Examples
    --------
    >>> from qrlearn.metrics import pinball_loss
    >>> pinball_loss([1.0, 3.0, 7.0], [9.0, 2.0, 2.0], t0=1.0)
    1.0
    """
    quantile = check_probability(quantile, "quantile")
    data = Evaluation.read(y_true, y_pred, t0, cause, sample_weight, censoring, X)
    return data.outcomes().pinball_loss(data.prediction, quantile)


@public_call
def d2_pinball_score(
    y_true: Any,
    y_pred: Any,
    *,
    t0: Any = 0.0,
    quantile: float = 0.5,
    cause: int = 1,
    sample_weight: Any = None,
    censoring: Any = "km",
    X: Any = None,
) -> float:
    """Compute the share of the best constant's pinball loss that the predictions remove.

    With ``censoring="km"`` this is every estimator's ``score``. Values at different ``t0``,
    ``quantile`` or ``cause`` are not comparable.

    Parameters
    ----------
    y_true, y_pred, t0, quantile, cause, sample_weight, censoring, X
        As for ``pinball_loss``.

    Returns
    -------
    float
        1 is perfect, 0 is the best constant for these very rows, and worse is negative. ``nan``,
        with a warning, if there are too few events to tell.

    Examples
    --------
    >>> from qrlearn.metrics import d2_pinball_score
    >>> d2_pinball_score([1.0, 3.0, 5.0], [2.0, 3.0, 4.0])
    0.5
    """
    quantile = check_probability(quantile, "quantile")
    data = Evaluation.read(y_true, y_pred, t0, cause, sample_weight, censoring, X)
    return data.outcomes().d2(data.prediction, quantile)


@public_call
def concordance_index(
    y_true: Any,
    y_pred: Any,
    *,
    t0: Any = 0.0,
    cause: int = 1,
    sample_weight: Any = None,
    censoring: Any = "km",
    X: Any = None,
) -> float:
    """Compute the chance that, of two survivors, the first to fail has the shorter prediction.

    Pairs are weighted for censoring (Uno's form), and count if the first failure comes within
    the horizon. A subject with a competing event never has the cause, and so is always the
    second of a pair. Tied predictions count half, and two failures at one time are no pair.

    Only the order of the predictions matters, so a badly calibrated model can score well.

    Parameters
    ----------
    y_true, y_pred, t0, cause, sample_weight, censoring, X
        As for ``pinball_loss``. Predictions are times, not risk scores. Pairs have no doubly
        robust form, so "robust" weights them by the model of censoring alone.

    Returns
    -------
    float
        1 is perfect and 0.5 is chance; ``nan``, with a warning, if no pair can be compared.

    Examples
    --------
    >>> from qrlearn.metrics import concordance_index
    >>> round(concordance_index([1.0, 2.0, 3.0], [1.0, 5.0, 4.0]), 3)
    0.667
    """
    data = Evaluation.read(y_true, y_pred, t0, cause, sample_weight, censoring, X)
    rows = data.survivors
    if (rows.event == data.cause).any():
        right, total = concordant_pairs(
            rows.time, rows.event, data.cause, rows.weight, data.prediction, data.censoring()
        )
        if total > 1e-9 * rows.weight.min() ** 2:
            return float(min(max(right / total, 0.0), 1.0))
    return undefined("these data have too few events for any pair to be compared")
