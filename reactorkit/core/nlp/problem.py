"""A compiled NLP together with its solver."""

from dataclasses import replace
from typing import Any

import numpy as np

from reactorkit.core.nlp import balancing
from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.embedded import EmbeddedIpopt
from reactorkit.core.nlp.external import ExternalIpopt
from reactorkit.core.nlp.profiles import Options, Profile, load_profile
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.errors import InputError

MAX_VARIABLES = 200_000
# On transport equations MUMPS's own scaling gives false singularities, and steps that take 50 times as long.
# Without it, the usual pivot tolerance of 1e-6 makes steps too inexact where the cost is nearly flat.
# IPOPT would shrink the cost until the slope of a soft limit's penalty is 100, and then stop far too early.
_FOR_SCALED_PROBLEMS: Options = {"mumps_scaling": 0, "mumps_pivtol": 1e-2, "nlp_scaling_max_gradient": 1e6}


def check_size(variables: int, what: str, remedy: str) -> None:
    """Refuses a problem before it is built."""
    if variables > MAX_VARIABLES:
        raise InputError(f"{what} needs {variables:,} variables, and the limit is {MAX_VARIABLES:,}. {remedy}")


def backend_for(nlp: CompiledNLP, profile: Profile) -> EmbeddedIpopt | ExternalIpopt:
    return ExternalIpopt(nlp, profile) if profile.executable else EmbeddedIpopt(nlp, profile)


class Problem(CompiledNLP):
    """Compiles `block` once. Each solve reads its mutable Params and fixed Vars again."""

    def __init__(
        self, block: Any, *, solver: str | Profile, time_limit: float | None = None, iteration_limit: int | None = None
    ) -> None:
        profile = solver if isinstance(solver, Profile) else load_profile(solver)
        if not profile.executable:
            profile = replace(profile, options=_FOR_SCALED_PROBLEMS | profile.options)
        if time_limit is not None:
            profile = replace(profile, options=profile.options | {"max_wall_time": float(time_limit)})
        if iteration_limit is not None:
            most = min(int(profile.options.get("max_iter", iteration_limit)), iteration_limit)
            profile = replace(profile, options=profile.options | {"max_iter": most})
        super().__init__(block, balance=True)
        self._backend = backend_for(self, profile)

    def solve(self, start: Point) -> Solution:
        """Starts warm if `start` has multipliers. The caller must look at `solved`."""
        return self._backend.solve(start)

    def is_balanced(self) -> bool:
        """Whether the row scales, which date from compiling, still suit the present values."""
        values, jacobian = self.jacobian(self.read_variables() / self.variable_scales, self.read_data())
        return bool(np.all(np.abs(np.log10(balancing.row_scales(jacobian, values))) < 2))

    def unscaled_jacobian(self, x: np.ndarray) -> Any:
        """The Jacobian of the constraints as a SciPy matrix, with rows scaled but columns in model units."""
        scaled = self.jacobian(x / self.variable_scales, self.read_data())[1].sparse()
        return scaled.multiply(1 / self.variable_scales).tocsc()
