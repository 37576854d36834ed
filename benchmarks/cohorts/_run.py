"""One model on one cohort."""

import time
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from qrlearn import KaplanMeierQRL
from qrlearn.exceptions import NotIdentifiedError
from qrlearn.metrics import d2_pinball_score

_N_FOLDS = 5


def cross_validate(build, cohort, X):
    """Score the pooled held-out predictions. A refused fold gets the Kaplan-Meier quantile."""
    question = {"t0": cohort.t0, "quantile": cohort.quantile}
    fold, prediction, refused = np.arange(len(X)) % _N_FOLDS, np.empty(len(X)), 0
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for held_out in (fold == number for number in range(_N_FOLDS)):
            training = X[~held_out], cohort.y[~held_out]
            try:
                model = build(**question).fit(*training)
            except NotIdentifiedError:
                model, refused = KaplanMeierQRL(**question).fit(*training), refused + 1
            prediction[held_out] = model.predict(X[held_out])
    seconds = time.process_time() - start
    score = d2_pinball_score(cohort.y, prediction, **question, censoring="robust", X=X)
    return {"d2": score, "refused folds": refused, "seconds": seconds}


def analyse(build, cohort):
    """Fit all the rows, as for a paper, and note what goes wrong."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = build(t0=cohort.t0, quantile=cohort.quantile).fit(cohort.X, cohort.y)
        except NotIdentifiedError:
            return {"refused": True, "no root": False, "open": False}
        ends = model.confidence_interval().to_numpy()
    unsolved = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    return {"refused": False, "no root": unsolved, "open": bool(np.isinf(ends).any())}
