"""The receding-horizon driver: a controller, its estimators and a simulated plant in closed loop."""
