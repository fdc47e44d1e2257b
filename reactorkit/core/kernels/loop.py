"""`Loop`: the same scalar formulas for each of many elements, on NumPy arrays that stay in place."""

from functools import cached_property
from typing import Any, Literal, NamedTuple

import casadi
import numpy as np

Place = np.ndarray | slice | None
How = Literal["read", "set", "add", "largest"]


class Access(NamedTuple):
    """Element i of a loop has entry i of `array[at]`. An array without a dimension is one number for them all."""

    array: np.ndarray
    at: Place
    how: How

    def positions(self) -> np.ndarray:
        return self.at if isinstance(self.at, np.ndarray) else np.arange(self.array.size)[self.at or slice(None)]


class Loop:
    """Records formulas of CasADi scalars, as in `each[y] = 2 * each[x, positions]`.

    An element reads before it writes, and must not read what another element of the same loop writes.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self.reads: list[Access] = []
        self.writes: list[Access] = []
        self._symbols: list[Any] = []
        self._formulas: list[Any] = []
        self._known: dict[tuple[int, int], Any] = {}

    def __getitem__(self, key: np.ndarray | tuple[np.ndarray, Place]) -> Any:
        array, at = key if isinstance(key, tuple) else (key, None)
        if (id(array), id(at)) not in self._known:
            self.reads.append(self._checked(array, at, "read"))
            self._symbols.append(casadi.SX.sym("a"))
            self._known[id(array), id(at)] = self._symbols[-1]
        return self._known[id(array), id(at)]

    def __setitem__(self, key: np.ndarray | tuple[np.ndarray, Place], formula: Any) -> None:
        array, at = key if isinstance(key, tuple) else (key, None)
        self._write(array, at, "set", formula)

    def add(self, array: np.ndarray, formula: Any, at: Place = None) -> None:
        """Elements may share a place. The sum starts from zero, unless the program has used the array before."""
        self._write(array, at, "add", formula)

    def largest(self, number: np.ndarray, formula: Any) -> None:
        """Likewise starts from zero. It passes over NaN, as C's `fmax` does."""
        self._write(number, None, "largest", formula)

    def _write(self, array: np.ndarray, at: Place, how: How, formula: Any) -> None:
        self.writes.append(self._checked(array, at, how))
        self._formulas.append(formula)

    def _checked(self, array: np.ndarray, at: Place, how: How) -> Access:
        """Machine code tests no bounds."""
        is_sound = array.dtype == float and array.flags.c_contiguous and array.ndim <= 1
        if isinstance(at, np.ndarray):
            is_sound &= at.shape == (self.count,) and (not at.size or 0 <= at.min() <= at.max() < array.size < 2**31)
        elif array.ndim:
            span = range(array.size)[at or slice(None)]
            is_sound &= len(span) == self.count and span.step == 1
        if not is_sound:
            raise IndexError(f"A loop over {self.count} elements cannot {how} this array of shape {array.shape}.")
        return Access(array, at, how)

    @cached_property
    def kernel(self) -> Any:
        """From the numbers that one element reads to those that it writes."""
        symbols, formulas = casadi.vertcat(casadi.SX(0, 1), *self._symbols), casadi.vertcat(*self._formulas)
        return casadi.Function("kernel", [symbols], [casadi.densify(casadi.SX(formulas))], {"cse": True})


def instructions(function: Any) -> list[tuple[int, Any, Any]]:
    """Of a function of scalars: each operation with its operands, or its constant, and where the result goes."""
    code_of, operands_of, result_of = function.instruction_id, function.instruction_input, function.instruction_output
    return [
        (code, function.instruction_constant(n) if code == casadi.OP_CONST else operands_of(n), result_of(n))
        for n, code in enumerate(map(code_of, range(function.n_instructions())))
    ]


def copying(source: np.ndarray, target: np.ndarray, at: Place = None) -> Loop:
    each = Loop(source.size)
    each[target, at] = each[source]
    return each


def product(
    target: np.ndarray, rows: Place, factors: np.ndarray, vector: np.ndarray, columns: Place, of: Place = None
) -> Loop:
    """Adds a sparse matrix times a vector. The matrix has the entries `factors[of]` at `rows` and `columns`."""
    each = Loop(len(factors[slice(None) if of is None else of]))
    each.add(target, each[factors, of] * each[vector, columns], rows)
    return each
