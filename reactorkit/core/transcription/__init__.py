"""Writes a model's equations into a Pyomo NLP, by collocation in time."""
