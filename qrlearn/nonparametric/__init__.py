"""Estimators that assume no form for the lifetime distribution."""
