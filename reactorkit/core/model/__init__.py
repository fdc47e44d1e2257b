"""From a Pyomo DAE block to its equations at one time point."""
