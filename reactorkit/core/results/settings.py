"""What a result was computed with, in a form that JSON can hold."""

import inspect
import platform
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.metadata import version
from typing import Any, Self

import numpy as np
import pandas as pd

from reactorkit._version import __version__
from reactorkit.core.model.declaration import Model
from reactorkit.utils.ramp import Ramp

_PACKAGES = "pyomo", "casadi", "numpy", "scipy", "pandas"


@cache
def _versions() -> dict[str, str]:
    return {"reactorkit": __version__, "python": platform.python_version()} | {
        name: version(name) for name in _PACKAGES
    }


def package_versions() -> dict[str, str]:
    return dict(_versions())


class Configured:
    """Keeps the arguments that it was made with, and the defaults of the others, as `settings`."""

    settings: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        made = super().__new__(cls)
        try:
            bound = inspect.signature(cls.__init__).bind(made, *args, **kwargs)
        except TypeError:  # as when it is unpickled; else `__init__` says what is wrong
            return made
        bound.apply_defaults()
        arguments = dict(list(bound.arguments.items())[1:])
        made.settings = described({"type": cls.__name__} | arguments)
        return made


def described(value: Any) -> Any:
    """A record for people and programs. A function or an unknown object leaves only its name."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist() if value.dtype.kind in "biufU" else str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Model):
        return {"type": type(value).__name__, "values": dict(value.values)}
    if isinstance(value, Configured):
        return value.settings
    if hasattr(value, "made_with"):  # a result, which may be large
        return {"type": type(value).__name__}
    if isinstance(value, Ramp):
        return {"ramp": described(dict(value))}
    if isinstance(value, Mapping | pd.DataFrame | pd.Series):
        return {str(key): described(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [described(item) for item in value]
    if is_dataclass(value) and type(value).__module__.startswith("reactorkit."):
        return {field.name: described(getattr(value, field.name)) for field in fields(value)}
    return {"function": getattr(value, "__name__", "")} if callable(value) else {"type": type(value).__name__}
