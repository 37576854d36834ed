"""Plots of fitted models. Paths, regions, diagnostics and comparisons draw themselves."""

from qrlearn.plotting._effect import plot_effect
from qrlearn.plotting._forest import plot_forest

__all__ = ["plot_effect", "plot_forest"]
