"""Turns LLVM IR into machine code in this process, if the extra `fast` is installed."""

import hashlib
import os
import sys
import threading
import warnings
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import casadi

from reactorkit.core.kernels import store
from reactorkit.errors import InputError

SWITCH = "REACTORKIT_FAST"
C_FUNCTIONS = (
    *("exp", "expm1", "log", "log1p", "pow", "floor", "ceil", "erf"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_MOST_OPTIMISED = 2500  # lines; the time to allocate registers well grows faster than the length
_one_at_a_time = threading.Lock()
_addresses: dict[str, int] = {}


def is_available() -> bool:
    if (setting := os.environ.get(SWITCH, "")) not in ("", "0", "1"):
        raise InputError(f"{SWITCH} is {setting!r}. Set it to 0 to use no machine code, or to 1 to require it.")
    if setting == "0":
        return False
    with _one_at_a_time:
        is_ready = _compiler() is not None
    if setting == "1" and not is_ready:
        raise InputError(f"{SWITCH} is 1, but there is no working llvmlite. Install reactorkit with the extra `fast`.")
    return is_ready


def address_of(description: str, source: Callable[[], str]) -> int:
    """Of the function `@NAME` in the `source`, which is asked for only if nothing of that description is stored."""
    digest = hashlib.sha256(description.encode()).hexdigest()
    with _one_at_a_time:
        if digest not in _addresses:
            compiler = _compiler()
            assert compiler is not None
            _addresses[digest] = compiler.load(digest, source)
        return _addresses[digest]


@cache
def _compiler() -> "_Compiler | None":
    if sys.maxsize < 2**32 or not find_spec("llvmlite"):
        return None
    try:
        from llvmlite import binding

        return _Compiler(binding) if binding.llvm_version_info >= (20,) else None  # Numba may have brought an older one
    except (ImportError, OSError, RuntimeError) as error:
        warnings.warn(f"reactorkit runs without machine code: {error} Set {SWITCH}=0 to hide this.", stacklevel=2)
        return None


class _Compiler:
    def __init__(self, llvm: Any) -> None:
        import llvmlite

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        triple = llvm.get_process_triple()

        def machine(level: int) -> Any:  # for the baseline of the architecture, so that a shared cache suits all nodes
            return llvm.Target.from_triple(triple).create_target_machine(opt=level, jit=True)

        self._llvm, self._triple, self._machines = llvm, triple, (machine(0), machine(1))
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine(0))
        for name in C_FUNCTIONS:  # LLVM would abort the process
            if not llvm.address_of_symbol(name):
                raise RuntimeError(f"LLVM does not find the C function {name}.")
        sources = Path(__file__), Path(__file__).with_name("llvm_ir.py")
        generators = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
        self._version = f"{triple} {llvmlite.__version__} {casadi.__version__} {generators.hexdigest()}"

    def load(self, digest: str, source: Callable[[], str]) -> int:
        name = "k" + hashlib.sha256(f"{self._version} {digest}".encode()).hexdigest()
        if (code := store.read(name)) is None:
            text = source().replace("@NAME", f"@{name}")
            module, machine = self._llvm.parse_assembly(text), self._machines[text.count("\n") <= _MOST_OPTIMISED]
            module.triple, module.data_layout = self._triple, str(machine.target_data)
            module.verify()
            store.write(name, code := machine.emit_object(module))
        self._engine.add_object_file(self._llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        return int(self._engine.get_function_address(name))
