"""Regression of the mean residual life."""
