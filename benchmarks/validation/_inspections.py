"""Ways in which lifetimes on a scale of about 5 are seen only at inspections."""

import numpy as np

END = 10.0


def inspected(life, scheme, rng):
    """Return the lower and the upper bounds of the lives."""
    n = len(life)
    if scheme == "double":
        first = rng.uniform(0, 4, n)
        last = first + rng.uniform(0, END, n)
        lower = np.where(life <= first, 0.0, np.minimum(life, last))
        return lower, np.where(life > last, np.inf, np.maximum(life, first))
    if scheme == "single":
        visits = rng.uniform(0, END, (n, 1))
    elif scheme == "periodic":  # the first visit at any time, and then one every 1.5
        visits = rng.uniform(0, 1.5, (n, 1)) + np.arange(0, END, 1.5)
    else:  # "scheduled" for each whole time, and kept to the day only if "common"
        visits = np.arange(1, END + 1) + rng.uniform(-0.4, 0.4, (n, 10)) * (scheme != "common")
    edges = np.column_stack([np.zeros(n), visits, np.full(n, np.inf)])
    after = (edges < life[:, None]).sum(axis=1)
    return edges[np.arange(n), after - 1], edges[np.arange(n), after]
