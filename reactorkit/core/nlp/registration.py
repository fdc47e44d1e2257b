"""Makes `SolverFactory("reactorkit")` available without importing Pyomo before anyone needs it.

Pyomo has no entry point for solver plugins, and importing it would slow down every command's start.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

FACTORY_MODULE = "pyomo.opt.base.solvers"
_DOC = "The IPOPT that is embedded in reactorkit"


def _new_solver(**options: Any) -> Any:
    from reactorkit.core.nlp.pyomo_solver import EmbeddedSolver

    return EmbeddedSolver(**options)


def _register(module: ModuleType) -> None:
    module.SolverFactory.register("reactorkit", doc=_DOC)(_new_solver)


class _RegisterOnImport:
    """An import hook that removes itself once Pyomo's solver factory has loaded."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name != FACTORY_MODULE:
            return None
        sys.meta_path.remove(self)
        spec: Any = find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            _register(module)

        spec.loader.exec_module = execute_and_register
        return spec


def register_as_ipopt() -> None:
    """Makes reactorkit's solver the one that Pyomo's `SolverFactory` gives for "ipopt" and "ipopt_v2".

    parmest, IDAES and many scripts ask for IPOPT by these names. After this call they need no executable, for the rest
    of this process. Nothing else in reactorkit takes these names.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import reactorkit as rk
        >>> rk.register_as_ipopt()  # doctest: +SKIP
        >>> results = pyo.SolverFactory("ipopt").solve(model)  # doctest: +SKIP
    """
    from pyomo.environ import SolverFactory  # which registers Pyomo's own, and so must come first

    from reactorkit.core.nlp.as_ipopt import AsIpopt

    for name in ("ipopt", "ipopt_v2"):
        SolverFactory.register(name, doc=_DOC)(AsIpopt)


def register_solver() -> None:
    if FACTORY_MODULE in sys.modules:
        _register(sys.modules[FACTORY_MODULE])
    else:
        sys.meta_path.insert(0, _RegisterOnImport())
