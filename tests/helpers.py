"""Data and oracles that several test modules share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from qrlearn import make_target

DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "reference_values.json").read_text())


def read_example(name):
    """Return a file of tests/data as a frame and a target."""
    frame = pd.read_csv(DATA / f"{name}.csv")
    return frame, make_target(frame["time"], frame["event"])


def weight_derivative(function, weight, step=1e-6):
    """Differentiate function(weight) by each weight, with central differences."""
    shifts = step * np.eye(len(weight))
    return np.array([(function(weight + h) - function(weight - h)) / (2 * step) for h in shifts])
