"""Compiles a Pyomo NLP once and solves it many times."""
