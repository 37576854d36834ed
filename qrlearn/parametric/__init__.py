"""Estimators that fit a lifetime distribution by maximum likelihood."""
