"""A compiled NLP together with its solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from reactorkit.core.nlp import balancing
from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.diagnosis import explain_failure
from reactorkit.core.nlp.embedded import EmbeddedIpopt
from reactorkit.core.nlp.external import ExternalIpopt
from reactorkit.core.nlp.profiles import Options, Profile, load_profile
from reactorkit.core.nlp.scaled import Scaled
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.core.nlp.sqp.choice import system_for
from reactorkit.core.nlp.sqp.method import Newton
from reactorkit.core.nlp.sqp.systems import pattern
from reactorkit.errors import InputError

MAX_VARIABLES = 200_000
# On transport equations MUMPS's own scaling gives false singularities, and steps that take 50 times as long.
# Without it, the usual pivot tolerance of 1e-6 makes steps too inexact where the cost is nearly flat.
# IPOPT would shrink the cost until the slope of a soft limit's penalty is 100, and then stop far too early.
_FOR_SCALED_PROBLEMS: Options = {"mumps_scaling": 0, "mumps_pivtol": 1e-2, "nlp_scaling_max_gradient": 1e6}
_TRIES, _PAUSE = 3, 8  # after three failures in a row, Newton steps are tried in only every eighth solve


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
        self._profile, self._backend = profile, backend_for(self, profile)

    @cached_property
    def newton(self) -> Newton | None:
        system = system_for(self)
        return Newton(self, system) if system else None

    def solve(self, start: Point, *, newton_when_cold: bool = False) -> Solution:
        """Starts warm if `start` has multipliers. The caller must look at `solved`.

        A warm start first takes Newton steps, and IPOPT tests where they end. If they fail, IPOPT begins anew.
        """
        backend, options = self._backend, self._profile.options | self._profile.warm_options
        most_steps = min(self._profile.newton_steps, int(options.get("max_iter", self._profile.newton_steps)))
        is_near = start.row_duals is not None or newton_when_cold
        if not is_near or not most_steps or isinstance(backend, ExternalIpopt) or not self.newton:
            return backend.solve(start)
        began, problem = perf_counter(), Scaled(self)
        tolerance, deadline = float(options.get("tol", 1e-8)) / 2, began + float(options.get("max_wall_time", "inf"))
        most_steps *= start.ipopt_streak < _TRIES or start.ipopt_streak % _PAUSE == 0
        candidate, steps = self.newton.converge(problem, problem.iterate(start), tolerance, most_steps, deadline)
        if candidate is None or not (solution := backend.test(problem, candidate)).solved:
            solution = backend.solve(start)
            solution = replace(solution, point=replace(solution.point, ipopt_streak=start.ipopt_streak + 1))
        return replace(solution, iterations=steps + (solution.iterations or 0), seconds=perf_counter() - began)

    def solve_warm_or_cold(self, warm: Point | None, cold: Callable[[], Point]) -> tuple[Solution, list[str]]:
        """Starts cold if there is no warm start, or if that fails. Returns the last attempt, and why any failed."""
        failures = []
        for start in (warm, None) if warm else (None,):
            if (solution := self.solve(start or cold())).solved:
                break
            failures.append(explain_failure(self, solution))
        return solution, failures

    def prepare_update(self, solution: Point) -> bool:
        """Whether `update` can follow. No solve may come between the two."""
        problem = Scaled(self)
        return self.newton is not None and self.newton.prepare(problem, problem.iterate(solution))

    def update(self) -> Point | None:
        """The prepared solution, corrected for the present Params by one quadratic program; None if that fails."""
        assert self.newton is not None
        problem = Scaled(self)
        found = self.newton.update(problem)
        if found is None:
            return None
        assert found.multipliers is not None
        return problem.point(found.x, found.multipliers)

    def is_balanced(self) -> bool:
        """Whether the row scales, which date from compiling, still suit the present values."""
        values, jacobian = self.jacobian(self.read_variables() / self.variable_scales, self.read_data())
        return bool(np.all(np.abs(np.log10(balancing.row_scales(jacobian, values))) < 2))

    def unscaled_jacobian(self, x: np.ndarray) -> Any:
        """The Jacobian of the constraints as a SciPy matrix, with rows scaled but columns in model units."""
        scaled = pattern(self.jacobian.sparsity_out(1))
        scaled.data[:] = self.jacobian(x / self.variable_scales, self.read_data())[1].nonzeros()
        return scaled.multiply(1 / self.variable_scales).tocsc()
