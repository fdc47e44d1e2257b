"""Open-loop analysis: steady states and their branches, cycles, responses and linearisation."""
