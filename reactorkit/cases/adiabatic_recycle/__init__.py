"""The adiabatic plug-flow reactor with recycle: the dissipative PI law, and NMPC beside it."""
