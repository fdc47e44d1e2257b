"""Names the members of Pyomo components apart from their time and position."""

from dataclasses import dataclass
from typing import Any

from pyomo.dae import ContinuousSet

from reactorkit.errors import InputError


def label(name: str, position: float | None) -> str:
    """`name`, or `name@position` for a point of a profile."""
    return name if position is None else f"{name}@{position:.12g}"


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


class Namer:
    def __init__(self, block: Any, time: Any) -> None:
        self._block, self._time = block, time
        self._sets: dict[int, list[Any]] = {}
        self._places: dict[int, tuple[Place, Any]] = {}  # holds the member, so that its id is not reused

    def _set_of_each_index(self, component: Any) -> list[Any]:
        if id(component) not in self._sets:
            subsets = component.index_set().subsets() if component.is_indexed() else ()
            self._sets[id(component)] = [subset for subset in subsets for _ in range(subset.dimen or 1)]
        return self._sets[id(component)]

    def place(self, member: Any) -> Place:
        if id(member) not in self._places:
            self._places[id(member)] = self._find(member), member
        return self._places[id(member)][0]

    def _find(self, member: Any) -> Place:
        parts: list[str] = []
        time = space = position = None
        level = member
        while level is not self._block:
            if level is None:
                raise InputError(f"{member.name} lies outside the block. Pass the block that holds it.")
            component, index = level.parent_component(), level.index()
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
                    raise InputError(
                        f"{component.name} has two spatial coordinates, and the limit is one. "
                        "Discretise the other yourself, over an ordinary Set."
                    )
            parts.insert(0, component.local_name + (f"[{','.join(others)}]" if others else ""))
            level = level.parent_block()
        return Place(".".join(parts), time, space, position)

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
