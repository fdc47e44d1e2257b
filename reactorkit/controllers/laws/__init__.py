"""Control laws that solve no optimal-control problem, and combinations of controllers."""
