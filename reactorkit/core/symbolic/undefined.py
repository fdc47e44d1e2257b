"""Finds the operation at which a formula stops being a number."""

import math
from collections.abc import Mapping

import casadi

from reactorkit.core.symbolic.operations import WITH_CASADI
from reactorkit.core.symbolic.tape import LEAF, NUMBER, Tape
from reactorkit.errors import listed

_KINKS = "sqrt", "**"  # finite at zero, but with an infinite slope


def first_undefined(tape: Tape, root: int, values: Mapping[str, float]) -> str:
    """Such as "takes the log of -0.2, at A = 0.8". Empty if it has a value and a derivative."""
    found: dict[int, float] = {}
    kink = ""
    for slot in tape.order([root]):
        operation, *operands = tape.steps[slot]
        if operation in (LEAF, NUMBER):
            found[slot] = values[operands[0]] if operation == LEAF else operands[0]
            continue
        numbers = [found[operand] for operand in operands]
        found[slot] = float(WITH_CASADI[operation](*map(casadi.DM, numbers)))
        if not math.isfinite(found[slot]):
            return _told(tape, operation, operands, numbers, values)
        if operation in _KINKS and not numbers[0] and 0 < [*numbers, 0.5][1] < 1 and tape.leaves(operands[:1]):
            kink = kink or _told(tape, operation, operands, numbers, values)
    return kink


def _told(tape: Tape, operation: str, operands: list[int], numbers: list[float], values: Mapping[str, float]) -> str:
    first, last = f"{numbers[0]:.4g}", f"{numbers[-1]:.4g}"
    texts = {"/": f"divides by {last}", "**": f"raises {first} to the power {last}"} | dict.fromkeys("+*", "overflows")
    causes = [f"{key} = {values[key]:.4g}" for key in tape.leaves(operands[1:] if operation == "/" else operands)]
    return texts.get(operation, f"takes the {operation} of {first}") + (f", at {listed(causes, 5)}" if causes else "")
