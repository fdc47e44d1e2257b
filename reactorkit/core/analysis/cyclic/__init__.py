"""Cyclic steady states of models with a jump."""
