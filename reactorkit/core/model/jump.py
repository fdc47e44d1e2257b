"""`Jump`: states that are set anew at regular times, as in a flow reversal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

from reactorkit.core.model.equations import Equations, JumpRule
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.tape import LEAF
from reactorkit.errors import InputError, unknown_name
from reactorkit.utils.validation import finite, of_type, positive


@dataclass(frozen=True, kw_only=True)
class Jump:
    """Sets states anew at each multiple of a period after time 0, as in a flow reversal.

    Args:
        every: The period.
        to: For a state, a number, or the name of the quantity whose value just before the jump it takes.

    Raises:
        InputError: The period is not above zero.
    """

    every: float
    to: Mapping[str, str | float]

    def __post_init__(self) -> None:
        positive("every", self.every)
        of_type("to", self.to, Mapping, "{state: the name of its new value, or a number}")
        for name, target in self.to.items():
            of_type(f"The value of {name} after a jump", target, str | Real, "a number, or the name of a quantity")


def with_jump(equations: Equations, jump: Jump) -> Equations:
    of_type("jump", jump, Jump, "a Jump, such as rk.Jump(every=10, to={'T': 'T_mirrored'})")
    slots = {symbol.label: equations.tape.add(LEAF, symbol.label) for symbol in equations.states}
    for name, target in jump.to.items():
        if not (symbols := [symbol for symbol in equations.states if symbol.name == name]):
            raise unknown_name("state", name, dict.fromkeys(symbol.name for symbol in equations.states), "jump")
        if not isinstance(target, str):
            number = Algebra(equations.tape).number(finite(f"The value of {name} after a jump", target))
            slots |= {symbol.label: number for symbol in symbols}
            continue
        source = equations.quantity(target)
        if source.space and source.space != equations.quantities[name].space:
            raise InputError(f"{name} cannot jump to {target}, a profile with other positions. Use one coordinate.")
        slots |= {symbol.label: source.slots[symbol.node or 0 if source.space else 0] for symbol in symbols}
    return replace(equations, jump=JumpRule(float(jump.every), slots))
