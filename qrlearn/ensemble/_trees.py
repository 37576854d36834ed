"""Poisson boosting on several folds at once, stopped where their held-out loss is least."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qrlearn._utils import Array

_PATIENCE = 2.0  # over the learning rate: the rounds that may pass without a better loss
# One fold's loss is least where its own noise sets in. The mean of several has less, and gains
# from going on: by this factor, and by one round over the learning rate.
_OVERSHOOT = 1.25
_LEAST_GAIN = 1e-6  # in log-likelihood: less is rounding
_LEAST_LEAF_EVENTS = 3.0  # expected
_LEAF_RIDGE = 10.0  # in events, which a leaf needs to get half of its estimated effect
# Splits at random thresholds smooth a fit, which pays until there are events enough to place them.
_EXACT_SPLIT_EVENTS = 20_000
_COLUMN_SHARE = 0.5  # that each split may choose from
_LONGEST_STEP = 2.0  # of a leaf, in log hazard: Newton's step overshoots where few were expected
_LEAST_GROUP = 20  # episodes on each side of a split of labels


class Counts(NamedTuple):
    """Episodes as a tree sees them. `expected` is their events under the model so far."""

    features: Array
    events: Array
    expected: Array


@dataclass(frozen=True)
class Growth:
    """How trees are grown."""

    learning_rate: float
    max_iter: int
    max_leaf_nodes: int | None
    """None until the data have set it."""
    seed: int


def boost(
    folds: Iterable[tuple[Counts, Counts]], categorical: list[int], growth: Growth
) -> tuple[list[Any], int]:
    """Return the trees of each fold's training part, None if it has none, and their number."""
    started = [
        _Member(train, test, categorical, growth, number)
        if len(test.events) and _can_split(train)
        else None
        for number, (train, test) in enumerate(folds)
    ]
    members = [member for member in started if member]
    losses, best, wanted = [sum(member.loss() for member in members)], 0, 0
    while members and len(losses) <= growth.max_iter:
        for member in members:
            member.grow()
        losses.append(sum(member.loss() for member in members))
        best = len(losses) - 1 if losses[-1] < losses[best] - _LEAST_GAIN else best
        wanted = best if len(started) == 1 else int(_OVERSHOOT * best + 1 / growth.learning_rate)
        if len(losses) > max(wanted, best + _PATIENCE / growth.learning_rate):
            break
    wanted = min(wanted, growth.max_iter)
    return [member and member.finished(wanted) for member in started], wanted


def _can_split(train: Counts) -> bool:
    enough = train.expected.sum() >= 2 * _LEAST_LEAF_EVENTS
    return bool(enough) and any(np.ptp(np.nan_to_num(own, nan=-1)) for own in train.features.T)


class _Member:
    def __init__(
        self, train: Counts, test: Counts, categorical: list[int], growth: Growth, number: int
    ) -> None:
        import lightgbm

        options = {
            "objective": "none",
            "learning_rate": growth.learning_rate,
            "num_leaves": growth.max_leaf_nodes,
            "extra_trees": bool(train.events.sum() < _EXACT_SPLIT_EVENTS),
            "feature_fraction_bynode": _COLUMN_SHARE,
            "min_sum_hessian_in_leaf": _LEAST_LEAF_EVENTS,
            "lambda_l2": _LEAF_RIDGE,
            "max_delta_step": _LONGEST_STEP,
            "min_data_in_leaf": 0,  # rows are no measure of information here: events are
            "min_data_in_bin": 1,
            "min_data_per_group": _LEAST_GROUP,
            "feature_pre_filter": False,
            "seed": (growth.seed + number) % (2**31 - 1),
            "num_threads": 1,
            "deterministic": True,
            "force_row_wise": True,
            "metric": "none",
            "verbose": -1,
        }
        # LightGBM bins the features, and needs them no longer.
        self.train, self.test = (part._replace(features=np.empty(0)) for part in (train, test))
        keywords: dict[str, Any] = {"categorical_feature": categorical, "params": options}
        data = lightgbm.Dataset(train.features, **keywords)
        self.booster = lightgbm.Booster(options, data)
        self.booster.add_valid(lightgbm.Dataset(test.features, reference=data, **keywords), "test")

    def grow(self) -> None:
        self.booster.update(fobj=self._derivatives)

    def _derivatives(self, score: Array, _: Any) -> tuple[Array, Array]:
        expected = self.train.expected * np.exp(score)
        return expected - self.train.events, expected

    def loss(self) -> float:
        """Return minus the Poisson log-likelihood of the held-out episodes."""

        def measure(score: Array, _: Any) -> tuple[str, float, bool]:
            return "loss", self.test.expected @ np.exp(score) - self.test.events @ score, False

        return float(self.booster.eval_valid(measure)[0][2])

    def finished(self, n_trees: int) -> Any:
        """Return the first trees alone, without the data; None if there are none."""
        import lightgbm

        if not n_trees:
            return None
        return lightgbm.Booster(model_str=self.booster.model_to_string(num_iteration=n_trees))
