"""Tests and intervals that compare several estimates of residual life."""
