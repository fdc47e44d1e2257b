"""Helpers that know nothing of reactors."""
