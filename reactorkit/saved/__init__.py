"""Results as JSON files, which hold no code. docs/formats.md describes them."""
