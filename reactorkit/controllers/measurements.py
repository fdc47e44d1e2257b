"""Reads measurements, which may come from several sources."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from reactorkit.core.state import State, vector_from
from reactorkit.errors import SolveError


def measured_state(
    measurements: Mapping[str, Any], last: State, knowns: Collection[str], states: Collection[str] | None = None
) -> State:
    """`last` with the measured `knowns`, by name, and `states`, by label; by default all of them."""
    equations = last.model.equations
    rows = [n for n, symbol in enumerate(equations.states) if states is None or symbol.label in states]
    columns = [n for n, symbol in enumerate(equations.knowns) if symbol.name in knowns]
    symbols = [*(equations.states[n] for n in rows), *(equations.knowns[n] for n in columns)]
    values = vector_from(measurements, equations, symbols)
    if not np.isfinite(values).all():
        raise SolveError(f"The measurement of {symbols[int(np.argmin(np.isfinite(values)))].label} is not finite.")
    x, known = last.x.copy(), last.known.copy()
    x[rows], known[columns] = values[: len(rows)], values[len(rows) :]
    return State(last.model, x, last.z, known)


class Layered(Mapping[str, Any]):
    """Each name comes from the first source that has it. Unlike a ChainMap, this takes a `State`."""

    def __init__(self, *sources: Mapping[str, Any]) -> None:
        self._sources = sources

    def __getitem__(self, name: str) -> Any:
        for source in self._sources:
            if name in source:
                return source[name]
        raise KeyError(name)

    def __contains__(self, name: object) -> bool:
        return any(name in source for source in self._sources)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(name for source in self._sources for name in source))

    def __len__(self) -> int:
        return sum(1 for _ in self)
