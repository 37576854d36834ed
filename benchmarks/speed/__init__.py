"""How fast, beside the peers? Run ``python -m benchmarks.speed --help``."""
