"""The options that several commands share, and the reading of their texts."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reactorkit.errors import InputError

if TYPE_CHECKING:
    from reactorkit.studies.own.workspace import Workspace

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in model, file.py:Name, a saved fit.json, or a study file.")
]
Files = Annotated[list[Path] | None, typer.Argument(metavar="CSV...", help="Plant files: CSV, TSV or xlsx.")]
Study = Annotated[str, typer.Argument(metavar="STUDY", help="A built-in study, a study file, or file.py:Name.")]
Inputs = Annotated[list[str] | None, typer.Option(metavar="A,B", help="The inputs, if file.py:Name is plain Pyomo.")]
Outputs = Annotated[list[str] | None, typer.Option(metavar="A,B", help="Its outputs; by default the scalar states.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document, and nothing else.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write report.html, summary.json and CSV tables here.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a value; may be repeated.")]
Solver = Annotated[str, typer.Option(metavar="PROFILE", help="The solver profile: default, tight, external, ...")]
Read = Annotated[
    list[str] | None,
    typer.Option(
        metavar="OPTION=VALUE",
        help="How to read an ambiguous file: sheet=NAME, decimal=comma, dates=day-first, clock=elapsed, "
        "timezone=Europe/Berlin, encoding=cp932, missing=WORD,WORD or rows=steady.",
    ),
]
Tags = Annotated[
    list[str] | None, typer.Option("--tag", metavar="TAG=NAME", help="A column's name, as 'TI-1=T_in [degC]'.")
]
Steady = Annotated[
    str | None, typer.Option(metavar="DURATION", help="Take a log's steady stretches as runs, as in '2 h'.")
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Local processes; by default one a core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.")]
Solvers = Annotated[Path | None, typer.Option(metavar="FILE", help="Your own solver profiles, as YAML.")]


def names_in(texts: Sequence[str] | None) -> list[str]:
    """From an option that is repeated, or separated by the commas outside brackets."""
    return [name.strip() for text in texts or () for name in re.split(r",(?![^[]*\])", text) if name.strip()]


def key_values(pairs: Sequence[str] | None) -> dict[str, str]:
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"{pair!r} has no value. Write it as KEY=VALUE.")
    return {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in pairs or ())}


def open_workspace(
    name: str,
    roles: tuple[Sequence[str] | None, Sequence[str] | None],  # the names of the inputs and of the outputs
    settings: Mapping[str, str],
    files: Sequence[Path] = (),
    read: Sequence[str] | None = None,
    tags: Sequence[str] | None = None,
    steady: str | None = None,
) -> "Workspace":
    from reactorkit.studies.own.workspace import Workspace

    names = {role: names_in(given) for role, given in zip(("inputs", "outputs"), roles, strict=True) if given}
    return Workspace.open(name, settings, names).reading(files, key_values(read), key_values(tags), steady)
