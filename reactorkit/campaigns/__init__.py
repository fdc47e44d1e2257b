"""Paired Monte Carlo campaigns: running, scoring, saving and summarising them."""
