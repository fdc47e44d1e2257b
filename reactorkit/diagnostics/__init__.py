"""`check`: what is wrong with a model, in its own names."""
