"""Calls a CasADi function on NumPy arrays. The usual call spends far longer converting them than computing."""

import threading
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np


class NumericFunction:
    """From SX column vectors to one SX matrix, which is returned dense."""

    def __init__(self, arguments: Sequence[Any], result: Any) -> None:
        self.function = casadi.Function("numeric", [casadi.vertcat(*arguments)], [result])
        self._point, self._nonzeros = np.zeros(self.function.nnz_in(0)), np.zeros(result.nnz())
        self._shape = result.shape
        self._places = tuple(np.array(part, dtype=int) for part in result.sparsity().get_triplet())
        self._buffer, self._compute = self.function.buffer()
        self._buffer.set_arg(0, memoryview(self._point))  # type: ignore[arg-type]
        self._buffer.set_res(0, memoryview(self._nonzeros))  # type: ignore[arg-type]
        self._one_at_a_time = threading.Lock()

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        result = np.zeros(self._shape)
        with self._one_at_a_time:
            np.concatenate(arguments, out=self._point)
            self._compute()
            result[self._places] = self._nonzeros
        return result
