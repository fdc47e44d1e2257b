"""Ring detection in a rotary lime kiln, from the temperatures of its shell."""
