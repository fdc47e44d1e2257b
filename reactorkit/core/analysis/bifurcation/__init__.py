"""All steady states of a model over a range of one of its values."""
