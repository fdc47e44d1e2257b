"""Checks of settings and numbers, with one-line messages."""

import math
from numbers import Integral, Real
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from reactorkit.errors import InputError, unknown_name

Settings = TypeVar("Settings", bound=BaseModel)


def validated(schema: type[Settings], content: Any, *, where: str) -> Settings:
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        problem = error.errors()[0]
    path = problem["loc"]
    if problem["type"] == "extra_forbidden":
        raise unknown_name("option", path[-1], _schema_at(schema, path[:-1]).model_fields, where)
    if not path:
        raise InputError(f"{where}: expected the keys {', '.join(schema.model_fields)}.")
    found = "" if problem["type"] == "missing" else f", not {problem['input']!r}"
    raise InputError(f"{where}: {'.'.join(key for key in path if isinstance(key, str))}: {problem['msg']}{found}.")


def _schema_at(schema: Any, path: tuple[int | str, ...]) -> Any:
    for key in path:
        schema = get_args(schema)[-1] if get_args(schema) else schema.model_fields[key].annotation
    return schema


def of_type(name: str, value: Any, kind: Any, expected: str) -> None:
    if not isinstance(value, kind) or isinstance(value, type):
        found = f"the class {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"
        raise InputError(f"{name} must be {expected}, not {found}.")


def finite(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} must be above zero, not {value!r}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise InputError(f"{name} must be zero or more, not {value!r}.")
    return float(value)


def count(name: str, value: Any, most: float = math.inf) -> int:
    if not isinstance(value, Integral) or not 1 <= int(value) <= most:
        allowed = "of at least 1" if math.isinf(most) else f"from 1 to {most}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return int(value)
