"""The built-in models, one file for each system."""

from reactorkit.models.trickle_bed import TrickleBed

__all__ = ["TrickleBed"]
