"""Expressions recorded on a tape, and their evaluation with Pyomo or CasADi."""
