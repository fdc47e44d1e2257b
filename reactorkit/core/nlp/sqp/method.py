"""Newton steps from a solution nearby: until they converge, or a single one that is prepared in advance."""

from time import perf_counter

import numpy as np

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.scaled import Iterate, Scaled
from reactorkit.core.nlp.sqp.quadratic import QuadraticProgram, Residuals
from reactorkit.core.nlp.sqp.systems import Limits, System, pattern
from reactorkit.core.symbolic.numeric import BufferedCall

_GUESSES, _GUESSES_IN_AN_UPDATE = 12, 40  # of the limits that bind; each takes a factorisation
_MOST_MISSED = 1e-3  # by a scaled row after an update; more shows that the linearisation does not reach that far
_FAST = 0.05  # while each step leaves less of the error than this, the old factorisation serves


class Newton:
    def __init__(self, nlp: CompiledNLP, system: System) -> None:
        self._program = QuadraticProgram(system)
        self._limits = Limits(pattern(nlp.jacobian.sparsity_out(1)))
        self._values, self._gradient, self._jacobian, self._hessian = (
            BufferedCall(function, function.name_in(), function.name_out()) for function in nlp.for_many_solves
        )

    def _residuals(self, problem: Scaled, x: np.ndarray) -> Residuals:
        rows, nonzeros = self._jacobian(x, problem.data)
        self._limits.set(nonzeros)
        values, (_, gradient) = np.concatenate([rows, x]), self._gradient(x, problem.data)
        is_equality = problem.lower == problem.upper
        return Residuals(gradient, self._limits, values - problem.lower, values - problem.upper, is_equality)

    def _linearise(self, problem: Scaled, x: np.ndarray, multipliers: np.ndarray) -> bool:
        """At the `x` of the last residuals."""
        (hessian,) = self._hessian(x, problem.data, np.ones(1), multipliers[: problem.rows])
        return self._program.linearise(hessian, self._limits.jacobian.data)

    @np.errstate(all="ignore")
    def converge(
        self, problem: Scaled, start: Iterate, tolerance: float, most_steps: int, deadline: float
    ) -> tuple[Iterate | None, int]:
        """A solution, or None as soon as the steps do not head for a minimum; and the number of steps."""
        bounds = problem.lower[problem.rows :], problem.upper[problem.rows :]
        x, errors = start.x.clip(*bounds), [np.inf, np.inf]
        multipliers = np.zeros(len(problem.lower)) if start.multipliers is None else start.multipliers
        for steps in range(most_steps + 1):
            at = self._residuals(problem, x)
            error = _error(at, multipliers)
            if error <= tolerance:
                return Iterate(x, multipliers), steps
            if not error < max(errors[-2:]) / 2 or steps == most_steps or perf_counter() > deadline:
                break
            if (not steps or error > _FAST * errors[-1]) and not self._linearise(problem, x, multipliers):
                break
            if (found := self._program.solve(at, multipliers, _GUESSES)) is None:
                break
            x, multipliers = (x + found[0]).clip(*bounds), found[1]
            errors.append(error)
        return None, steps

    @np.errstate(all="ignore")
    def prepare(self, problem: Scaled, solution: Iterate) -> bool:
        """Factorises at a solution, so that `update` has little left to do."""
        assert solution.multipliers is not None
        at, self._prepared = self._residuals(problem, solution.x), solution
        is_regular = self._linearise(problem, solution.x, solution.multipliers)
        return is_regular and self._program.hold(at.sides(solution.multipliers))

    @np.errstate(all="ignore")
    def update(self, problem: Scaled) -> Iterate | None:
        """One step from the prepared solution, for the numbers of `problem`. None if it cannot be trusted."""
        x, multipliers = self._prepared.x, self._prepared.multipliers
        assert multipliers is not None
        found = self._program.solve_exactly(self._residuals(problem, x), multipliers, _GUESSES_IN_AN_UPDATE)
        if found is None:
            return None
        x, rows = x + found[0], problem.rows
        _, values = self._values(x, problem.data)
        missed = np.maximum(values - problem.upper[:rows], problem.lower[:rows] - values).max(initial=0.0)
        return Iterate(x, found[1]) if missed <= _MOST_MISSED and np.isfinite(x).all() else None


def _error(at: Residuals, multipliers: np.ndarray) -> float:
    """IPOPT's measure of optimality, without its allowance for large multipliers."""
    gradient = at.gradient + at.limits.force(multipliers)
    slack = np.where(multipliers > 0, -at.over_upper, at.over_lower)
    complementarity = np.where((multipliers == 0) | at.is_equality, 0.0, np.abs(multipliers) * slack)
    return float(np.concatenate([np.abs(gradient), at.over_upper, -at.over_lower, complementarity]).max())
