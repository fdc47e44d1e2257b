"""Dynamic optimisation: the best profile of the inputs over one batch, off-line and on-line."""
