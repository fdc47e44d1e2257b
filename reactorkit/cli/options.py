"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in model, file.py:Name, a saved fit.json, or a study file.")
]
Files = Annotated[list[Path] | None, typer.Argument(metavar="CSV...", help="Plant files: CSV, TSV or xlsx.")]
StudyName = Annotated[str, typer.Argument(metavar="STUDY", help="A built-in study, a study file, or file.py:Name.")]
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
        "timezone=Europe/Berlin, encoding=cp932, missing=WORD,WORD, rows=steady, ramps=T,flow, time_format=%d.%m.%Y "
        "or join=true.",
    ),
]
Tags = Annotated[
    list[str] | None, typer.Option("--tag", metavar="TAG=NAME", help='The name of a column, as "TI-1=T_in [degC]".')
]
Steady = Annotated[
    str | None, typer.Option(metavar="DURATION", help='Take the steady stretches of a log as runs, as in "2 h".')
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local processes; by default one a core, but none for a fit itself.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.")]
Solvers = Annotated[Path | None, typer.Option(metavar="FILE", help="Your own solver profiles, as YAML.")]
