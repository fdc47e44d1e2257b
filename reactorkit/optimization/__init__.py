"""Dynamic optimisation: the best course of the inputs over one batch, off-line and on-line."""
