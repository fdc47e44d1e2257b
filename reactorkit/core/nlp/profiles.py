"""Named solver settings: the bundled `solvers.yaml`, with the user's own file laid over it."""

import os
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictBool

from reactorkit.core.nlp.options import for_embedded
from reactorkit.errors import InputError, unknown_name
from reactorkit.resources import bundled
from reactorkit.utils.validation import validated
from reactorkit.utils.yaml_files import read_yaml

USER_FILE_VARIABLE = "REACTORKIT_SOLVERS"
Options = dict[str, int | float | str]


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid")
    description: str = ""
    extends: str | None = None
    warm_start: str | None = None
    executable: str | None = None
    newton_steps: int = Field(default=0, ge=0, le=1000)
    options: dict[str, StrictBool | int | float | str] = {}


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid")
    version: Literal[1]
    profiles: dict[str, _Entry]


@dataclass(frozen=True)
class Profile:
    """IPOPT options for a cold start, those to add for a warm start, and an executable if not embedded."""

    name: str
    options: Options = field(default_factory=dict)
    warm_options: Options = field(default_factory=dict)
    executable: str | None = None
    newton_steps: int = 0  # the most that are tried on a warm start before IPOPT iterates


def load_profile(name: str) -> Profile:
    entries = dict(_bundled_entries())
    if user_file := os.environ.get(USER_FILE_VARIABLE):
        for key, entry in _read(Path(user_file)).items():
            entries[key] = _overlay(entries[key], entry) if key in entries else entry
    entry = _resolve(entries, name)
    warm_options = ipopt_options(_resolve(entries, entry.warm_start).options if entry.warm_start else {})
    options = ipopt_options(entry.options)
    if not entry.executable:
        options, warm_options = for_embedded(options), for_embedded(warm_options)
    return Profile(name, options, warm_options, entry.executable, entry.newton_steps)


def ipopt_options(options: dict[str, Any]) -> Options:
    """As IPOPT takes them: "yes" for True, and numbers for text that spells one."""

    def convert(value: Any) -> int | float | str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        try:
            return float(value) if isinstance(value, str) else value
        except ValueError:
            return value

    return {key: convert(value) for key, value in options.items()}


@cache
def _bundled_entries() -> dict[str, _Entry]:
    return _read(bundled("solvers.yaml"))


def _read(path: Path) -> dict[str, _Entry]:
    return validated(_File, read_yaml(path, "solver file"), where=str(path)).profiles


def _overlay(base: _Entry, top: _Entry) -> _Entry:
    changes = top.model_dump(exclude_unset=True) | {"options": base.options | top.options}
    return base.model_copy(update=changes)


def _resolve(entries: dict[str, _Entry], name: str, chain: tuple[str, ...] = ()) -> _Entry:
    if name not in entries:
        raise unknown_name("solver profile", name, entries)
    if name in chain:
        raise InputError(f"Solver profiles extend each other in a circle: {' > '.join((*chain, name))}.")
    entry = entries[name]
    return _overlay(_resolve(entries, entry.extends, (*chain, name)), entry) if entry.extends else entry
