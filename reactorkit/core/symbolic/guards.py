"""Roots, fractional powers and logarithms of what may run out, in a form that has a value and a slope through zero.

Within `width` of zero, a power turns into a straight line through the origin, which draws its base back from below.
Thirty widths away it is exact to 1e-7.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import casadi

from reactorkit.core.symbolic.operations import SWITCHES, Operations
from reactorkit.core.symbolic.tape import LEAF, NUMBER, Tape

_LOGARITHMS = "log", "log10"


class Guard(NamedTuple):
    slot: int
    operation: str
    operands: tuple[int, ...]  # the base, and any exponent

    @property
    def is_logarithm(self) -> bool:
        return self.operation in _LOGARITHMS

    @property
    def is_switch(self) -> bool:
        return self.operation in SWITCHES


def guards_in(tape: Tape, roots: Sequence[int], moving: Collection[str]) -> list[Guard]:
    """Those whose base depends on a `moving` leaf, and is not evidently positive. Inner ones come first."""
    guards: list[Guard] = []
    moves: set[int] = set()
    for slot in tape.order(roots):
        operation, *operands = tape.steps[slot]
        if operation == NUMBER or not (operands[0] in moving if operation == LEAF else moves.intersection(operands)):
            continue
        moves.add(slot)
        if operation not in ("sqrt", "**", *_LOGARITHMS) or operands[0] not in moves:
            continue
        kind, exponent, *_ = tape.steps[operands[-1]]
        is_harmless = operation == "**" and kind == NUMBER and not is_fractional(exponent)
        if not is_harmless and _sign(tape, operands[0], moves) != 1:
            guards.append(Guard(slot, operation, tuple(operands)))
    return guards


def switches_in(tape: Tape, roots: Sequence[int], moving: Collection[str]) -> list[Guard]:
    """The switches on a `moving` leaf. Their base is the difference that they compare with zero."""
    steps = {slot: tape.steps[slot] for slot in tape.order(roots)}
    switches = [Guard(slot, step[0], step[1:]) for slot, step in steps.items() if step[0] in SWITCHES]
    return [switch for switch in switches if any(key in moving for key in tape.leaves(switch.operands[:1]))]


def blended(operands: Sequence[Any], width: Any) -> Any:
    """For CasADi. A stiff integrator then slides along a switch that would chatter, as a relief valve does."""
    gap, _, then, otherwise = operands
    share = gap / width
    between = then + (otherwise - then) * (2 + share * (3 - share**2)) / 4
    return casadi.if_else(share <= -1, then, casadi.if_else(share >= 1, otherwise, between))


def is_fractional(exponent: float) -> bool:
    return exponent > 0 and exponent % 1 != 0


def _sign(tape: Tape, slot: int, moves: Collection[int], depth: int = 4) -> int:
    """1 if it is positive, as the `x**2 + epsilon` of a smoothed kink is; 0 if it is not negative; else -1."""
    operation, *operands = tape.steps[slot]
    if operation == NUMBER:
        return 1 if operands[0] > 0 else -1
    if operation == "exp" or (slot not in moves and operation != "-"):
        return 1
    is_even_power = operation == "**" and tape.steps[operands[1]] in ((NUMBER, 2.0), (NUMBER, 4.0))
    if operation == "abs" or is_even_power or (operation == "*" and operands[0] == operands[1]):
        return 0
    if operation not in ("+", "*", "/") or not depth:
        return -1
    signs = [_sign(tape, operand, moves, depth - 1) for operand in operands]
    return max(signs) if operation == "+" and min(signs) >= 0 else min(signs)


def through_zero(guard: Guard, operands: Sequence[Any], width: Any, operations: Operations) -> Any:
    base, exponent = (*operands, 0.5)[:2]
    fourth = base**4 + width**4
    return operations[guard.operation](fourth) / 4 if guard.is_logarithm else base * fourth ** ((exponent - 1) / 4)


def if_fractional(guard: Guard, operands: Sequence[Any], guarded: Any) -> Any:
    """For CasADi, where an exponent may be a parameter. A whole one takes a negative base as it is."""
    if guard.operation != "**" or isinstance(exponent := operands[1], float):
        return guarded
    applies = (exponent > 0) * (casadi.floor(exponent) != exponent)
    # A branch that is not taken must be a number too, or it spoils the derivatives.
    return casadi.if_else(applies, guarded, casadi.if_else(applies, 1.0, operands[0]) ** exponent)


def replay_guarded(
    tape: Tape,
    roots: Sequence[int],
    leaves: Mapping[str, Any],
    operations: Operations,
    computed: dict[int, Any],
    guards: Sequence[Guard],
    stand_in: Callable[[Guard, list[Any]], Any],
) -> list[Any]:
    """Like `Tape.replay`, with `stand_in(guard, operands)` in place of each guarded step."""
    for guard in guards:
        if guard.slot not in computed:
            computed[guard.slot] = stand_in(guard, tape.replay(guard.operands, leaves, operations, computed))
    return tape.replay(roots, leaves, operations, computed)
