"""Keeping clusters whole in the splitters that a user passes."""

from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import get_routing_for_object

from qrlearn._data import options
from qrlearn._utils import Array, brief, counted
from qrlearn.model_selection._split import EventStratifiedKFold

_REMEDY = "Use a number of folds, EventStratifiedKFold, or a splitter of groups such as GroupKFold."


def takes_groups(splitter: Any) -> bool:
    """Tell whether a splitter asks for ``groups``."""
    return bool(get_routing_for_object(splitter).consumes("split", ["groups"]))


def check_whole(cluster: Array, folds: list[tuple[Array, ...]]) -> None:
    """Refuse folds that would score a model on clusters that it has seen."""
    for train, test in folds:
        if n_shared := len(np.intersect1d(cluster[train], cluster[test])):
            raise ValueError(
                f"cv puts {counted(n_shared, 'cluster')} of y among both the training and the test "
                f"rows of a fold, which flatters the models that memorise. {_REMEDY}"
            )


def split_by_cluster(model: Any) -> Any:
    """Make the inner searches of a copy that is ours to change keep each cluster in one fold."""
    for part in [model, *model.get_params().values()]:
        if not (hasattr(part, "cv") and hasattr(part, "scoring")):
            continue
        if part.cv is None or options.is_number(part.cv):
            part.cv = EventStratifiedKFold() if part.cv is None else EventStratifiedKFold(part.cv)
        elif not (isinstance(part.cv, EventStratifiedKFold) or takes_groups(part.cv)):
            raise ValueError(
                f"An inner search has cv={brief(part.cv)}, which would split the clusters of y. "
                f"{_REMEDY}"
            )
    return model
