"""Runs loops as machine code. A kernel knows no sizes and no addresses, so it serves every problem of its form."""

import ctypes
from collections.abc import Sequence

import numpy as np

from reactorkit.core.kernels import jit
from reactorkit.core.kernels.llvm_ir import LoopKernel
from reactorkit.core.kernels.loop import Loop

MOST_INSTRUCTIONS = 40_000  # of one program or function, which take about 1.5 s to compile
# A table has the address of a kernel, its count and the address of its arrays, for each loop.
_DRIVER = """
define void @NAME(ptr %table) {
entry:
  br label %next
next:
  %row = phi ptr [%table, %entry], [%after, %call]
  %kernel = load ptr, ptr %row
  %is_end = icmp eq ptr %kernel, null
  br i1 %is_end, label %end, label %call
call:
  %second = getelementptr i64, ptr %row, i64 1
  %third = getelementptr i64, ptr %row, i64 2
  %after = getelementptr i64, ptr %row, i64 3
  %count = load i64, ptr %second
  %arrays = load ptr, ptr %third
  call void %kernel(i64 %count, ptr %arrays)
  br label %next
end:
  ret void
}
"""


class Native:
    """Kernels in a row, each with its count and its arrays, behind one call."""

    def __init__(self, calls: Sequence[tuple[int, int, Sequence[np.ndarray]]]) -> None:
        addresses = [np.array([array.ctypes.data for array in arrays], dtype=np.uint64) for _, _, arrays in calls]
        rows = [(kernel, count, own.ctypes.data) for (kernel, count, _), own in zip(calls, addresses, strict=True)]
        table = np.array([*rows, (0, 0, 0)], dtype=np.uint64)
        self._kept = calls, addresses, table
        driver = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(jit.address_of(_DRIVER, lambda: _DRIVER))
        self._driver, self._table = driver, ctypes.c_void_p(table.ctypes.data)

    def run(self) -> None:
        self._driver(self._table)


def compiled(loops: Sequence[Loop]) -> Native:
    """Raises NotImplementedError for an operation that has no translation."""
    used: set[int] = set()
    calls = []
    for loop in loops:
        used |= {id(access.array) for access in loop.reads}
        for array, _, how in loop.writes:
            if how != "set" and id(array) not in used:
                clearing = Loop(array.size)
                clearing[array] = 0.0
                calls.append(_call(clearing))
            used.add(id(array))
        calls.append(_call(loop))
    return Native(calls)


def _call(loop: Loop) -> tuple[int, int, list[np.ndarray]]:
    arrays, forms = [], []
    for array, at, how in (*loop.reads, *loop.writes):
        is_listed = isinstance(at, np.ndarray)
        arrays += [array, np.ascontiguousarray(at, dtype=np.int32)] if is_listed else [array[at or ...]]
        forms.append((how, is_listed, array.ndim))
    return jit.address_of(f"{forms}{loop.kernel.serialize()}", lambda: LoopKernel(loop).text), loop.count, arrays
