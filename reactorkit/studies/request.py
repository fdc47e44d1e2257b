"""What a command was asked to do. Imports nothing heavy."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

from reactorkit.errors import InputError


@dataclass(frozen=True)
class Campaign:
    """The options of `reactorkit compare`."""

    runs: int
    seed: int | None  # None stands for the study's
    workers: int | None
    scheduler: str | None
    folder: Path
    timeout: float | None = None


@dataclass(frozen=True)
class Request:
    """The options are as they were typed."""

    name: str  # of a model or a study
    inputs: Sequence[str] | None = None  # with `outputs`, the names of these in a plain Pyomo block
    outputs: Sequence[str] | None = None
    overrides: Mapping[str, str] = field(default_factory=dict)  # of --set
    solver: str = "default"
    files: Sequence[Path] = ()  # with the next three, the plant files and how to read them
    read: Sequence[str] | None = None
    tags: Sequence[str] | None = None
    steady: str | None = None
    _: KW_ONLY
    built_in: Callable[..., Any]  # from the name of a built-in model and its arguments to the model
    campaign: Campaign | None = None
    progress: Callable[[str, float], None] = field(default=lambda activity, fraction: None)


def is_study_file(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def is_users_own(name: str) -> bool:
    """A model file, a saved result or a study file."""
    return ".py:" in name or name.lower().endswith((".py", ".json")) or is_study_file(name)


def names_in(options: Sequence[str] | None) -> list[str]:
    """From an option that is repeated, or separated by the commas outside brackets."""
    return [name.strip() for text in options or () for name in re.split(r",(?![^[]*\])", text) if name.strip()]


def key_values(pairs: Sequence[str] | None) -> dict[str, str]:
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"{pair!r} has no value. Write it as KEY=VALUE.")
    return {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in pairs or ())}


def as_number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name} must be a plain number in the model's unit, not {text!r}.") from None
