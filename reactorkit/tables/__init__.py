"""The one reader of plant files."""
