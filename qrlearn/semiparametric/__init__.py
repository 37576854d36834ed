"""Regressions that leave the baseline distribution free."""
