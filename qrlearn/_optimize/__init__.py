"""Solvers and automatic derivatives, in NumPy and SciPy alone."""
