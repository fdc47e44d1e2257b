"""Control laws with one step interface, and the receding-horizon driver."""
