"""Numerical loops that are written once, and run as CasADi vector operations or as machine code."""
