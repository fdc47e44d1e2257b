"""Imposes a boundary condition on the slope at the far end of a coordinate weakly, as the Galerkin method does.

The last Radau point has a share of its element's volume. If the condition replaced the balance there, the reaction and
the transport in that share would be lost, which is an error of first order wherever dispersion is weak. So the balance
stays, and its second derivative gains the difference between the condition's slope and the polynomial's.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from reactorkit.core.model.recording import rate_of
from reactorkit.core.model.slicing import Row, Slice
from reactorkit.core.model.space import Space
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.tape import LEAF
from reactorkit.utils.labels import label, name_of

_SLOPE = "the slope at the boundary"


class Outflow(NamedTuple):
    name: str  # of the profile
    space: Space
    condition: Row
    slope: int  # that the condition asks for
    balance: Row  # at the last point


def _replaced(sliced: Slice, root: int, slots: dict[int, int]) -> int:
    tape = sliced.tape
    leaves = {key: tape.add(LEAF, key) for key in tape.leaves([root])}
    return Algebra(tape).copy(tape, root, leaves, dict(slots))


def outflows(sliced: Slice) -> Iterator[Outflow]:
    """The profiles with a second derivative, a condition that is linear in the last slope, and a balance to keep."""
    tape, recorder = sliced.tape, sliced.recorder
    for name, space in recorder.curved.items():
        last, slope = len(space.positions) - 1, recorder.derivative(name, space, len(space.positions) - 1, 1)
        if last < 3 or (balance := _last_balance(sliced, name, space)) is None:
            continue
        for row in _conditions(sliced, space, slope):
            residual = _replaced(sliced, row.slot, {slope: tape.add(LEAF, _SLOPE)})
            if (asked := Algebra(tape).solve_for(residual, _SLOPE, constant_factor=False)) is not None:
                yield Outflow(name, space, row, asked, balance)
                break


def _conditions(sliced: Slice, space: Space, slope: int) -> list[Row]:
    """The rows with that slope, but for the balances of other profiles, in which it stands for convection."""
    inner = {name_of(row.label) for row in sliced.rows if row.label == label(name_of(row.label), space.positions[-2])}
    rows = [
        row
        for row in sliced.rows
        if name_of(row.label) == row.label or row.label.endswith(label("", space.positions[-1]))
    ]
    return [
        row
        for row in rows
        if slope in sliced.tape.order([row.slot])
        and not (name_of(row.label) in inner and sliced.rates.keys() & set(sliced.tape.leaves([row.slot])))
    ]


def _last_balance(sliced: Slice, name: str, space: Space) -> Row | None:
    """As it is written there, or else as it is at the two points before, if it has the same form at both."""
    tape, last = sliced.tape, len(space.positions) - 1
    rows = {row.label: row for row in sliced.rows}
    curvature = sliced.recorder.derivative(name, space, last - 1, 2)
    found = [row for key, row in rows.items() if key == label(name_of(key), space.positions[-2])]
    found = [row for row in found if curvature in tape.order([row.slot])]
    found = [row for row in found if rate_of(label(name, space.positions[-2])) in tape.leaves([row.slot])] or found
    if len(found) != 1:
        return None
    at_end, before = (label(name_of(found[0].label), space.positions[n]) for n in (last, last - 2))
    if at_end in sliced.at_boundaries:
        return Row(sliced.at_boundaries[at_end], at_end)
    if before not in rows:
        return None
    moved = _moved(sliced, found[0].slot, space, last - 1)
    return Row(moved, at_end) if moved == _moved(sliced, rows[before].slot, space, last - 2) else None


def _moved(sliced: Slice, root: int, space: Space, node: int) -> int:
    """An expression of one point, at the last point."""
    tape, recorder, last = sliced.tape, sliced.recorder, len(space.positions) - 1
    slots = {}
    for place, _ in sliced.members.values():
        if place.space == space.name and place.position == space.positions[node]:
            end = label(place.name, space.positions[-1])
            slots[tape.add(LEAF, place.label)] = tape.add(LEAF, end)
            if rate_of(place.label) in sliced.rates:
                slots[tape.add(LEAF, rate_of(place.label))], sliced.rates[rate_of(end)] = (
                    tape.add(LEAF, rate_of(end)),
                    end,
                )
            for order in 1, 2:
                slots[recorder.derivative(place.name, space, node, order)] = recorder.derivative(
                    place.name, space, last, order
                )
    return _replaced(sliced, root, slots)


def with_outflows(sliced: Slice, chosen: list[Outflow]) -> Slice:
    """A copy, in which each condition has given way to the balance at the last point."""
    algebra, changed, slopes, curvatures = Algebra(sliced.tape), copy.copy(sliced), {}, {}
    for outflow in chosen:
        space, last = outflow.space, len(outflow.space.positions) - 1
        slope, curvature = (sliced.recorder.derivative(outflow.name, space, last, order) for order in (1, 2))
        width = space.last_weight(last)
        slopes[slope] = outflow.slope
        curvatures[curvature] = algebra.combination([1.0, 1 / width, -1 / width], [curvature, outflow.slope, slope])
    users = {row for o, slope in zip(chosen, slopes, strict=True) for row in _conditions(sliced, o.space, slope)}
    conditions = {outflow.condition for outflow in chosen}
    changed.rows = [
        replace(row, slot=_replaced(sliced, row.slot, slopes)) if row in users else row
        for row in sliced.rows
        if row not in conditions
    ]
    changed.rows += [replace(o.balance, slot=_replaced(sliced, o.balance.slot, curvatures)) for o in chosen]
    changed.expressions = {
        key: (place, member, _replaced(sliced, slot, slopes | curvatures) if place.position in ends else slot)
        for ends in [{None, *(outflow.space.positions[-1] for outflow in chosen)}]
        for key, (place, member, slot) in sliced.expressions.items()
    }
    changed.neighbours = {label(o.name, o.space.positions[-1]): label(o.name, o.space.positions[-2]) for o in chosen}
    return changed
