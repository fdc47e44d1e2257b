"""Where a model's equations are defined: the bases of their roots, fractional powers and logarithms are positive."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress, product
from typing import Any

import casadi
import numpy as np

from reactorkit.core.model.equations import Equations
from reactorkit.core.symbolic.guards import (
    Guard,
    blended,
    guards_in,
    if_fractional,
    replay_guarded,
    switches_in,
    through_zero,
)
from reactorkit.core.symbolic.numeric import NumericFunction
from reactorkit.core.symbolic.operations import WITH_CASADI

# Shares of the size of a base.
_OUTSIDE = 1e-5  # how far below zero it may stray, before the model counts as undefined
_INSIDE = 1e-14  # where it is put back
_MOST_CORNERS = 6  # inputs, whose bounds are all combined


class Domain:
    """Of the equations, and of the quantities `also`. Vectors of values hold the states and then the algebraics."""

    def __init__(self, equations: Equations, also: tuple[int, ...] = ()) -> None:
        self._equations, unknowns = equations, [*equations.states, *equations.algebraics]
        self._rows = [row.slot for row in (*equations.rates, *equations.residuals)]
        tape, moving = equations.tape, {symbol.label for symbol in unknowns}
        self.switches = switches_in(tape, self._rows, moving)
        self.guards = sorted([*guards_in(tape, [*self._rows, *also], moving), *self.switches])
        # A discretised profile dips below zero at a front, and must be free to.
        of_profiles = set(equations.profile_guards([guard.slot for guard in self.guards]))
        # So does the base in a branch that is not taken.
        free = {*(s.slot for s in self.switches), *tape.order([n for s in self.switches for n in s.operands[2:]])}
        self._is_strict = np.array([g not in of_profiles and g.slot not in free for g in self.guards], dtype=bool)
        self._logarithms = self._is_strict & np.array([guard.is_logarithm for guard in self.guards], dtype=bool)
        logged = set(equations.tape.leaves([guard.operands[0] for guard in compress(self.guards, self._logarithms)]))
        self.under_logarithms = np.array([symbol.label in logged for symbol in unknowns], dtype=bool)

    @cached_property
    def _bases(self) -> NumericFunction:
        """A row for each guard: whether it applies, its base, and the gradient of that."""
        equations = self._equations
        bases = equations.symbolic([guard.operands[0] for guard in self.guards])
        exponents = equations.symbolic([guard.operands[-1] for guard in self.guards])
        applies = [
            (exponents[n] > 0) * (casadi.floor(exponents[n]) != exponents[n]) if guard.operation == "**" else 1.0
            for n, guard in enumerate(self.guards)
        ]
        gradients = casadi.jacobian(bases, casadi.vertcat(*equations.symbols[:2]))
        return NumericFunction(equations.symbols, casadi.horzcat(casadi.vertcat(*applies), bases, gradients))

    def sizes(self, scales: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Of each base: by how much it changes when the unknowns change by their scales."""
        if not self.guards:
            return np.zeros(0)
        return np.nan_to_num(np.abs(self._bases(scales, known)[:, 2:]) @ scales, posinf=0.0).clip(min=1e-50)

    def rows(self, sizes: Any, width: Any) -> Any:
        """The rates and the residuals for CasADi, with guards as wide as that share of the `sizes`."""
        numbers = {guard: n for n, guard in enumerate(self.guards)}

        def stand_in(guard: Guard, operands: list[Any]) -> Any:
            size = sizes[numbers[guard]]
            if guard.is_switch:
                return blended(operands, size * width)
            value = through_zero(guard, operands, size * (_INSIDE if guard.is_logarithm else width), WITH_CASADI)
            if self._is_strict[numbers[guard]]:
                value = casadi.if_else(operands[0] < -_OUTSIDE * size, np.nan, value)
            return if_fractional(guard, operands, value)

        equations = self._equations
        if not self.guards:
            return equations.symbolic(self._rows)
        rows = replay_guarded(equations.tape, self._rows, equations.leaves, WITH_CASADI, {}, self.guards, stand_in)
        return casadi.densify(casadi.vertcat(*rows))

    def bases(self, values: np.ndarray, known: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By what share of its size each base is clear of zero, or infinity if it need not be; and its gradient."""
        table = self._bases(values, known)
        clear = np.where(self._is_strict & (table[:, 0] > 0), table[:, 1] / sizes - _INSIDE, np.inf)
        return clear, table[:, 2:] / sizes[:, None]

    def inside(self, rows: np.ndarray, known: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Rows of values, with what has run out put back just above zero, so that every quantity has a value."""
        if not self._is_strict.any():
            return rows
        every = np.broadcast_to(known, (len(rows), known.shape[-1]))  # `known` is one row, or has one for each
        rows, sizes = rows.copy(), self.sizes(scales, every[0])
        for values, given in zip(rows, every, strict=True):
            for _ in range(3):  # an outer base may have no value until an inner one is put back
                clear, gradients = self.bases(values, given, sizes)
                if not (strayed := (clear <= -_INSIDE) & (clear > -10 * _OUTSIDE)).any():
                    break
                scaled = np.nan_to_num(gradients[strayed] * scales, posinf=0.0, neginf=0.0)
                values -= scales * np.linalg.lstsq(scaled, clear[strayed], rcond=None)[0]
        return rows

    def unresolved(self, rows: np.ndarray, known: np.ndarray, scales: np.ndarray, share: float) -> np.ndarray | None:
        """If the base of a logarithm falls below that share of its size: that row, and the same with it raised."""
        if not self.under_logarithms.any():
            return None
        sizes, count = self.sizes(scales, known), len(self._equations.states)
        slots = [guard.operands[0] for guard in self.guards]
        bases = (
            self._equations.evaluate(slots, rows[:, :count], rows[:, count:], np.tile(known, (len(rows), 1))) / sizes
        )
        values = rows[np.where(self._logarithms & (bases > -_OUTSIDE), bases, np.inf).min(axis=1).argmin()]
        clear, gradients = self.bases(values, known, sizes)
        if not (low := self._logarithms & (clear < share) & (clear > -_OUTSIDE)).any():
            return None
        scaled = np.nan_to_num(gradients[low] * scales, posinf=0.0, neginf=0.0)
        return np.array([values, values + scales * np.linalg.lstsq(scaled, share - clear[low], rcond=None)[0]])

    def stopping_at_zero(self, values: np.ndarray, known: np.ndarray) -> set[str]:
        """The states with a bound of zero that the equations keep by themselves, under any inputs within bounds."""
        equations = self._equations
        in_bases = set(equations.tape.leaves([guard.operands[0] for guard in self.guards]))
        inputs = [n for n, s in enumerate(equations.parameters) if equations.quantities[s.name].role == "input"]
        corners = np.tile(known, (2 ** len(inputs[:_MOST_CORNERS]), 1))
        ends = [np.clip([(s := equations.parameters[n]).lower, s.upper], -1e3 * s.scale, 1e3 * s.scale) for n in inputs]
        corners[:, inputs[:_MOST_CORNERS]] = list(product(*ends[:_MOST_CORNERS]))
        stopping = set()
        for n, symbol in enumerate(equations.states):
            if symbol.label in in_bases and symbol.lower == 0:
                x, z = np.split(np.tile(values, (len(corners), 1)), [len(equations.states)], axis=1)
                x[:, [other.name == symbol.name for other in equations.states]] = 0.0
                if not np.any(equations.evaluate(self._rows[: x.shape[1]], x, z, corners)[:, n] < 0):
                    stopping.add(symbol.label)
        return stopping


def domain_of(equations: Equations, also: Sequence[int] = ()) -> Domain:
    return equations.cached(Domain, tuple(also))
