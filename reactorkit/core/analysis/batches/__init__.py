"""Newton's method on many steady states or time elements at once, with the sensitivities of the solutions."""
