"""The batch reactor under optimisation, off-line and on-line."""
