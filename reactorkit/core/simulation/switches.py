"""Finds where a smooth switch or a pulse in the equations acts. An integrator at rest would step right over it."""

import numpy as np

from reactorkit.core.model.equations import Equations
from reactorkit.core.symbolic.operations import SWITCHES
from reactorkit.core.symbolic.tape import LEAF, NUMBER, Tape

_STEEP = 4.0  # the change in the argument of a switch that takes it from off to on
_AT_AN_END = 1e-4  # of a stretch
_CONSTANT, _CLOCK, _STATE = range(3)


class Switches:
    """A switch is a tanh, an atan or an exponential of the unknowns, an Expr_if, or any kink or power of a clock.

    The parameters in the columns `varying` count as clocks.
    """

    def __init__(self, equations: Equations, varying: tuple[int, ...]) -> None:
        self._equations, tape = equations, equations.tape
        order = tape.order([row.slot for row in (*equations.rates, *equations.residuals)])
        leaves = dict.fromkeys((symbol.label for symbol in (*equations.states, *equations.algebraics)), _STATE)
        leaves |= {equations.parameters[column].label: _CLOCK for column in varying}
        kinds = _kinds(tape, order, leaves)
        leaves |= {
            s.label: _CLOCK for s, row in zip(equations.states, equations.rates, strict=True) if not kinds[row.slot]
        }
        kinds = _kinds(tape, order, leaves)
        watched: dict[tuple[int, int], bool] = {}  # what passes zero, and the argument; whether that must be steep
        for slot in order:
            operation, *operands = tape.steps[slot]
            if operation in SWITCHES and kinds[operands[0]]:
                watched[operands[0], operands[0]] = False
            is_smooth = operation in ("tanh", "atan", "exp")
            if not kinds[slot] or not (is_smooth or operation in ("abs", "sqrt", "**", "/")):
                continue
            argument = operands[operation == "/"]
            if kinds[argument] != _CLOCK and not is_smooth:
                continue
            inner = {n: tape.steps[n] for n in tape.order([argument]) if kinds[n]}
            if operation == "exp" and any(step[0] == "/" and kinds[step[2]] == _STATE for step in inner.values()):
                continue  # an Arrhenius law
            passing = [n for n, step in inner.items() if n == argument or step[0] in ("+", "sin", "cos")]
            watched |= {(n, argument): is_smooth for n in passing}
        self._slots = [slot for pair in watched for slot in pair]
        self._must_be_steep = np.array(list(watched.values()), dtype=bool)

    def __bool__(self) -> bool:
        return bool(self._slots)

    def crossings(self, x: np.ndarray, z: np.ndarray, known: np.ndarray) -> list[float]:
        """As fractions of a stretch, from its evenly spaced rows."""
        values = self._equations.evaluate(self._slots, x, z, known)
        passing, arguments = values[:, ::2], values[:, 1::2]
        with np.errstate(all="ignore"):
            acts = ~self._must_be_steep | (np.ptp(arguments, axis=0) > _STEEP)
            rows, columns = np.nonzero(acts & (np.sign(passing[:-1]) != np.sign(passing[1:])))
            if len(rows) > len(x) // 4 * passing.shape[1]:  # it slides along a switch, or follows one all the time
                return []
            before, after = passing[rows, columns], passing[rows + 1, columns]
            fractions = (rows + before / (before - after)) / (len(x) - 1)
        return fractions[(fractions > _AT_AN_END) & (fractions < 1 - _AT_AN_END)].tolist()


def _kinds(tape: Tape, order: list[int], leaves: dict[str, int]) -> dict[int, int]:
    kinds: dict[int, int] = {}
    for slot in order:
        operation, *operands = tape.steps[slot]
        if operation in (LEAF, NUMBER):
            kinds[slot] = leaves.get(operands[0], _CONSTANT) if operation == LEAF else _CONSTANT
        else:
            kinds[slot] = max(map(kinds.__getitem__, operands))
    return kinds
