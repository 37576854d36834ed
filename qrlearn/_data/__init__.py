"""The data layer: the target, validation, column coding and the survivors at t0."""
