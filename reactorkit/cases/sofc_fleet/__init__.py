"""Staggered installation of ageing fuel-cell modules."""
