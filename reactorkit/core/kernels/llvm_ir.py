"""Writes CasADi's scalar instructions as LLVM IR: a function `void NAME(count, arrays)`, for a count of at least 1."""

import struct
from collections.abc import Callable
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


class _Kernel:
    """Raises NotImplementedError for an operation that has no translation."""

    def __init__(self) -> None:
        self._entry: list[str] = []
        self._heads: list[str] = []
        self._body: list[str] = []
        self._exit: list[str] = []
        self._declarations: set[str] = set()
        self._names = self._arrays = 0

    @property
    def text(self) -> str:
        lines = [
            *sorted(self._declarations),
            *("define void @NAME(i64 %count, ptr %arrays) {", "entry:", *self._entry, "br label %body"),
            *("body:", "%i = phi i64 [0, %entry], [%next, %body]", *self._heads, *self._body),
            *("%next = add i64 %i, 1", "%more = icmp slt i64 %next, %count", "br i1 %more, label %body, label %exit"),
            *("exit:", *self._exit, "ret void", "}"),
        ]
        return "\n".join(lines)

    def _let(self, instruction: str, block: list[str] | None = None) -> str:
        self._names += 1
        (self._body if block is None else block).append(f"%v{self._names} = {instruction}")
        return f"%v{self._names}"

    def _next_array(self) -> str:
        self._arrays += 1
        place = self._let(f"getelementptr ptr, ptr %arrays, i64 {self._arrays - 1}", self._entry)
        return self._let(f"load ptr, ptr {place}", self._entry)

    def _compute(self, function: Any, load: Callable[[int, int], str], store: Callable[[int, int, str], None]) -> None:
        """Both get the number of an argument or a result, and the position among its nonzeros."""
        work: dict[int, str] = {}
        for code, operands, places in instructions(function):
            if code == casadi.OP_OUTPUT:
                store(places[0], places[1], work[operands[0]])
            elif code == casadi.OP_INPUT:
                work[places[0]] = load(*operands)
            elif code == casadi.OP_CONST:
                work[places[0]] = f"0x{struct.pack('>d', operands).hex()}"
            else:
                work[places[0]] = self._operation(code, *[work[operand] for operand in operands])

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


class FunctionKernel(_Kernel):
    """The arrays are the arguments and then the results, each with a row of nonzeros for each call."""

    def __init__(self, function: Any) -> None:
        super().__init__()
        widths = [*map(function.nnz_in, range(function.n_in())), *map(function.nnz_out, range(function.n_out()))]
        rows = [self._let(f"getelementptr [{width} x double], ptr {self._next_array()}, i64 %i") for width in widths]
        results = rows[function.n_in() :]

        def place(row: str, position: int) -> str:
            return self._let(f"getelementptr double, ptr {row}, i64 {position}")

        self._compute(
            function,
            lambda n, position: self._let(f"load double, ptr {place(rows[n], position)}"),
            lambda n, position, value: self._body.append(f"store double {value}, ptr {place(results[n], position)}"),
        )


class LoopKernel(_Kernel):
    """The arrays are those of the reads and then of the writes, each followed by its positions if it lists them."""

    def __init__(self, loop: Loop) -> None:
        super().__init__()
        sources, targets = ([self._pointers(access) for access in part] for part in (loop.reads, loop.writes))
        results: dict[int, str] = {}
        self._compute(
            loop.kernel,
            lambda _, n: self._load(loop.reads[n], sources[n]),
            lambda _, n, value: results.update({n: value}),
        )
        for n, (access, pointers) in enumerate(zip(loop.writes, targets, strict=True)):
            self._store(access, pointers, results[n])

    def _pointers(self, access: Access) -> list[str]:
        return [self._next_array() for _ in range(1 + isinstance(access.at, np.ndarray))]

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
