"""The estimators at their defaults on real cohorts."""
