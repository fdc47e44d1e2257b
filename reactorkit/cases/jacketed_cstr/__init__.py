"""Control of the jacketed CSTR under uncertain kinetics."""
