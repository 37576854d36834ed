"""The columns that a wrapped model is shown."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qrlearn._data.columns import ColumnCoder, level_numbers


@dataclass(frozen=True)
class Labelled:
    """A column of labels that the model's own options name, and which it so gets uncoded."""

    name: str
    coded: list[str]
    levels: list[Any]
    as_category: bool

    @classmethod
    def find(
        cls, coder: ColumnCoder, by_name: Collection[str], in_formula: Collection[str]
    ) -> tuple["Labelled", ...]:
        """Pick the columns. A formula gets categories, to code them alike in every replicate."""
        return tuple(
            cls(name, [coder.names[k] for k in coder.positions(name)], levels, name not in by_name)
            for name, levels in zip(coder.columns, coder.levels, strict=True)
            if levels is not None and (name in by_name or name in in_formula)
        )

    def restore(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Put the labels back in place of their coded columns."""
        codes = level_numbers(frame[self.coded].to_numpy())
        # lifelines looks a stratum up by its label, and pandas would take a boolean for a mask.
        levels = [int(level) if isinstance(level, bool) else level for level in self.levels]
        labels = pd.Categorical.from_codes(codes, self.levels if self.as_category else levels)
        restored = frame.drop(columns=self.coded)
        restored[self.name] = labels if self.as_category else np.asarray(labels)
        return restored
