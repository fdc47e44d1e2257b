"""Model predictive control: nonlinear, robust and linearised."""
