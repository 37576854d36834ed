"""Draw the figure of the README and the manual: ``python docs/figure.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from qrlearn import DoublyRobustQRL, KaplanMeierQRL, compare_paths
from qrlearn.datasets import load_rotterdam
from qrlearn.plotting import plot_forest

X, y = load_rotterdam(return_X_y=True)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")

nodes = np.where(X["nodes"] > 0, "Node-positive", "Node-negative")
times = np.arange(0, 6.1, 0.5)
compare_paths(KaplanMeierQRL(quantile=0.25), y, nodes, t0=times).plot(unit="years", ax=left)
left.set(xlabel="Years since surgery", ylabel="Further years that 3 in 4 survivors live")

plot_forest(DoublyRobustQRL(t0=2.0, quantile=0.25).fit(X, y), ax=right)
right.set_xlabel("Time ratio two years after surgery (95% interval)")

for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("rotterdam.png"), dpi=130)
