"""Getting weights and groups through scikit-learn's pipelines and searches."""

import inspect
from dataclasses import dataclass
from typing import Any

from sklearn import config_context
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from qrlearn._utils import brief
from qrlearn._warnings import warn


def final_step(model: Any) -> Any:
    """Return what ends a pipeline, at any depth, and any other model as it is."""
    while isinstance(model, Pipeline):
        model = model.steps[-1][1]
    return model


def inner_model(model: Any) -> Any:
    """Return what has a `t0` inside any pipelines and searches, fitted or not; or else None."""
    while model is not None and not hasattr(model, "t0"):
        if isinstance(model, Pipeline):
            model = model[-1]
        else:
            model = getattr(model, "best_estimator_", getattr(model, "estimator", None))
    return model


def last_step(model: Any, X: Any) -> tuple[Any, Any]:
    """Return the model inside any fitted pipelines and searches, and `X` as it gets there."""
    while isinstance(model, Pipeline) or hasattr(model, "best_estimator_"):
        if isinstance(model, Pipeline):
            X, model = model[:-1].transform(X) if len(model) > 1 else X, model[-1]
        else:
            model = model.best_estimator_
    return model, X


def fit_routed(
    model: Any,
    X: Any,
    y: Any,
    sample_weight: Any = None,
    groups: Any = None,
    *,
    method: str = "fit",
) -> Any:
    """Fit a copy that is ours to change, whether the user has metadata routing on or off.

    The weights reach the survival model, each inner search's scorers, and the steps that have
    asked for them. The groups reach each inner splitter that takes them.
    """
    fit = getattr(model, method)
    given = {} if sample_weight is None else {"sample_weight": sample_weight}
    is_composite = isinstance(model, Pipeline) or hasattr(model, "cv")
    if hasattr(model, "t0") or not is_composite or (not given and groups is None):
        return fit(X, y, **given)
    with config_context(enable_metadata_routing=True):
        for part in [model, *model.get_params().values()]:
            if given and hasattr(part, "cv") and hasattr(part, "scoring"):
                if part.scoring is None and isinstance(getattr(part, "estimator", None), Pipeline):
                    part.scoring = _own_score  # scikit-learn 1.6 routes nothing to the default
                part.scoring = _weighted(part.scoring)
            is_model = hasattr(part, "t0") or hasattr(part, "predict_survival_function")
            _settle_request(part, wanted=is_model)
        routing = get_routing_for_object(model)
        if method == "fit_transform" and not routing.consumes(method, ["sample_weight"]):
            given = {}
        if groups is not None and routing.consumes(method, ["groups"]):
            given["groups"] = groups
        if given:
            return fit(X, y, **given)
    return fit(X, y)


def _settle_request(part: Any, wanted: bool) -> None:
    """Answer for a step that could take weights and has not said whether it wants them."""
    if isinstance(part, type) or not hasattr(part, "set_fit_request"):
        return
    requests = getattr(getattr(get_routing_for_object(part), "fit", None), "requests", {})
    if requests.get("sample_weight", False) is None:
        part.set_fit_request(sample_weight=wanted)


def _own_score(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    given = {} if sample_weight is None else {"sample_weight": sample_weight}
    return float(estimator.score(X, y, **given))


def _weighted(scoring: Any) -> Any:
    """Let a search's scorers have the weights if they take them, as they do without routing."""
    if isinstance(scoring, dict):
        return {name: _weighted(scorer) for name, scorer in scoring.items()}
    if not callable(scoring):
        return scoring
    asked = getattr(scoring, "_accept_sample_weight", None)
    if asked() if asked else "sample_weight" in inspect.signature(scoring).parameters:
        return _WeightedScorer(scoring)
    warn(f"An inner search's scorer, {brief(scoring)}, takes no sample_weight and goes without.")
    return scoring


class AsksForWeights:
    """A scorer that gets ``sample_weight`` from scikit-learn, with metadata routing on or off."""

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for the weights where routing is on."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """Answer what a search asks each of several scorers where routing is off."""
        return True


@dataclass(frozen=True)
class _WeightedScorer(AsksForWeights):
    scorer: Any

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        return self.scorer(estimator, X, y, sample_weight=sample_weight)
