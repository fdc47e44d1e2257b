"""The reverse-flow reactor: its cyclic steady states, and MPC of its heater and its dilution."""
