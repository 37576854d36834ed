"""The Dirichlet-process mixture of Weibulls."""
