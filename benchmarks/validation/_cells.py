"""Studies, their cells, and the targets that the figures are held to."""

import importlib
import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

ROUNDED = (
    "A quantile of rounded times is one of the rounded values, and so are the interval's ends. "
    "It must hold whole steps, which makes it conservative. Use it as it is, or record finer times."
)


@dataclass(frozen=True)
class Target:
    """What is asked of one outcome. Rates are in percent; an estimate is judged by its SD.

    Without `band`, coverage and size get the usual bands, power must reach the published figure
    within simulation error, and a standard deviation is only reported.
    """

    band: tuple[float, float] | None = None
    published: float | None = None
    published_replicates: int | None = None
    """With this, the published power's own simulation error is allowed for."""
    max_bias: float | None = None
    judged: bool = True
    """False for a figure shown for comparison: a published variant, a broken assumption."""


@dataclass(frozen=True)
class Cell:
    """One design. `replicate(rng)` simulates one study and returns its outcomes by name."""

    name: str
    replicate: Callable
    survivors: float = 200
    """About how many rows outlive t0. Under 200, coverage has the wider band."""
    targets: Mapping[str, Target] = field(default_factory=dict)
    note: str = ""
    """Why the cell misses by more than chance, and what a user should do there."""
    table: str = ""
    """The heading of the table that shows this cell, with one column an outcome."""
    replicates: int = 1000
    """Set by the cell's cost, and the same whether it passes or not."""

    def target(self, outcome):
        return self.targets.get(outcome, Target())

    def band(self, outcome, figure):
        """Return the range that a figure must lie in, or None if it is only reported."""
        target = self.target(outcome)
        if not target.judged:
            return None
        if target.band:
            return target.band
        if figure.kind == "coverage":
            return (93.5, 96.5) if self.survivors >= 200 else (92.5, 97.5)
        if figure.kind == "size":
            return (3.5, 6.5)
        if figure.kind == "power" and target.published is not None:
            theirs = target.published * (100 - target.published)
            variance = figure.error**2 + theirs / (target.published_replicates or math.inf)
            return (target.published - 2 * variance**0.5, 100.0)
        return None

    def met(self, outcome, figure):
        """Tell whether a figure meets its target; None if it has none."""
        target, checks = self.target(outcome), []
        if band := self.band(outcome, figure):
            checks.append(band[0] <= round(figure.value, 9) <= band[1])
        if target.judged and target.max_bias is not None:
            checks.append(abs(figure.bias) <= target.max_bias)
        return all(checks) if checks else None

    def nearly_met(self, outcome, figure):
        """Tell whether a figure is outside its band by no more than twice its simulation error."""
        low, high = self.band(outcome, figure) or (-math.inf, math.inf)
        return 1e-9 < max(low - figure.value, figure.value - high) <= 2 * figure.error


def study_names():
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [module.name for module in modules if not module.name.startswith("_")]


def load_study(name):
    study = importlib.import_module(f"{__package__}.{name}")
    keys = [cell_key(cell) for cell in study.CELLS]
    if repeated := {key for key in keys if keys.count(key) > 1}:
        raise ValueError(f"Study {name} has several cells named {sorted(repeated)}.")
    return study


def cell_key(cell):
    return f"{cell.table}: {cell.name}" if cell.table else cell.name
