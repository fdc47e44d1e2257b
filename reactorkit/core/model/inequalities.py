"""Turns a block's inequalities into limits on named quantities."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from reactorkit.core.model.equations import DeclaredLimit
from reactorkit.core.model.naming import Place
from reactorkit.core.model.slicing import Inequality
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.tape import LEAF, Tape


def declared_limits(
    tape: Tape, inequalities: Iterable[Inequality], is_scalar: Callable[[str], bool]
) -> tuple[list[DeclaredLimit], list[tuple[Place, int]]]:
    """The limits, and the new quantities that they are on: by how much each side of an inequality is passed."""
    algebra, limits, excesses = Algebra(tape), {}, []
    for inequality in inequalities:
        place, (body, lower, upper) = inequality.place, inequality.sides
        assert body is not None
        bounds = [slot for slot in (lower, upper) if slot is not None]
        operation, key, *_ = tape.steps[body]
        if operation == LEAF and place.space is None and is_scalar(key) and all(map(algebra.is_number, bounds)):
            numbers = (None if slot is None else tape.steps[slot][1] for slot in (lower, upper))
            limits[place.name] = DeclaredLimit(place.name, key, *numbers)
            continue
        for side, larger, smaller in (("lower", lower, body), ("upper", body, upper)):
            if larger is not None and smaller is not None:
                name = place.name if len(bounds) == 1 else f"{place.name}.{side}"
                excesses.append((replace(place, name=name), algebra.apply("+", larger, algebra.apply("-", smaller))))
                limits[name] = DeclaredLimit(name, name, None, 0.0)
    return list(limits.values()), excesses
