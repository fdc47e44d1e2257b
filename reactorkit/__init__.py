"""Model, fit and control chemical reactors with Pyomo and an embedded IPOPT."""

import lazy_loader

from reactorkit import errors as errors
from reactorkit._version import __version__ as __version__
from reactorkit.core.nlp.registration import register_solver

# The names in __init__.pyi load on first use, since Pyomo, CasADi and pandas take over a second to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_solver()
