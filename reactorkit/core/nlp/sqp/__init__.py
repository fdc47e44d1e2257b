"""Newton's method on the optimality conditions, for a problem that is solved again from a solution nearby."""
