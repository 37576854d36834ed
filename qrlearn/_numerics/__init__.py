"""The numerics layer: curves, equations and solvers, in NumPy and SciPy alone."""
