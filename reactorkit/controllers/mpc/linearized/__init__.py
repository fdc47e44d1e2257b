"""MPC with a linear prediction."""
