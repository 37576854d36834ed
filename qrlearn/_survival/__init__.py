"""Risk sets, product limits, censoring models and likelihoods, in NumPy and SciPy alone."""
