"""Minimises the weighted sum of squares of a fit."""
