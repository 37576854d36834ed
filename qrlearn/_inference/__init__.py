"""The inference layer: test, profile, invert, grid and bootstrap any statistic."""
