"""Residual life read off the survival models of other libraries."""
