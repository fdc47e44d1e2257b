"""The sizes of a model's variables as they turn out. A declared scale comes from a guess, and may be far off."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Equations, Symbol
from reactorkit.core.symbolic.numeric import NumericFunction

FAR = 100.0  # a size within this factor of the declared scale leaves that in force
TINY, _SATISFIED = 1e-13, 1e-5  # of a scale; and of the terms of an equation
_ROUNDING = 1e-15  # of the declared scale


def suited(scales: np.ndarray, sizes: np.ndarray, far: float = FAR) -> np.ndarray:
    """Each scale, unless the size is far from it. A size of zero says nothing."""
    return np.where((sizes > 0) & ((sizes * far < scales) | (sizes > far * scales)), sizes, scales)


class Sizes:
    """For a list of symbols. The points of a profile share one size."""

    def __init__(self, symbols: Sequence[Symbol]) -> None:
        self.declared = np.array([symbol.scale for symbol in symbols])
        numbers: dict[str, int] = {}
        self._names = np.array([numbers.setdefault(symbol.name, len(numbers)) for symbol in symbols], dtype=int)
        self._has_profiles = len(numbers) < len(symbols)

    def of(self, values: np.ndarray) -> np.ndarray:
        """From one row of values, or from several."""
        sizes = np.abs(values) if values.ndim == 1 else np.abs(values).max(axis=0)
        if not self._has_profiles:
            return sizes
        largest = np.zeros(len(sizes))
        np.fmax.at(largest, self._names, sizes)
        return largest[self._names]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """For each row of values by itself."""
        if not self._has_profiles:
            return np.abs(values)
        order = np.argsort(self._names, kind="stable")
        firsts = np.flatnonzero(np.diff(self._names[order], prepend=-1))
        return np.maximum.reduceat(np.abs(values)[:, order], firsts, axis=1)[:, self._names]

    def scales(self, values: np.ndarray) -> np.ndarray:
        return suited(self.declared, self.of(values))


class Unknowns(Sizes):
    """The states and then the algebraic variables, with the terms of their equations."""

    def __init__(self, equations: Equations) -> None:
        super().__init__([*equations.states, *equations.algebraics])
        self._equations = equations

    @cached_property
    def _terms(self) -> NumericFunction:
        equations = self._equations
        rows = equations.symbolic([row.slot for row in (*equations.rates, *equations.residuals)])
        symbols: Any = casadi.vertcat(*equations.symbols)
        jacobian = casadi.fabs(casadi.jacobian(rows, symbols))
        terms = casadi.fabs(rows) + casadi.mtimes(jacobian, casadi.fabs(symbols))
        return NumericFunction([symbols], casadi.horzcat(terms, casadi.diag(jacobian[:, : rows.numel()])))

    def terms(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """For each equation, the sum of the sizes of its terms."""
        return np.nan_to_num(self._terms(values, known)[:, 0], posinf=0.0)

    def zeros(self, values: np.ndarray, known: np.ndarray, is_tiny: np.ndarray) -> np.ndarray:
        """Which of the tiny unknowns are zero by their equations, as a species that is not fed is.

        The rounding of a linear solve leaves a trace in those, which must not be taken for their size.
        """
        if not np.any(is_tiny & (values != 0)):
            return is_tiny
        flushed, n = np.where(is_tiny, 0.0, values), len(self._equations.states)
        slots = [row.slot for row in (*self._equations.rates, *self._equations.residuals)]
        rows = np.abs(self._equations.evaluate(slots, flushed[:n], flushed[n:], known))
        holds = rows <= _SATISFIED * self.terms(flushed, known)
        return is_tiny & holds[n:].all() & np.append(rows[:n] == 0, holds[n:])

    def rounding(self, values: np.ndarray, known: np.ndarray, length: float) -> np.ndarray:
        """How far rounding in its own equation can move each unknown within `length` of time."""
        terms, own = self._terms(values, known).T
        own[: len(self._equations.states)] += 1 / length
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.finfo(float).eps * terms / own, posinf=0.0)


def rescaled(model: Model, rows: np.ndarray, far: float = FAR) -> Model:
    """The model itself, unless its scales are far from these rows of its states and algebraic variables."""
    equations, unknowns = model.equations, model.equations.cached(Unknowns)
    sizes = unknowns.of(rows)
    scales = suited(unknowns.declared, np.where(sizes > _ROUNDING * unknowns.declared, sizes, 0.0), far)
    if np.array_equal(scales, unknowns.declared):
        return model
    pairs = zip((*equations.states, *equations.algebraics), scales.tolist(), strict=True)
    symbols, count, model = [replace(s, scale=scale) for s, scale in pairs], len(equations.states), copy.copy(model)
    model.equations = replace(equations, states=symbols[:count], algebraics=symbols[count:], compiled={})
    return model
