"""Comparisons of residual life between groups and between times."""

from qrlearn._comparison.groups import compare_groups
from qrlearn._comparison.results import GroupComparison, TimeComparison
from qrlearn._comparison.times import compare_times

__all__ = ["GroupComparison", "TimeComparison", "compare_groups", "compare_times"]
