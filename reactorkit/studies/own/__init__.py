"""Studies of a user's own model: from a study file, or from the model alone."""
