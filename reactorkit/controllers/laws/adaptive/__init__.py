"""Adaptive control of models that are linear in their unknown parameters."""
