"""Finds the model that a command or a study file names."""

import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from reactorkit.core.model.declaration import Arrhenius, Model
from reactorkit.errors import InputError, unknown_name
from reactorkit.networks.reactions import Reaction
from reactorkit.networks.reactor import Reactor
from reactorkit.studies.own.arguments import arguments_for
from reactorkit.studies.own.study_file import ModelEntry


def load_model(entry: ModelEntry, built_in: Callable[..., Model]) -> Model:
    """A built-in name, a saved result, or `file.py:Name` for a Model, a Pyomo block, or what makes one."""
    source, options = entry.source, entry.given("source", "arguments", "reactor")
    if entry.reactor is not None:
        for key in [*options, *["arguments"] * bool(entry.arguments)]:
            raise InputError(f"A reactor declares its model itself, so it takes no {key}. Leave that out.")
        reactions = [Reaction(**reaction.given()) for reaction in entry.reactor.reactions]
        return Reactor(reactions, **entry.reactor.given("reactions"))
    if source.endswith(".py"):
        raise InputError(f"Name the model within the file, as in {source}:MyReactor.")
    if "arrhenius" in options:
        options["arrhenius"] = {name: Arrhenius(**pair.model_dump()) for name, pair in entry.arrhenius.items()}
    found = from_file(source, entry.arguments) if ".py:" in source else _from_name(source, entry.arguments, built_in)
    if hasattr(found, "component_objects"):
        return Model(found, **options)
    if not isinstance(found, Model):
        raise InputError(f"{source} gives a {type(found).__name__}. Name a Pyomo model, or a reactorkit.Model.")
    if options:
        raise InputError(
            f"{source} is a reactorkit.Model, which has its {next(iter(options))} already. Leave that out."
        )
    return found


def _from_name(name: str, arguments: dict[str, Any], built_in: Callable[..., Model]) -> Any:
    if name.lower().endswith(".json"):
        if arguments:
            raise InputError(f"{name} is a saved result, which takes no arguments. Leave them out.")
        from reactorkit.saved.storage import load

        result = load(name)
        return getattr(result, "model", result)
    try:
        return built_in(name, arguments_for(lambda: type(built_in(name, {})), arguments))
    except TypeError as error:
        raise InputError(f"The arguments of {name} do not fit: {error}.") from None


def from_file(source: str, arguments: dict[str, Any]) -> Any:
    file, _, name = source.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"Cannot find the model file {file}. Check the path.")
    folder, module, command = str(Path(file).resolve().parent), Path(file).stem, sys.argv
    sys.path.insert(0, folder)  # as if it were run, so that it finds its neighbours
    sys.argv = [file]
    try:
        members = runpy.run_path(file, run_name=module)
        if name not in members:
            choices = [key for key, value in members.items() if _is_own(value, module) or _is_model(value)]
            raise unknown_name("model", name, [key for key in choices if not key.startswith("_")], file)
        found = members[name]
        if arguments and not _is_own(found, module):
            raise InputError(f"Only a function or a class that {file} defines takes arguments, and {name} is none.")
        return found(**arguments_for(lambda: found, arguments)) if callable(found) and not _is_model(found) else found
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        lines = [f", line {f.lineno}" for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        script = " The whole file is run, so put what solves or plots under: if __name__ == '__main__'"
        hint = script * (isinstance(error, SystemExit) or "solver" in str(error).lower())
        raise InputError(f"{file}{''.join(lines[-1:])}: {type(error).__name__}: {error}{hint}") from None
    finally:
        sys.argv = command
        sys.path.remove(folder)
        sys.path.append(folder)  # workers may need the neighbours, but none must stand in for a library


def _is_model(value: Any) -> bool:
    return isinstance(value, Model) or (hasattr(value, "component_objects") and not isinstance(value, type))


def _is_own(value: Any, module: str) -> bool:
    return callable(value) and getattr(value, "__module__", None) == module
