"""What every result has in common, and the two basic ones: `State` and `Trajectory`."""
