"""The reduced-space method: the search moves only the unknowns, and each run is solved by itself."""
