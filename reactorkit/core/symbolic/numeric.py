"""Calls a CasADi function on NumPy arrays. The usual call spends far longer converting them than computing."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from time import perf_counter
from typing import Any

import casadi
import numpy as np

from reactorkit.core.kernels.functions import NativeMap, Payback
from reactorkit.utils.interrupts import raise_if_interrupted


class BufferedCall:
    """Takes and returns the nonzeros of the named arguments and results, column by column. Other arguments are zero."""

    def __init__(self, function: Any, arguments: Sequence[str], results: Sequence[str]) -> None:
        self._function = function
        self._buffer, self._compute = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(name)) for name in arguments]
        self._results = [np.zeros(function.nnz_out(name)) for name in results]
        for name, array in zip(arguments, self._arguments, strict=True):
            self._buffer.set_arg(function.index_in(name), memoryview(array))  # type: ignore[arg-type]
        for name, array in zip(results, self._results, strict=True):
            self._buffer.set_res(function.index_out(name), memoryview(array))  # type: ignore[arg-type]
        self._one_at_a_time = threading.Lock()

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        with self._one_at_a_time:
            for array, values in zip(self._arguments, arguments, strict=True):
                array[:] = values
            try:
                self._compute()
            except SystemError as error:  # CasADi has returned with Ctrl-C pending
                raise error.__cause__ if isinstance(error.__cause__, KeyboardInterrupt) else error from None
            finally:
                raise_if_interrupted()
            if self._buffer.ret():
                raise RuntimeError(f"{self._function.name()} failed")
            return [array.copy() for array in self._results]

    def statistics(self) -> dict[str, Any]:
        """Of the last call."""
        return self._buffer.stats()


class MappedCall:
    """From SX column vectors to SX matrices, at many points. Has a row of nonzeros for each point, in and out."""

    def __init__(self, arguments: Sequence[Any], results: Sequence[Any]) -> None:
        self._function = function = casadi.Function("points", [casadi.vertcat(*arguments)], list(results))
        self._payback = Payback([function])
        self._native: NativeMap | None = None

        @lru_cache(maxsize=8)
        def call(count: int) -> BufferedCall:
            mapped = function.map(count)
            return BufferedCall(mapped, mapped.name_in(), mapped.name_out())

        self._call = call

    def __call__(self, points: np.ndarray) -> list[np.ndarray]:
        if self._native:
            return self._native(points)
        began = perf_counter()
        results = [part.reshape(len(points), -1) for part in self._call(len(points))(points.ravel())]
        if self._payback.is_due(perf_counter() - began):
            with suppress(NotImplementedError):
                self._native = NativeMap(self._function)
        return results


class NumericFunction:
    """From SX column vectors to one SX matrix, which is returned dense."""

    def __init__(self, arguments: Sequence[Any], result: Any) -> None:
        self._arguments, self._result = arguments, result
        self.function = casadi.Function("numeric", [casadi.vertcat(*arguments)], [result], ["point"], ["result"])
        self._call, self._shape = BufferedCall(self.function, ["point"], ["result"]), result.shape
        self._places = tuple(np.array(part, dtype=int) for part in result.sparsity().get_triplet())

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        result = np.zeros(self._shape)
        result[self._places] = self._call(np.concatenate(arguments))[0]
        return result

    def by_row(self, *arguments: np.ndarray) -> np.ndarray:
        """For a result that is a column: a row of it for each row of the arguments."""
        results, rows = np.zeros((len(arguments[0]), self._shape[0])), self._places[0]
        if len(results) and len(rows):
            used, mapped = self._on_what_it_uses
            results[:, rows] = mapped(np.hstack([part[:, own] for part, own in zip(arguments, used, strict=True)]))[0]
        return results

    @cached_property
    def _on_what_it_uses(self) -> tuple[list[list[int]], MappedCall]:
        """An outlet needs one state of hundreds, and copying them all would take most of the time."""
        needed = {symbol.element_hash() for symbol in casadi.symvar(self._result)}
        used = [[n for n, s in enumerate(part.nonzeros()) if s.element_hash() in needed] for part in self._arguments]
        symbols = [part[n] for part, own in zip(self._arguments, used, strict=True) for n in own]
        return used, MappedCall([casadi.SX(0, 1), *symbols], [self._result])
