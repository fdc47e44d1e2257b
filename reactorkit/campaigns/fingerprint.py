"""A digest of what a campaign is made of, so that only its own saved runs are taken up again.

Unlike a pickle's, it is the same in another process. An imported class or function counts with its source file, but
not with what that file imports.
"""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from reactorkit.core.model.declaration import Model


def fingerprint(whole: Any) -> str:
    digest, pending = hashlib.sha256(), [whole]
    seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id is not reused
    while pending:
        value = pending.pop()
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            part = repr(value).encode()
        elif isinstance(value, np.ndarray) and value.dtype != object:
            part = f"{value.dtype}{value.shape}".encode() + value.tobytes()
        elif id(value) in seen and type(value) is not tuple:
            part = b"as %d" % seen[id(value)][0]
        else:
            if type(value) is not tuple:  # whether equal tuples are one object is an accident
                seen[id(value)] = len(seen), value
            members = _members(value)
            pending += members
            part = b"%d members" % len(members)
        digest.update(b"%d:%b" % (len(part), part))
    return digest.hexdigest()[:12]


def _members(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    if isinstance(value, Mapping) and type(value).__module__ in ("builtins", "collections"):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, Model):
        equations = value.equations
        rows = [row.slot for row in (*equations.rates, *equations.residuals)]
        rows += [
            slot for rule in equations.jumps for slot in (*rule.slots.values(), rule.condition) if slot is not None
        ]
        slots = {name: quantity.slots for name, quantity in equations.quantities.items()}
        # Later formulas lengthen the tape, but leave the model as it is.
        last = max(*rows, *equations.start.values(), *(max(listed) for listed in slots.values()))
        symbols = repr([equations.states, equations.algebraics, equations.parameters, equations.jump])
        return [
            repr(equations.tape.steps[: last + 1]),
            symbols,
            rows,
            slots,
            equations.start,
            value.values,
            value.outputs,
            *([[rule.times for rule in equations.jumps]] if equations.time is not None else []),
            *([equations.volume] if equations.volume else []),
        ]
    if isinstance(value, ModuleType):
        return [value.__name__, _source(value)]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, type | FunctionType):
        return _definition(value)
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # such as an open file; what cannot be pickled cannot reach a worker
        return [type(value)]
    return [reduced] if isinstance(reduced, str) else [list(p) if isinstance(p, Iterator) else p for p in reduced]


def _definition(value: Any) -> list[Any]:
    module, name = sys.modules.get(value.__module__), value.__qualname__
    if module and module.__name__ != "__main__" and "<" not in name:
        return [module, name, plain_attributes(value) if isinstance(value, type) else None]
    if isinstance(value, type):
        # Methods and properties count by their functions.
        members = {k: getattr(m, "fget", getattr(m, "__func__", m)) for k, m in vars(value).items()}
        return [
            name,
            value.__bases__,
            {k: m for k, m in members.items() if k[:2] != "__" or isinstance(m, FunctionType)},
        ]
    used = {key: value.__globals__[key] for key in _names(value.__code__) if key in value.__globals__}
    enclosed = [cell.cell_contents for cell in value.__closure__ or () if "empty" not in repr(cell)]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, used]


def plain_attributes(kind: type) -> dict[str, Any]:
    """The public numbers, texts and collections of a class, which may have been changed since its import."""
    plain = Number | str | tuple | list | dict | np.ndarray
    return {name: value for name, value in vars(kind).items() if name[0] != "_" and isinstance(value, plain)}


def _names(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)),
    ]


def _source(module: ModuleType) -> bytes:
    path = Path(getattr(module, "__file__", None) or "")
    return hashlib.sha256(path.read_bytes()).digest() if path.suffix == ".py" and path.is_file() else b""


@cache
def source_digest() -> str:
    """Of reactorkit's own code, which tells two releases apart even if they have one version number."""
    return fingerprint([path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))])
