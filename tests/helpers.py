"""Data and oracles that several test modules share."""

import inspect
import json
import re
import warnings
from contextlib import contextmanager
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


def as_read(weight):
    """Scale sampling weights as a fit does. Influences are derivatives by these."""
    return weight * weight.sum() / (weight @ weight)


def documented(member, section):
    """Map each name in a section of a numpydoc docstring to what follows its colon."""
    sections = re.split(r"^(\w[\w ]*)\n-+\n", inspect.getdoc(member), flags=re.MULTILINE)
    text = dict(zip(sections[1::2], sections[2::2], strict=True)).get(section, "")
    heads = (line.partition(" : ") for line in text.splitlines() if line[:1].strip())
    return {name: kind for names, _, kind in heads for name in names.split(", ")}


@contextmanager
def messages():
    """Collect the words of all warnings. The list fills when the block ends."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield said
    said += [str(warning.message) for warning in caught]


def said_by(function, *args, **keywords):
    """Return the words of the warnings that a call gives."""
    with messages() as said:
        function(*args, **keywords)
    return said
