"""The trickle bed: its kinetics from plant data, and NMPC against PID."""
