"""Names the members of Pyomo components apart from their time and position."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pyomo.core.base.param import Param
from pyomo.dae import ContinuousSet

from reactorkit.core.model.flowsheets import short_names
from reactorkit.errors import BlockError, InputError
from reactorkit.utils.labels import label

Value = TypeVar("Value")


@dataclass(frozen=True)
class Place:
    """`bed.C['A', 0.5, 2.0]` has the name `bed.C[A]`, the time 0.5 and the position 2.0."""

    name: str
    time: float | None
    space: str | None
    position: float | None

    @property
    def label(self) -> str:
        return label(self.name, self.position)


def set_of_each_index(component: Any) -> list[Any]:
    """A part of a ContinuousSet, such as `m.t - {0}`, counts as that set."""
    sets = []
    for subset in component.index_set().subsets(expand_all_set_operators=False) if component.is_indexed() else ():
        whole = next(iter(subset.subsets(expand_all_set_operators=True)))
        sets += [whole if isinstance(whole, ContinuousSet) else subset] * (subset.dimen or 1)
    return sets


def with_time(index: Any, position: Any, time: Any) -> Any:
    return (*index[:position], time, *index[position + 1 :]) if isinstance(index, tuple) else time


class Namer:
    def __init__(self, block: Any, time: Any) -> None:
        self._block, self._time = block, time
        self._sets: dict[int, list[Any]] = {}
        self._places: dict[int, tuple[Place, Any]] = {}  # holds the member, so that its id is not reused

    def _set_of_each_index(self, component: Any) -> list[Any]:
        if id(component) not in self._sets:
            self._sets[id(component)] = set_of_each_index(component)
        return self._sets[id(component)]

    def place(self, member: Any) -> Place:
        if id(member) not in self._places:
            self._places[id(member)] = self.place_at(member.parent_component(), member.index()), member
        return self._places[id(member)][0]

    def place_at(self, component: Any, index: Any) -> Place:
        parts: list[str] = []
        time = space = position = None
        own = component
        while True:
            indices = (index if isinstance(index, tuple) else (index,)) if component.is_indexed() else ()
            sets, others = self._set_of_each_index(component), []
            for n, value in enumerate(indices):
                subset = sets[n] if n < len(sets) else None
                if subset is self._time:
                    time = value
                elif not isinstance(subset, ContinuousSet):
                    others.append(str(value))
                elif space is None:
                    space, position = subset.name, float(value)
                else:
                    raise BlockError(
                        f"{component.name} has two spatial coordinates, and the limit is one. "
                        "Discretise the other yourself, over an ordinary Set."
                    )
            parts.insert(0, component.local_name + (f"[{','.join(others)}]" if others else ""))
            if (level := component.parent_block()) is self._block:
                return Place(".".join(parts), time, space, position)
            if level is None:
                raise InputError(f"{own.name} lies outside the block. Pass the block that holds it.")
            component, index = level.parent_component(), level.index()

    def names(self, components: Any) -> list[str]:
        """The names in a list of components, members of components and names."""
        if isinstance(components, str) or hasattr(components, "parent_component"):
            components = [components]
        names: list[str] = []
        for component in components:
            if isinstance(component, str):
                names.append(component)
            else:
                members = component.values() if component.is_indexed() else [component]
                names.extend(self.place(member).name for member in members)
        return list(dict.fromkeys(names))


class Families:
    """Lets `C` stand for `C[A]` and `C[B]`, `tank.T` for that of every tank, and a Reference for its members."""

    def __init__(self, block: Any, time: Any, known: Collection[str]) -> None:
        self._block, self._namer = block, Namer(block, time)
        self._members: dict[str, list[str]] = {}
        for name in known:
            for family in {re.sub(r"\[[^]]*\]", "", name), re.sub(r"\[[^]]*\]$", "", name)}:
                self._members.setdefault(family, []).append(name)
        self.aliases = short_names(block, self._namer, dict.fromkeys(known))
        for short, name in self.aliases.items():
            for family in {re.sub(r"\[[^]]*\]$", "", short), short}:
                self._members.setdefault(family, []).append(name)
        self._members |= {name: [name] for name in known}

    def _expanded(self, name: str) -> list[str]:
        if name in self._members:
            return self._members[name]
        try:
            component = self._block.find_component(name)
        except (OSError, ValueError, TypeError, KeyError):  # what Pyomo makes of text that is no name
            component = None
        if isinstance(component, Param) and not component.mutable:
            raise InputError(f"{name} is a constant of the block. Declare it with mutable=True.")
        return self._namer.names(component) if getattr(component, "is_reference", bool)() else [name]

    def names(self, components: Any) -> list[str]:
        return list(dict.fromkeys(name for given in self._namer.names(components) for name in self._expanded(given)))

    def values(self, by_name: Mapping[str, Value] | None) -> dict[str, Value]:
        """A member's own entry goes before that of its family."""
        given = dict(by_name or {})
        spread = {member: value for name, value in given.items() for member in self._members.get(name, [name])}
        return spread | {name: value for name, value in given.items() if name in spread}
