"""Carries a model through time with an integrator."""
