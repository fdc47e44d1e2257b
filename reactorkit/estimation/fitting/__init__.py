"""Parameter estimation from steady and dynamic runs."""
