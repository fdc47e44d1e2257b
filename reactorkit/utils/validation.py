"""Checks of settings and numbers, with one-line messages."""

import math
import re
import reprlib
from itertools import takewhile
from numbers import Integral, Real
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from reactorkit.errors import InputError, unknown_name

Settings = TypeVar("Settings", bound=BaseModel)
SEXAGESIMAL = re.compile(r"[-+]?[0-9]+(:[0-5]?[0-9])+(\.[0-9]*)?")
_UNION_MEMBER = re.compile(r"float|int|str|bool|\[key\]|(dict|list|tuple|literal|function-\w+)\[.*")


def validated(schema: type[Settings], content: Any, *, where: str) -> Settings:
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        # A misspelt key also leaves one missing, and says more. Of a union, the deepest choice came nearest.
        problem = max(error.errors(), key=lambda found: (found["type"] == "extra_forbidden", len(found["loc"])))
    path = problem["loc"]
    if problem["type"] == "extra_forbidden":
        section = _schema_at(schema, path[:-1])
        meant = getattr(section, "synonyms", {}).get(path[-1])
        place = ": ".join([where, ".".join(map(str, path[:-1]))] if path[1:] else [where])
        raise unknown_name("option", path[-1], section.model_fields, place, meant)
    if not path:
        raise InputError(f"{where}: expected the keys {', '.join(schema.model_fields)}.")
    found = "" if problem["type"] == "missing" else f", not {reprlib.repr(problem['input'])}"
    named = takewhile(lambda key: not str(key).startswith("dict[float"), path)  # a time is no name
    keys = [key for key in named if isinstance(key, str) and not _UNION_MEMBER.fullmatch(key)]
    wants_number = problem["type"] in ("float_parsing", "int_parsing")
    if wants_number and SEXAGESIMAL.fullmatch(str(problem["input"])):
        raise InputError(f"{where}: {'.'.join(keys)}: {ambiguous_time(problem['input'])}")
    if problem["type"] == "string_type" and isinstance(problem["input"], int | float | None):
        found += ". If it is a name, put quotes around it"
    choices = re.findall(r"'([^']*)'", problem["msg"]) if problem["type"] == "literal_error" else []
    if choices and isinstance(problem["input"], str):
        raise unknown_name("value", problem["input"], choices, f"{where}: {'.'.join(keys)}")
    raise InputError(f"{where}: {'.'.join(keys)}: {problem['msg'].removeprefix('Value error, ')}{found}.")


def ambiguous_time(text: str) -> str:
    return (
        f"{text} is ambiguous as a number: it may be hours and minutes, or minutes and seconds. "
        "Write a plain number in the unit that is expected, such as 1.5 or 90."
    )


def _schema_at(schema: Any, path: tuple[int | str, ...]) -> Any:
    for key in path:
        schema = schema.model_fields[key].annotation if hasattr(schema, "model_fields") else get_args(schema)[-1]
        while get_origin(schema) in (Annotated, Union, UnionType):
            schema = get_args(schema)[0]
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


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return int(seed)
