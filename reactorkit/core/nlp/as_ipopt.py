"""The solver that `SolverFactory("ipopt")` returns after `register_as_ipopt`."""

import warnings
from contextlib import nullcontext
from typing import Any

from reactorkit.core.nlp.embedded import accepts, ipopt_version
from reactorkit.core.nlp.external import ExternalIpopt
from reactorkit.core.nlp.options import for_embedded
from reactorkit.core.nlp.profiles import Options, Profile
from reactorkit.core.nlp.pyomo_solver import EmbeddedSolver
from reactorkit.utils.streams import silenced

_NOT_SHIPPED = "ma27", "ma57", "ma77", "ma86", "ma97", "pardiso", "pardisomkl", "wsmp"


class AsIpopt(EmbeddedSolver):
    """Under IPOPT's own names, it also follows the habits of the executable."""

    def __init__(self, *, profile: str = "as-ipopt", name: str = "ipopt", **arguments: Any) -> None:
        super().__init__(profile=profile, name=name, **arguments)

    def version(self) -> tuple[int, ...]:
        if executable := self.executable():
            return ExternalIpopt.program(Profile(self.profile, executable=executable)).version()
        return ipopt_version()

    def _printing(self, tee: bool) -> Any:
        return nullcontext() if tee else silenced()

    def _embedded_options(self, options: Options) -> Options:
        options = for_embedded(options)
        if (wanted := options.get("linear_solver")) in _NOT_SHIPPED and not accepts({"linear_solver": wanted}):
            advice = "Set linear_solver to mumps, or give an executable= that has it."
            warnings.warn(f"The embedded IPOPT has no {wanted}, and uses MUMPS. {advice}", stacklevel=4)
            del options["linear_solver"]
        return options
