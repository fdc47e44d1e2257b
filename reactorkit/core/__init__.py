"""Declaring, discretising, compiling, solving and simulating. Knows no particular reactor."""
