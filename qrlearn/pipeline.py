"""A scikit-learn pipeline that also passes on ranges, means, curves and intervals."""

from collections.abc import Callable
from typing import Any

from sklearn import pipeline
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from qrlearn._data.routing import last_step

__all__ = ["Pipeline", "make_pipeline"]


def _passed_on(name: str) -> Callable[..., Any]:
    def method(self: pipeline.Pipeline, X: Any, *args: Any, **keywords: Any) -> Any:
        check_is_fitted(self)
        model, X = last_step(self, X)
        return getattr(model, name)(X, *args, **keywords)

    method.__name__, method.__qualname__ = name, f"Pipeline.{name}"
    method.__doc__ = f"Transform ``X``, and call the last step's ``{name}`` with all arguments."
    return available_if(lambda self: hasattr(self.steps[-1][1], name))(method)


class Pipeline(pipeline.Pipeline):
    """scikit-learn's pipeline, with every way to predict that its last step has.

    scikit-learn's own passes on ``predict`` alone, with its ``t0`` and ``quantile``. This one takes
    the same arguments, and adds ``predict_interval``, ``predict_mean``,
    ``predict_survival_function``, ``predict_cumulative_incidence`` and
    ``predict_confidence_interval``. To convert a fitted pipeline, use ``Pipeline(fitted.steps)``.
    """

    predict_interval = _passed_on("predict_interval")
    predict_mean = _passed_on("predict_mean")
    predict_survival_function = _passed_on("predict_survival_function")
    predict_cumulative_incidence = _passed_on("predict_cumulative_incidence")
    predict_confidence_interval = _passed_on("predict_confidence_interval")


def make_pipeline(*steps: Any, **options: Any) -> Pipeline:
    """Build a ``Pipeline`` whose steps are named after their classes.

    Parameters
    ----------
    steps : estimators
        The transformers, and then the model.
    options : dict
        The keywords of scikit-learn's ``make_pipeline``.

    Returns
    -------
    Pipeline

    Examples
    --------
    >>> from sklearn.preprocessing import SplineTransformer
    >>> from qrlearn import CoxQRL
    >>> from qrlearn.datasets import load_lung
    >>> from qrlearn.pipeline import make_pipeline
    >>> X, y = load_lung(return_X_y=True)
    >>> model = make_pipeline(SplineTransformer(), CoxQRL(alpha="cv")).fit(X, y)
    >>> model.predict_interval(X.head(3), coverage=0.5).shape
    (3, 2)
    """
    return Pipeline(pipeline.make_pipeline(*steps).steps, **options)
