"""Checks of settings and numbers, with one-line messages."""

import math
import reprlib
from numbers import Integral, Real
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import yaml
from pydantic import BaseModel, ValidationError

from reactorkit.errors import InputError, unknown_name

Settings = TypeVar("Settings", bound=BaseModel)
MAX_YAML_BYTES = 1_000_000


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
    found = "" if problem["type"] == "missing" else f", not {reprlib.repr(problem['input'])}"
    raise InputError(f"{where}: {'.'.join(key for key in path if isinstance(key, str))}: {problem['msg']}{found}.")


def _schema_at(schema: Any, path: tuple[int | str, ...]) -> Any:
    for key in path:
        schema = schema.model_fields[key].annotation if hasattr(schema, "model_fields") else get_args(schema)[-1]
        while get_origin(schema) in (Annotated, Union, UnionType):
            schema = get_args(schema)[0]
    return schema


def read_yaml(path: Path, schema: type[Settings], kind: str) -> Settings:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_YAML_BYTES + 1)
        if len(content) > MAX_YAML_BYTES:
            raise InputError(
                f"{path} is larger than the limit of {MAX_YAML_BYTES / 1e6:g} MB for a {kind}. Check the path."
            )
        parsed = yaml.safe_load(content)
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror}. Check the path.") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    return validated(schema, parsed, where=str(path))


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


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return int(seed)
