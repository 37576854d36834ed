"""The base classes that give every estimator its common interface."""
