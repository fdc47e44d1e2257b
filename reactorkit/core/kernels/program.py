"""A program: loops in a row, run by one call from Python."""

from collections.abc import Callable
from contextlib import suppress

from reactorkit.core.kernels import machine
from reactorkit.core.kernels.loop import Loop
from reactorkit.core.kernels.vectorised import Vectorised

Program = Callable[[], None]


def _distinct_instructions(loops: list[Loop]) -> int:
    """Roughly: kernels of equal length are mostly one kernel."""
    return sum({loop.kernel.n_instructions() for loop in loops})


def program(*loops: Loop, is_native: bool) -> Program:
    """It works on the arrays of the loops. Both ways give the same numbers, but for the order of long sums."""
    kept = [loop for loop in loops if loop.count and loop.writes]
    if is_native and _distinct_instructions(kept) <= machine.MOST_INSTRUCTIONS:
        with suppress(NotImplementedError):
            return machine.compiled(kept).run
    return Vectorised(kept).run
