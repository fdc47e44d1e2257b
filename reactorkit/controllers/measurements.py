"""Reads measurements, which may come from several sources, and may be faulty."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Symbol
from reactorkit.core.results.state import State, numbers_from
from reactorkit.core.simulation.readings import INFINITE
from reactorkit.errors import InputError, SolveError

_MARGIN = 10  # times a variable's size. Its range may be only an operating limit, which a plant can really pass.
_SLACK = 0.1  # of the span of an input's bounds, by which its reading may lie outside them


def unusable(name: str) -> str:
    return f"The measurement of {name} is not finite, or far outside its range."


def reading(measurements: Mapping[str, Any], name: str) -> float:
    """One number, or NaN if it is absent or as good as infinite."""
    if (value := measurements.get(name)) is None or value is pd.NA:
        return math.nan
    try:
        return float(value) if abs(float(value)) < INFINITE else math.nan
    except (TypeError, ValueError):
        form = f"Give a position, as in '{name}@0'." if np.ndim(value) else "Give None or NaN if it is missing."
        raise InputError(f"The measurement of {name} must be one number. {form}") from None


def present_input(measurements: Mapping[str, Any], name: str, bounds: tuple[float, float], last: float) -> float:
    """For a law without a model. Its `last` move, if it has one, replaces a reading that is well outside the bounds."""
    value, span = reading(measurements, name), bounds[1] - bounds[0]
    return value if bounds[0] - _SLACK * span <= value <= bounds[1] + _SLACK * span or math.isnan(last) else last


class Screen:
    """Reads some of a model's symbols, and gives NaN for what cannot be true."""

    def __init__(self, model: Model, symbols: Sequence[Symbol]) -> None:
        self._model, self.symbols = model, symbols
        ranges = np.array([model.range(symbol.name) for symbol in symbols]).reshape(-1, 2).T
        sizes = np.abs([[symbol.scale for symbol in symbols], *np.nan_to_num(ranges, posinf=0, neginf=0)]).max(axis=0)
        self._ranges = (ranges + _MARGIN * sizes * [[-1], [1]]).clip(-INFINITE, INFINITE).T.tolist()

    def read(self, measurements: Mapping[str, Any], default: np.ndarray | None = None) -> np.ndarray:
        return np.array(self.numbers(measurements, None if default is None else default.tolist()))

    def numbers(self, measurements: Mapping[str, Any], default: list[float] | None = None) -> list[float]:
        values = numbers_from(measurements, self._model.equations, self.symbols, default)
        return [x if lower < x < upper else math.nan for x, (lower, upper) in zip(values, self._ranges, strict=True)]


class AppliedInputs:
    """Reads the inputs that are in force. Only the first reading may lie outside the bounds: the plant starts there."""

    def __init__(self, model: Model, symbols: Sequence[Symbol]) -> None:
        self._screen = Screen(model, symbols)
        lower, upper, scales = np.array([(s.lower, s.upper, s.scale) for s in symbols]).T
        slack = _SLACK * np.where(np.isfinite(upper - lower), upper - lower, scales)
        self._ranges, self._is_first = np.column_stack([lower - slack, upper + slack]).tolist(), True

    def read(self, measurements: Mapping[str, Any], last: np.ndarray) -> np.ndarray:
        """`last` stands in for what is absent or faulty."""
        inputs = last.tolist()
        for n, value in enumerate(self._screen.numbers(measurements, inputs)):
            if self._ranges[n][0] <= value <= self._ranges[n][1] or (self._is_first and not math.isnan(value)):
                inputs[n] = value
        self._is_first = False
        return np.array(inputs, dtype=float)


class StateReader:
    """Takes the `parameters`, by name, and the `states`, by label; by default all of them."""

    def __init__(self, model: Model, parameters: Collection[str], states: Collection[str] | None = None) -> None:
        equations = model.equations
        self._rows = [n for n, symbol in enumerate(equations.states) if states is None or symbol.label in states]
        self._columns = [n for n, symbol in enumerate(equations.parameters) if symbol.name in parameters]
        self._screen = Screen(
            model, [*(equations.states[n] for n in self._rows), *(equations.parameters[n] for n in self._columns)]
        )

    def read(self, measurements: Mapping[str, Any], last: State) -> State:
        if np.isnan(values := self._screen.read(measurements)).any():
            raise SolveError(unusable(self._screen.symbols[int(np.argmax(np.isnan(values)))].label))
        x, known = last.x.copy(), last.known.copy()
        x[self._rows], known[self._columns] = np.split(values, [len(self._rows)])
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
