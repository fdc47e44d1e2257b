"""Repeated solves: more starts, robust weights, relative noise and finer grids."""
