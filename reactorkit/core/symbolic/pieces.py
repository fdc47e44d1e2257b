"""Joins the formulas that hold in successive pieces of time into one."""

from collections.abc import Sequence
from typing import NamedTuple

from reactorkit.core.symbolic.moments import TIME
from reactorkit.core.symbolic.tape import LEAF, NUMBER, Tape

# The time again, where it picks a piece. An element of a collocation gives it its middle, and so stays in one piece.
PIECE = "the piece of time"
_PARTIAL = {"/", "**", "exp", "log", "log10", "sqrt", "asin", "acos", "acosh", "atanh", "sinh", "cosh"}


class Piece(NamedTuple):
    begins: float
    inside: float  # any time at which its formula has a value
    slot: int
    holds_at_its_start: bool = True


def joined(tape: Tape, pieces: Sequence[Piece]) -> int:
    """The switches stand as deep as the formulas allow, so that what they share stands once."""
    if len(pieces) == 1:
        return pieces[0].slot
    before, after = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
    operation = "if<" if after[0].holds_at_its_start else "if<="
    condition = operation, tape.add(LEAF, PIECE), tape.add(NUMBER, after[0].begins)
    time, early, late = (
        tape.add(*step) for step in ((LEAF, TIME), (NUMBER, before[-1].inside), (NUMBER, after[0].inside))
    )

    def either(first: int, second: int) -> int:
        if first == second:
            return first
        (kind, *ours), (other, *theirs) = tape.steps[first], tape.steps[second]
        if kind == other and len(ours) == len(theirs) and kind in ("+", "-", "*", "/"):
            return tape.add(kind, *map(either, ours, theirs))
        first = _at(tape, first, tape.add(*condition, time, early))
        return tape.add(*condition, first, _at(tape, second, tape.add(*condition, late, time)))

    return either(joined(tape, before), joined(tape, after))


def _at(tape: Tape, root: int, time: int) -> int:
    """Both branches of a switch are evaluated, so one such as `log(t - 2)` gets a time of its own piece."""
    order = tape.order([root])
    if _PARTIAL.isdisjoint(tape.steps[slot][0] for slot in order):
        return root
    moved = {tape.add(LEAF, TIME): time}
    for slot in order:
        operation, *operands = tape.steps[slot]
        if operation not in (LEAF, NUMBER):
            moved[slot] = tape.add(operation, *(moved.get(operand, operand) for operand in operands))
    return moved.get(root, root)


def breakpoints(tape: Tape, roots: Sequence[int]) -> list[float]:
    steps = (tape.steps[slot] for slot in tape.order(roots))
    return sorted({tape.steps[s[2]][1] for s in steps if len(s) == 5 and tape.steps[s[1]] == (LEAF, PIECE)})
