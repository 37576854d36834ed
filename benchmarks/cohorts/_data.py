"""Cohorts of the SurvSet package, each with a question that its follow-up can answer."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qrlearn import KaplanMeierQRL, make_target

NAMES = (
    *("Aids2", "Dialysis", "Framingham", "GBSG2", "Pbc3", "TRACE", "UnempDur", "Unemployment"),
    *("acath", "burn", "dataDIVAT1", "dataDIVAT2", "dataDIVAT3", "diabetes", "divorce", "e1684"),
    *("flchain", "follic", "hepatoCellular", "mgus", "nki70", "nwtco", "ova", "prostate"),
    *("prostateSurvival", "retinopathy", "rott2", "scania", "smarto", "stagec", "support2", "uis"),
    *("vlbw", "wpbc", "zinc"),
)
_QUANTILES = np.array([0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5])
_MOST_ROWS, _MOST_LEVELS, _MOST_COLUMNS, _EVENTS_A_COLUMN = 20_000, 8, 12, 15


@dataclass(frozen=True)
class Cohort:
    name: str
    X: pd.DataFrame
    """The columns that a careful analyst would fit without a penalty."""
    wide: pd.DataFrame
    """Every usable column."""
    y: np.ndarray
    t0: float
    quantile: float


def load(name, share_before=0.15):
    """Put t0 after this share of the events. Return None if the survivors allow no question."""
    from SurvSet.data import SurvLoader

    frame = SurvLoader().load_dataset(ds_name=name)["df"].query("time > 0")
    frame = frame.sample(frac=1, random_state=0)[:_MOST_ROWS].reset_index(drop=True)
    y = make_target(frame["time"].astype(float), frame["event"] > 0)
    t0 = float(np.quantile(y["time"][y["event"]], share_before))
    alive = y["time"] > t0
    late = np.quantile(y["time"][alive] - t0, 0.9)
    curve = KaplanMeierQRL(t0=t0, quantile=_QUANTILES[0]).fit(None, y)
    within = _QUANTILES[
        0.6 * (1 - curve.predict_survival_function(None, late).item()) >= _QUANTILES
    ]
    wide = _numeric_table(frame)
    room = min(_MOST_COLUMNS, y["event"][alive].sum() // _EVENTS_A_COLUMN)
    columns = _unrelated(wide[alive], room)
    if not (len(within) and columns):
        return None
    return Cohort(name, wide[columns], wide, y, t0, float(within[-1]))


def _numeric_table(frame):
    """Fill numbers with their median, code the commonest levels, and drop what hardly varies."""
    columns = {}
    for name in (name for name in frame if name.startswith("num_")):
        values = frame[name].astype(float)
        columns[name] = values.fillna(values.median())
    for name in (name for name in frame if name.startswith("fac_")):
        labels = frame[name].astype(str)
        sizes = labels.value_counts()
        for label in sorted(sizes.index, key=lambda label: (-sizes[label], label))[1:_MOST_LEVELS]:
            columns[f"{name}={label}"] = (labels == label) * 1.0
    fewest = max(15, 0.05 * len(frame))
    return pd.DataFrame(
        {
            name: values
            for name, values in columns.items()
            if values.notna().all() and len(values) - values.value_counts().max() >= fewest
        }
    )


def _unrelated(table, room):
    """Take columns in turn, unless one is nearly a combination of those before it."""
    taken = []
    for name in table.columns[table.std() > 0]:
        correlation = np.atleast_2d(table[[*taken, name]].corr())
        if len(taken) < room and np.linalg.eigvalsh(correlation)[0] > 0.01:
            taken.append(name)
    return taken
