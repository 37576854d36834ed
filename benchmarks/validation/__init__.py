"""Do the intervals cover? Run ``python -m benchmarks.validation --help``.

A study is a public module of this package. Its docstring's first line is its title, the rest
describes its designs in Markdown, and ``CELLS`` lists its cells::

    def replicate(rng, n):
        data = make_regression(n, random_state=rng)
        model = JungJeongQRL().fit(data.data, data.target)
        lower, upper = model.confidence_interval().loc["x0"]
        return {"slope": Interval(lower, upper, data.true_params["x0"])}

    CELLS = [Cell(f"n = {n}", partial(replicate, n=n), survivors=n) for n in (100, 400)]
"""

from benchmarks.validation._cells import Cell, Target
from benchmarks.validation._outcomes import Estimate, Hit, Interval, Power, Size

__all__ = ["Cell", "Estimate", "Hit", "Interval", "Power", "Size", "Target"]
