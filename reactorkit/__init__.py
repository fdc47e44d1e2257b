__version__ = "0.1.0"
from reactorkit._registration import register_solver
register_solver()
