"""Runs loops in CasADi, with each operation applied to all elements at once. This needs no compiler."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from reactorkit.core.kernels.loop import Access, Loop, instructions

_FEWEST, _SHORT = 32, 24  # with fewer elements and more instructions, vectors take longer to build than they save


class Vectorised:
    def __init__(self, loops: Sequence[Loop]) -> None:
        arrays: dict[int, _Array] = {}

        def array_of(access: Access) -> "_Array":
            return arrays.get(id(access.array)) or arrays.setdefault(id(access.array), _Array(access.array))

        for loop in loops:
            results = _results(loop, [array_of(access).read(access) for access in loop.reads])
            for access, result in zip(loop.writes, results, strict=True):
                array_of(access).write(access, result, loop.count)
        written = [array for array in arrays.values() if array.is_written]
        results = [array.whole() for array in written]
        read = [array for array in arrays.values() if array.symbol is not None]
        # CasADi reads an argument when it is first needed, so the first result needs all that a later one overwrites.
        first = casadi.vertcat(casadi.MX(1, 1), *[array.symbol[0] for array in read if array.is_written])
        self._function = casadi.Function("loops", [array.symbol for array in read], [first, *results])
        self._buffer, self._compute = self._function.buffer()
        self._kept = [array.numbers.reshape(-1) for array in (*read, *written)], np.zeros(first.nnz())
        for n, numbers in enumerate(self._kept[0][: len(read)]):
            self._buffer.set_arg(n, memoryview(numbers))  # type: ignore[arg-type]
        for n, numbers in enumerate([self._kept[1], *self._kept[0][len(read) :]]):
            self._buffer.set_res(n, memoryview(numbers))  # type: ignore[arg-type]

    def run(self) -> None:
        self._compute()


def _results(loop: Loop, arguments: list[Any]) -> list[Any]:
    """Each is a column, or one number if it is the same for all elements."""
    kernel = loop.kernel
    if loop.count < _FEWEST and kernel.n_instructions() > _SHORT:
        table = casadi.horzcat(casadi.MX(loop.count, 0), *[_spread(column, loop.count) for column in arguments])
        return casadi.horzsplit(kernel.map(loop.count)(table.T).T)
    work: dict[int, Any] = {}
    results = [None] * len(loop.writes)
    for code, operands, places in instructions(kernel):
        if code == casadi.OP_OUTPUT:
            results[places[1]] = work[operands[0]]
        elif code == casadi.OP_INPUT:
            work[places[0]] = arguments[operands[1]]
        elif code == casadi.OP_CONST:
            work[places[0]] = casadi.MX(operands)
        else:
            operation = casadi.MX.unary if len(operands) == 1 else casadi.MX.binary
            work[places[0]] = operation(code, *[work[operand] for operand in operands])
    return [casadi.densify(result) for result in results]


def _spread(column: Any, count: int) -> Any:
    return column if column.numel() == count else casadi.repmat(column, count, 1)


def _picked(vector: Any, positions: np.ndarray) -> Any:
    if np.all(np.diff(positions) == 1):
        return vector if len(positions) == vector.numel() else vector[int(positions[0]) : int(positions[-1]) + 1]
    return casadi.vec(vector.nz[positions.tolist()])


class _Array:
    """Its value as the program goes on. Writes are collected, and applied together when the value is needed."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers, self.is_written = numbers, False
        self.symbol: Any = None
        self._value: Any = None
        self._pending: list[tuple[Access, Any]] = []

    def read(self, access: Access) -> Any:
        return self.whole() if access.at is None else _picked(self.whole(), access.positions())

    def write(self, access: Access, result: Any, count: int) -> None:
        if self._pending and self._pending[0][0].how != access.how:
            self.whole()
        if not self.numbers.ndim and access.how != "set":
            result = casadi.sum1(_spread(result, count)) if access.how == "add" else casadi.mmax(result)
        self._pending.append((access, _spread(result, count) if self.numbers.ndim else result))
        self.is_written = True

    def whole(self) -> Any:
        if not self._pending:
            return self._before()
        pending, self._pending, size = self._pending, [], self.numbers.size
        how, positions = pending[0][0].how, np.concatenate([access.positions() for access, _ in pending])
        results = casadi.vertcat(*[result for _, result in pending])
        if how == "set":
            sources = np.arange(size) + len(positions)
            sources[positions] = np.arange(len(positions))
            is_whole = sources.max() < len(positions)
            self._value = _picked(results if is_whole else casadi.vertcat(results, self._before()), sources)
        elif how == "largest":
            self._value = casadi.mmax(casadi.vertcat(0 if self._value is None else self._value, results))
        else:
            if not np.array_equal(positions, np.arange(size)):
                ones = casadi.Sparsity(size, len(positions), list(range(len(positions) + 1)), positions.tolist())
                results = casadi.densify(casadi.mtimes(casadi.DM(ones, 1.0), results))
            self._value = results if self._value is None else self._value + results
        return self._value

    def _before(self) -> Any:
        if self._value is None:
            self._value = self.symbol = casadi.MX.sym("array", self.numbers.size)
        return self._value
