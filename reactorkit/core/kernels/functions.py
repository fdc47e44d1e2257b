"""Machine code for whole CasADi functions of scalars, once they have run long enough to pay for it.

The operations and their order stay the same, so no result depends on when that happens.
"""

import math
import threading
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from reactorkit.core.kernels import jit
from reactorkit.core.kernels.llvm_ir import FunctionKernel
from reactorkit.core.kernels.machine import MOST_INSTRUCTIONS, Native

_AT_LEAST, _FOR_EACH = 0.1, 5e-6  # seconds, in all and for each instruction: about what loading stored code takes


class Payback:
    def __init__(self, functions: Sequence[Any], least: int = 0) -> None:
        """Functions with fewer than the `least` instructions are never compiled."""
        size = sum(function.n_instructions() for function in functions)
        self._left = _AT_LEAST + _FOR_EACH * size if least <= size <= MOST_INSTRUCTIONS else math.inf
        self._one_at_a_time = threading.Lock()

    def is_due(self, seconds: float) -> bool:
        """Adds to the time spent. True at most once."""
        with self._one_at_a_time:
            self._left -= seconds
            if self._left > 0:
                return False
            self._left = math.inf
        return jit.is_available()


def _address(function: Any) -> int:
    return jit.address_of(function.serialize(), lambda: FunctionKernel(function).text)


class NativeMap:
    """For a function of one argument, with a row for each point."""

    def __init__(self, function: Any) -> None:
        self._address, self._width = _address(function), function.nnz_in(0)
        self._widths = [function.nnz_out(n) for n in range(function.n_out())]

    def __call__(self, points: np.ndarray) -> list[np.ndarray]:
        points = np.ascontiguousarray(points, dtype=float).reshape(len(points), self._width)
        results = [np.empty((len(points), width)) for width in self._widths]
        if len(points):
            Native([(self._address, len(points), [points, *results])]).run()
        return results


class NativeCallback(casadi.Callback):
    """Stands in for the function within CasADi, which has no other way to call code that is in no shared library.

    It has no derivatives, and CasADi does not keep it alive.
    """

    def __init__(self, function: Any) -> None:
        super().__init__()
        self._function = function
        arguments = [np.zeros(function.nnz_in(n)) for n in range(function.n_in())]
        results = [np.zeros(function.nnz_out(n)) for n in range(function.n_out())]
        self._run = Native([(_address(function), 1, [*arguments, *results])]).run
        self._arguments, self._results = (
            [(n, array.data.cast("B")) for n, array in enumerate(part) if array.size] for part in (arguments, results)
        )
        self.construct(function.name(), {})

    def get_n_in(self) -> int:
        return self._function.n_in()

    def get_n_out(self) -> int:
        return self._function.n_out()

    def get_name_in(self, n: int) -> str:
        return self._function.name_in(n)

    def get_name_out(self, n: int) -> str:
        return self._function.name_out(n)

    def get_sparsity_in(self, n: int) -> Any:
        return self._function.sparsity_in(n)

    def get_sparsity_out(self, n: int) -> Any:
        return self._function.sparsity_out(n)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        """An argument that is None is zero, and such a result is not wanted."""
        for n, own in self._arguments:
            own[:] = bytes(len(own)) if arguments[n] is None else arguments[n]
        self._run()
        for n, own in self._results:
            if results[n] is not None:
                results[n][:] = own
        return 0
