"""Runs loops as machine code. A kernel knows no sizes and no addresses, so it serves every problem of its form."""

import ctypes
import struct
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from reactorkit.core.kernels import jit
from reactorkit.core.kernels.loop import Access, Loop, instructions

_ZERO = "0.0"
_ARITHMETIC = {
    casadi.OP_ASSIGN: "fmul double {0}, 1.0",
    casadi.OP_ADD: "fadd double {0}, {1}",
    casadi.OP_SUB: "fsub double {0}, {1}",
    casadi.OP_MUL: "fmul double {0}, {1}",
    casadi.OP_DIV: "fdiv double {0}, {1}",
    casadi.OP_NEG: "fneg double {0}",
    casadi.OP_SQ: "fmul double {0}, {0}",
    casadi.OP_TWICE: "fadd double {0}, {0}",
    casadi.OP_INV: "fdiv double 1.0, {0}",
}
_TESTS = {  # each gives 1 or 0
    casadi.OP_LT: "fcmp olt double {0}, {1}",
    casadi.OP_LE: "fcmp ole double {0}, {1}",
    casadi.OP_EQ: "fcmp oeq double {0}, {1}",
    casadi.OP_NE: "fcmp une double {0}, {1}",
    casadi.OP_NOT: "fcmp oeq double {0}, 0.0",
}
_CALLS = {
    **{getattr(casadi, f"OP_{name.upper()}"): name for name in jit.C_FUNCTIONS},
    casadi.OP_CONSTPOW: "pow",
    casadi.OP_SQRT: "llvm.sqrt.f64",
    casadi.OP_FABS: "llvm.fabs.f64",
    casadi.OP_COPYSIGN: "llvm.copysign.f64",
    casadi.OP_FMIN: "llvm.minnum.f64",
    casadi.OP_FMAX: "llvm.maxnum.f64",
}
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
    return jit.address_of(f"{forms}{loop.kernel.serialize()}", lambda: _Kernel(loop).text), loop.count, arrays


class _Kernel:
    """The LLVM IR of `void NAME(count, arrays)`, for a count of at least 1."""

    def __init__(self, loop: Loop) -> None:
        self._entry: list[str] = []
        self._heads: list[str] = []
        self._body: list[str] = []
        self._exit: list[str] = []
        self._declarations: set[str] = set()
        self._names = self._arrays = 0
        sources, targets = ([self._pointers(access) for access in part] for part in (loop.reads, loop.writes))
        work, results = {}, {}
        for code, operands, places in instructions(loop.kernel):
            if code == casadi.OP_OUTPUT:
                results[places[1]] = work[operands[0]]
            elif code == casadi.OP_INPUT:
                work[places[0]] = self._load(loop.reads[operands[1]], sources[operands[1]])
            elif code == casadi.OP_CONST:
                work[places[0]] = f"0x{struct.pack('>d', operands).hex()}"
            else:
                work[places[0]] = self._operation(code, *[work[operand] for operand in operands])
        for n, (access, pointers) in enumerate(zip(loop.writes, targets, strict=True)):
            self._store(access, pointers, results[n])
        lines = [
            *sorted(self._declarations),
            *("define void @NAME(i64 %count, ptr %arrays) {", "entry:", *self._entry, "br label %body"),
            *("body:", "%i = phi i64 [0, %entry], [%next, %body]", *self._heads, *self._body),
            *("%next = add i64 %i, 1", "%more = icmp slt i64 %next, %count", "br i1 %more, label %body, label %exit"),
            *("exit:", *self._exit, "ret void", "}"),
        ]
        self.text = "\n".join(lines)

    def _let(self, instruction: str, block: list[str] | None = None) -> str:
        self._names += 1
        (self._body if block is None else block).append(f"%v{self._names} = {instruction}")
        return f"%v{self._names}"

    def _pointers(self, access: Access) -> list[str]:
        """To the array, and to its list of positions if it has one."""
        first, self._arrays = self._arrays, self._arrays + 1 + isinstance(access.at, np.ndarray)
        places = [
            self._let(f"getelementptr ptr, ptr %arrays, i64 {n}", self._entry) for n in range(first, self._arrays)
        ]
        return [self._let(f"load ptr, ptr {place}", self._entry) for place in places]

    def _element(self, pointers: list[str]) -> str:
        position = "i64 %i"
        if len(pointers) == 2:
            position = "i32 " + self._let("load i32, ptr " + self._let(f"getelementptr i32, ptr {pointers[1]}, i64 %i"))
        return self._let(f"getelementptr double, ptr {pointers[0]}, {position}")

    def _load(self, access: Access, pointers: list[str]) -> str:
        if not access.array.ndim:
            return self._let(f"load double, ptr {pointers[0]}", self._entry)
        return self._let(f"load double, ptr {self._element(pointers)}")

    def _store(self, access: Access, pointers: list[str], value: str) -> None:
        if access.array.ndim:
            place = self._element(pointers)
            if access.how == "add":
                value = self._let(f"fadd double {self._let(f'load double, ptr {place}')}, {value}")
            self._body.append(f"store double {value}, ptr {place}")
            return
        if access.how != "set":  # gathered in a register, and joined with the stored number at the end
            so_far, block = f"%sum{len(self._heads)}", self._exit
            value = self._joined(access.how, so_far, value, self._body)
            self._heads.append(f"{so_far} = phi double [{_ZERO}, %entry], [{value}, %body]")
            value = self._joined(access.how, self._let(f"load double, ptr {pointers[0]}", block), value, block)
        self._exit.append(f"store double {value}, ptr {pointers[0]}")

    def _joined(self, how: str, old: str, new: str, block: list[str]) -> str:
        if how == "add":
            return self._let(f"fadd double {old}, {new}", block)
        is_larger = self._let(f"fcmp ogt double {new}, {old}", block)
        return self._let(f"select i1 {is_larger}, double {new}, double {old}", block)

    def _operation(self, code: int, *operands: Any) -> str:
        if code in _ARITHMETIC:
            return self._let(_ARITHMETIC[code].format(*operands))
        if code in _TESTS:
            return self._chosen(self._let(_TESTS[code].format(*operands)), "1.0", _ZERO)
        if code in _CALLS:
            self._declarations.add(f"declare double @{_CALLS[code]}({', '.join(['double'] * len(operands))})")
            return self._let(f"call double @{_CALLS[code]}({', '.join(f'double {name}' for name in operands)})")
        if code == casadi.OP_SIGN:
            above, below = (self._let(f"fcmp {test} double {operands[0]}, 0.0") for test in ("ogt", "olt"))
            return self._chosen(above, "1.0", self._chosen(below, "-1.0", operands[0]))
        if code == casadi.OP_IF_ELSE_ZERO:
            return self._chosen(self._let(f"fcmp une double {operands[0]}, 0.0"), operands[1], _ZERO)
        if code in (casadi.OP_AND, casadi.OP_OR):
            first, second = (self._let(f"fcmp une double {operand}, 0.0") for operand in operands)
            return self._chosen(
                self._let(f"{'and' if code == casadi.OP_AND else 'or'} i1 {first}, {second}"), "1.0", _ZERO
            )
        raise NotImplementedError(f"CasADi's operation {code}")

    def _chosen(self, condition: str, then: str, otherwise: str) -> str:
        return self._let(f"select i1 {condition}, double {then}, double {otherwise}")
