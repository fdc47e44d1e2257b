"""Reactors that are written as chemical equations."""
