"""`Jump`: states that are set anew, at regular times, at given times or on a condition."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from reactorkit.core.model.equations import Equations, Formula, JumpRule
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.tape import LEAF, comparisons
from reactorkit.errors import InputError, listed, unknown_name
from reactorkit.utils.validation import finite, of_type, positive


@dataclass(frozen=True, kw_only=True)
class Jump:
    """Sets states anew: in a flow reversal, at a dose or a withdrawal, or when a valve opens.

    Give one of `every`, `at` and `when`, and `to` or `add`.

    Args:
        every: A period. The jump comes at each multiple of it after the start.
        to: For a state, a number; or a name or a formula, whose value just before the jump it takes. With `when`, also
            for a disturbance or a parameter.
        at: A time after the start, or a list of them.
        when: A condition such as `lambda q: q["P"] >= 5e5`. The jump comes whenever that turns true, and at the start
            if it is true there. Only `simulate` and the plant of a closed loop take such a model.
        add: For a state, an amount to add, which is negative for a withdrawal. The model's `volume` says what that
            dilutes.

    Raises:
        InputError: The period is not above zero, or the arguments contradict each other.
    """

    every: float | None = None
    to: Mapping[str, str | float | Formula] = field(default_factory=dict)
    at: float | Sequence[float] | None = None
    when: Callable[[Any], Any] | None = None
    add: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if sum(part is not None for part in (self.every, self.at, self.when)) != 1:
            raise InputError("A Jump needs one of every=, at= and when=.")
        if self.every is not None:
            positive("every", self.every)
        if self.when is not None and not callable(self.when):
            raise InputError("when must be a function, such as lambda q: q['P'] >= 5e5.")
        of_type("to", self.to, Mapping, "{state: the name of its new value, or a number}")
        of_type("add", self.add, Mapping, "{state: amount}")
        for name, target in self.to.items():
            if not callable(target):
                of_type(f"The value of {name} after a jump", target, str | Real, "a number, a name or a formula")


def with_jumps(equations: Equations, jumps: Sequence[Jump], origin: float) -> Equations:
    if sum(jump.every is not None for jump in jumps) > 1:
        raise InputError("A model takes one Jump with every=. Give the times of the others with at=.")
    return replace(equations, jumps=[_rule(equations, jump, origin) for jump in jumps])


def listed_jumps(jump: Any) -> list[Jump]:
    jumps = [] if jump is None else list(jump) if isinstance(jump, list | tuple) else [jump]
    for each in jumps:
        of_type("jump", each, Jump, "a Jump, such as rk.Jump(every=10, to={'T': 'T_mirrored'}), or a list of them")
    return jumps


def _rule(equations: Equations, jump: Jump, origin: float) -> JumpRule:
    slots = addition(equations, jump.add).slots
    for name, target in jump.to.items():
        if (name := equations.full_name(name)) in map(equations.full_name, jump.add):
            raise InputError(f"A Jump has {name} under both to= and add=. Keep one.")
        slots |= _new_values(equations, name, target, any_parameter=jump.when is not None)
    times = [] if jump.at is None else [jump.at] if isinstance(jump.at, Real) else jump.at
    times = sorted({finite("The time of a jump", time) for time in times})  # type: ignore[union-attr]
    if times and times[0] <= origin:
        raise InputError(f"A jump at t = {times[0]:g} is not after the start. Put it into the initial condition.")
    return JumpRule(float(jump.every or 0), slots, times, jump.when and _condition(equations, jump.when))


def _new_values(equations: Equations, name: str, target: Any, *, any_parameter: bool) -> dict[str, int]:
    choices = [*equations.states, *(equations.parameters if any_parameter else ())]
    choices = [s for s in choices if equations.quantities[s.name].role in ("state", "disturbance", "parameter")]
    if not (symbols := [symbol for symbol in choices if symbol.name == name]):
        raise unknown_name("state", name, dict.fromkeys(symbol.name for symbol in choices), "jump")
    if not isinstance(target, str):
        what = f"The value of {name} after a jump"
        slot = (
            equations.formula(target, what)
            if callable(target)
            else Algebra(equations.tape).number(finite(what, target))
        )
        return {symbol.label: slot for symbol in symbols}
    source = equations.quantity(target)
    if source.space and source.space != equations.quantities[name].space:
        raise InputError(f"{name} cannot jump to {target}, a profile with other positions. Use one coordinate.")
    return {symbol.label: source.slots[symbol.node or 0 if source.space else 0] for symbol in symbols}


def _condition(equations: Equations, when: Callable[[Any], Any]) -> int:
    def gap(quantities: Any) -> Any:
        found = comparisons(when(quantities))
        if len(found) != 1 or "<" not in found[0][0]:
            raise InputError("when must compare two values with < or >, as in lambda q: q['P'] >= 5e5.")
        return found[0][2] - found[0][1]

    return equations.formula(gap, "The condition of a Jump")


def addition(equations: Equations, amounts: Mapping[str, float]) -> JumpRule:
    """What is withdrawn from a volume has its composition, and what is added holds only the other amounts."""
    tape, algebra = equations.tape, Algebra(equations.tape)
    slots = {symbol.label: tape.add(LEAF, symbol.label) for symbol in equations.states}
    amounts = {equations.full_name(n): finite(f"The amount added to {n}", amount) for n, amount in amounts.items()}
    diluted = [name for volume, names in equations.volume.items() if amounts.get(volume, 0) > 0 for name in names]
    for name in (name for name in (*amounts, *diluted) if name in equations.tied):
        raise InputError(
            f"An equation ties {listed(equations.tied, 4)} together, so an addition to {name} would change the others "
            "from nothing. Make their conserved total the state, and add to that; or dose through a feed."
        )
    for name in amounts.keys() - slots.keys():
        if name in equations.volume:
            raise InputError(f"The volume {name} is a constant, so nothing can be added to it. Give it a balance.")
        raise unknown_name("state", name, [s.name for s in equations.states if s.node is None], "An addition")
    after = slots | {name: algebra.apply("+", slots[name], algebra.number(amount)) for name, amount in amounts.items()}
    for volume, concentrations in equations.volume.items():
        before, change = equations.scalar(volume), amounts.get(volume, 0.0)
        kept, filled = (algebra.apply("+", before, algebra.number(part)) for part in (min(change, 0.0), change))
        for name in (name for name in concentrations if change > 0 or name in amounts):
            amount = algebra.apply("+", algebra.apply("*", slots[name], kept), algebra.number(amounts.get(name, 0.0)))
            after[name] = algebra.apply("/", amount, filled)
    return JumpRule(0.0, after)


def checked_volume(equations: Equations, volume: Mapping[str, list[str]]) -> Equations:
    for name, concentrations in volume.items():
        equations.scalar(name)
        for concentration in set(concentrations) - {s.label for s in equations.states if s.node is None}:
            raise unknown_name("state", concentration, [s.name for s in equations.states if s.node is None], "volume")
    return replace(equations, volume=dict(volume)) if volume else equations


def in_turn(equations: Equations, rules: Sequence[JumpRule]) -> JumpRule:
    """Several jumps at one time, as one."""
    if len(rules) == 1:
        return rules[0]
    slots, algebra = dict(rules[0].slots), Algebra(tape := equations.tape)
    for rule in rules[1:]:
        leaves = {key: slots.get(key, tape.add(LEAF, key)) for key in tape.leaves(list(rule.slots.values()))}
        slots |= {label: algebra.copy(tape, slot, leaves, {}) for label, slot in rule.slots.items()}
    return JumpRule(0.0, slots)
