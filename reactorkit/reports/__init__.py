"""Presents results: as tables and figures, on a terminal, as a page and in a folder."""
