"""Results as JSON files, which hold no code."""
