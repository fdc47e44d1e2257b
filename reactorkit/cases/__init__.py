"""The built-in systems: their catalogue, their studies, and code that serves one system only."""
