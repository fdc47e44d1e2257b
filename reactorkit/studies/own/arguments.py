"""`model.arguments` of a study file, whose only schema is the signature of the function that takes them."""

import inspect
import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from reactorkit.errors import InputError
from reactorkit.utils.yaml_files import SWITCHES, Scalar, as_value, resolved


def arguments_for(function: Callable[[], Any], written: dict[str, Any]) -> dict[str, Any]:
    """`function` gives what takes them. It is called only if a value is in doubt, since it may build a model."""
    parameters = cache(lambda: inspect.signature(function()).parameters)

    def value(name: str, scalar: Scalar) -> Any:
        text, switch = scalar.text, SWITCHES.get(scalar.text.lower())
        if not isinstance(scalar, str) and text.lower() == str(scalar.value).lower():
            return scalar.value
        kinds = _kinds(parameters().get(name))
        if switch is not None and "bool" in kinds:
            return switch
        if "str" in kinds and not kinds & {"int", "float"}:
            return text
        if switch is False and text != "NO" and "str" not in kinds:  # as text, it would count as true
            raise InputError(f"{text} may be false, or text. Write false, or put quotes around it.")
        return as_value(scalar)

    arguments = {}
    for name, entry in written.items():
        try:
            arguments[str(name)] = resolved(entry, partial(value, name))
        except InputError as error:
            raise InputError(f"model.arguments.{name}: {error}") from None
    return arguments


def _kinds(parameter: inspect.Parameter | None) -> set[str]:
    """The names of the types in its annotation or, without one, of its default."""
    if parameter is None:
        return set()
    if parameter.annotation is parameter.empty:
        return {type(parameter.default).__name__}
    annotation = re.sub(r"(dict|Dict|Mapping)\[str,", "", str(parameter.annotation))
    return set(re.findall(r"\w+", annotation.replace("Literal['", "str ")))
