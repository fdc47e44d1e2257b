"""Calls a CasADi function on NumPy arrays. The usual call spends far longer converting them than computing."""

import threading
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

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


class NumericFunction:
    """From SX column vectors to one SX matrix, which is returned dense."""

    def __init__(self, arguments: Sequence[Any], result: Any) -> None:
        self.function = casadi.Function("numeric", [casadi.vertcat(*arguments)], [result], ["point"], ["result"])
        self._call, self._shape = BufferedCall(self.function, ["point"], ["result"]), result.shape
        self._places = tuple(np.array(part, dtype=int) for part in result.sparsity().get_triplet())

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        result = np.zeros(self._shape)
        result[self._places] = self._call(np.concatenate(arguments))[0]
        return result
