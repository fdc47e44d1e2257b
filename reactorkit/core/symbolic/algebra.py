"""Rearranges equations on a tape, so that variables with an explicit formula can be substituted away."""

import math
from collections.abc import Callable, Collection, Iterable
from functools import partial

from reactorkit.core.symbolic.operations import SWITCHES, WITH_CASADI, Operations
from reactorkit.core.symbolic.tape import LEAF, NUMBER, Tape


class Algebra:
    """Adds steps to a tape, leaving out those that change nothing, such as a product with a unit."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.zero, self.one = self.number(0.0), self.number(1.0)
        self.operations: Operations = {name: partial(self.apply, name) for name in WITH_CASADI}

    def number(self, value: float) -> int:
        return self.tape.add(NUMBER, float(value))

    def is_number(self, slot: int) -> bool:
        return self.tape.steps[slot][0] == NUMBER

    def apply(self, operation: str, *operands: int) -> int:
        if operation == "+":
            operands = tuple(slot for slot in operands if slot != self.zero) or (self.zero,)
            if len(operands) == 1:
                return operands[0]
        elif operation in ("*", "/", "**") and operands[1] == self.one:
            return operands[0]
        elif operation == "*" and operands[0] == self.one:
            return operands[1]
        elif (operation == "*" and self.zero in operands) or (operation == "/" and operands[0] == self.zero):
            return self.zero
        elif operation in SWITCHES and operands[2] == operands[3]:
            return operands[2]
        elif operation == "-" and self.tape.steps[operands[0]][0] == "-":
            return self.tape.steps[operands[0]][1]
        if all(map(self.is_number, operands)) and not (operation == "/" and operands[1] == self.zero):
            return self.number(WITH_CASADI[operation](*[self.tape.steps[slot][1] for slot in operands]))
        return self.tape.add(operation, *operands)

    def combination(self, weights: Iterable[float], slots: Iterable[int]) -> int:
        pairs = zip(weights, slots, strict=True)
        return self.apply("+", *[self.apply("*", self.number(weight), slot) for weight, slot in pairs])

    def copy(self, source: Tape, root: int, leaves: dict[str, int], copied: dict[int, int]) -> int:
        """Takes over an expression from another tape, with `leaves` in place of its leaves."""
        for slot in source.order([root], copied):
            if slot not in copied:
                operation, *operands = source.steps[slot]
                if operation == LEAF:
                    copied[slot] = leaves[operands[0]]
                elif operation == NUMBER:
                    copied[slot] = self.number(operands[0])
                else:
                    copied[slot] = self.apply(operation, *[copied[operand] for operand in operands])
        return copied[root]

    def derivative(self, root: int, of_leaf: Callable[[str], int]) -> int:
        """By the chain rule, from the derivatives of the leaves."""
        found: dict[int, int] = {}
        for slot in self.tape.order([root]):
            operation, *operands = self.tape.steps[slot]
            if operation in (LEAF, NUMBER):
                found[slot] = of_leaf(operands[0]) if operation == LEAF else self.zero
            elif operation in SWITCHES:
                found[slot] = self.apply(operation, *operands[:2], *(found[n] for n in operands[2:]))
            else:
                moving = [(k, found[n]) for k, n in enumerate(operands) if found[n] != self.zero]
                found[slot] = self.apply("+", *(self.apply("*", self._partial(slot, k), d) for k, d in moving))
        return found[root]

    def _partial(self, slot: int, position: int) -> int:
        """Of a step, by one of its operands."""
        (operation, *operands), apply, number = self.tape.steps[slot], self.apply, self.number
        a, b, one = operands[0], operands[-1], self.one

        def inverse_root(constant: float, sign: float) -> int:
            return apply("/", one, apply("sqrt", self.combination([constant, sign], [one, apply("*", a, a)])))

        partials: dict[str, Callable[[], int]] = {
            "+": lambda: one,
            "-": lambda: number(-1),
            "*": lambda: a if position else b,
            "/": lambda: apply("/", apply("-", slot) if position else one, b),
            "**": lambda: (
                apply("*", slot, apply("log", a))
                if position
                else apply("*", b, apply("**", a, apply("+", b, number(-1))))
            ),
            "abs": lambda: apply("if<", a, self.zero, number(-1), one),
            "exp": lambda: slot,
            "log": lambda: apply("/", one, a),
            "log10": lambda: apply("/", number(1 / math.log(10)), a),
            "sqrt": lambda: apply("/", number(0.5), slot),
            "sin": lambda: apply("cos", a),
            "cos": lambda: apply("-", apply("sin", a)),
            "tan": lambda: apply("+", one, apply("*", slot, slot)),
            "sinh": lambda: apply("cosh", a),
            "cosh": lambda: apply("sinh", a),
            "tanh": lambda: apply("+", one, apply("-", apply("*", slot, slot))),
            "asin": lambda: inverse_root(1, -1),
            "acos": lambda: apply("-", inverse_root(1, -1)),
            "atan": lambda: apply("**", inverse_root(1, 1), number(2)),
            "asinh": lambda: inverse_root(1, 1),
            "acosh": lambda: inverse_root(-1, 1),
            "atanh": lambda: apply("**", inverse_root(1, -1), number(2)),
        }
        return partials[operation]()

    def solve_for(self, residual: int, key: str, *, constant_factor: bool) -> int | None:
        """The formula for a leaf that makes `residual` zero, or None unless it is linear in that leaf."""
        lines = {self.tape.add(LEAF, key): (self.one, self.zero)}  # slot -> slope and intercept
        for slot in self.tape.order([residual]):
            operation, *operands = self.tape.steps[slot]
            dependent = [] if operation in (LEAF, NUMBER) else [n for n in operands if n in lines]
            if not dependent:
                continue
            if operation in ("+", "-"):
                parts = [lines.get(operand, (self.zero, operand)) for operand in operands]
            elif operation in SWITCHES and lines.keys().isdisjoint(operands[:2]):
                parts = [(n, n) for n in operands[:2]] + [lines.get(n, (self.zero, n)) for n in operands[2:]]
            elif len(dependent) == 1 and (operation == "*" or (operation == "/" and operands[0] in lines)):
                parts = [lines.get(operand, (operand, operand)) for operand in operands]
            else:
                return None
            slopes, intercepts = zip(*parts, strict=True)
            lines[slot] = self.apply(operation, *slopes), self.apply(operation, *intercepts)
        slope, intercept = lines[residual]
        if slope == self.zero or self._may_vanish(slope) or (constant_factor and not self.is_number(slope)):
            return None
        if slope == self.number(-1.0):
            return intercept
        return self.apply("/", self.apply("-", intercept), slope)

    def _may_vanish(self, slot: int) -> bool:
        operation, *operands = self.tape.steps[slot]
        return operation in SWITCHES and any(n == self.zero or self._may_vanish(n) for n in operands[2:])


def explicit_formulas(
    algebra: Algebra, residuals: list[int], derivatives: Collection[str], removable: Collection[str]
) -> tuple[dict[str, int], list[int]]:
    """Formulas for as many leaves as can be had without a cycle, and the positions of the rows left over.

    A time derivative may be divided by a holdup. Any other variable needs a constant factor, as a factor
    that can vanish would make its formula singular where the equation itself is not.
    """
    formulas: dict[str, int] = {}
    needs: dict[str, list[str]] = {}
    left_over = []

    def reaches(keys: list[str], target: str) -> bool:
        seen, pending = set(), list(keys)
        while pending:
            key = pending.pop()
            if key not in seen:
                seen.add(key)
                pending.extend(needs.get(key, ()))
        return target in seen

    for position, residual in enumerate(residuals):
        keys = algebra.tape.leaves([residual])
        rates = [key for key in keys if key in derivatives]
        for key in rates or [key for key in keys if key in removable]:
            others = [other for other in keys if other != key]
            if key in formulas or reaches(others, key):
                continue
            formula = algebra.solve_for(residual, key, constant_factor=len(rates) != 1)
            if formula is not None:
                formulas[key], needs[key] = formula, others
                break
        else:
            left_over.append(position)
    return formulas, left_over
