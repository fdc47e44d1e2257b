"""Designs the next experiment, for precise estimates or to tell rival models apart."""
