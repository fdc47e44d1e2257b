"""Lets the collocation of a problem pass through zero, where a species under a root or a logarithm runs out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_fixed

from reactorkit.core.model.domain import domain_of
from reactorkit.core.model.equations import Equations, Symbol
from reactorkit.core.results.state import State
from reactorkit.core.symbolic.guards import Guard, guards_in, is_fractional, replay_guarded, switches_in, through_zero
from reactorkit.core.symbolic.operations import WITH_PYOMO
from reactorkit.errors import InputError, listed

POWER_WIDTH, LOGARITHM_WIDTH = 1e-6, 1e-14  # shares of the size of a base


class GuardedEquations:
    """Writes the expressions of one problem. The widths of its guards are Params, which follow the sizes."""

    def __init__(self, problem: Any, guess: State) -> None:
        self._problem, self._guess, self._whole = problem, guess, guess.model.equations
        self._unknowns = [*self._whole.states, *self._whole.algebraics]
        self._moving = {symbol.label for symbol in self._unknowns}
        self._scales = np.array([symbol.scale for symbol in self._unknowns])
        self._guards: dict[tuple[int, ...], list[Guard]] = {}
        self._widths: dict[Guard, Any] = {}
        self._stopping: set[str] | None = None

    @classmethod
    def of(cls, block: Any, guess: State) -> "GuardedEquations":
        problem = block.model()
        if not hasattr(problem, "_sized"):
            problem._sized = cls(problem, guess)
        return problem._sized

    def values(self, slots: Sequence[int], leaves: Mapping[str, Any], computed: dict[int, Any]) -> list[Any]:
        if (key := tuple(slots)) not in self._guards:
            if switches := switches_in(self._whole.tape, slots, self._moving):
                raise InputError(_no_derivative(self._whole.tape.leaves(switches[0].operands[:1])))
            self._guards[key] = guards_in(self._whole.tape, slots, self._moving)
            if new := [guard for guard in self._guards[key] if guard not in self._widths]:
                widths = pyo.Param(range(len(new)), mutable=True, initialize=0.0, within=pyo.Reals)
                self._problem.add_component(f"guard_width_{len(self._widths)}", widths)
                self._widths |= zip(new, widths.values(), strict=True)
                self.resize({})
        return replay_guarded(self._whole.tape, slots, leaves, WITH_PYOMO, computed, self._guards[key], self._stand_in)

    def _stand_in(self, guard: Guard, operands: list[Any]) -> Any:
        if guard.operation == "**" and is_fixed(operands[1]) and not is_fractional(pyo.value(operands[1])):
            return WITH_PYOMO["**"](*operands)
        return through_zero(guard, operands, self._widths[guard], WITH_PYOMO)

    @property
    def has_guards(self) -> bool:
        return bool(self._widths)

    def resize(self, sizes: Mapping[str, float]) -> None:
        """`Problem` calls this with the sizes of the variables, by name."""
        if not self._widths:
            return
        self._scales = np.array(
            [sizes.get(s.name, scale) for s, scale in zip(self._unknowns, self._scales, strict=True)]
        )
        domain = domain_of(self._whole, [guard.slot for guard in self._widths])
        for guard, size in zip(domain.guards, domain.sizes(self._scales, self._guess.known).tolist(), strict=True):
            if guard in self._widths:
                self._widths[guard].set_value(size * (LOGARITHM_WIDTH if guard.is_logarithm else POWER_WIDTH))

    def states_in_time(self, equations: Equations) -> list[Symbol]:
        """A polynomial dips below the zero at which such a state stops, so a bound there would bend the solution."""
        if self._stopping is None:
            self._stopping = domain_of(self._whole).stopping_at_zero(self._scales, self._guess.known)
        return [replace(s, lower=-np.inf) if s.label in self._stopping else s for s in equations.states]


def _no_derivative(names: list[str]) -> str:
    return (
        f"An Expr_if on {listed(names, 4)} has no derivative where it switches, so no optimiser can take it; simulate, "
        "the plant of a closed loop and an EKF can. In place of Expr_if(x > limit, a, b), write the smooth form "
        "b + (a - b) * (1 + tanh((x - limit) / width)) / 2."
    )
