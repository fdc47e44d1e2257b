"""What follows from a solved fit: intervals, tests, validation and the next runs."""
