"""The commands. Each imports what it needs, so that `--help` answers at once."""

import json
import shlex
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reactorkit._version import __version__
from reactorkit.cases.catalogue import FURTHER_STUDIES, MODELS, SYSTEMS, system
from reactorkit.cli.choice import Choice
from reactorkit.cli.jobs import carry_out
from reactorkit.cli.options import (
    Files,
    Inputs,
    Json,
    ModelName,
    Out,
    Outputs,
    Read,
    Scheduler,
    Set,
    Solver,
    Solvers,
    Steady,
    Study,
    Tags,
    Workers,
    key_values,
    names_in,
    open_workspace,
)

if TYPE_CHECKING:
    from reactorkit.reports.report import Report
    from reactorkit.reports.terminal import Reporter

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback(invoke_without_command=True)
def _reactorkit(context: typer.Context, version: Annotated[bool, typer.Option("--version")] = False) -> None:
    """Model, fit and control chemical reactors. Start with: reactorkit run trickle-bed

    Exit status: 0 done, 1 a solve or a check failed, 2 bad input.
    """
    if version or context.invoked_subcommand is None:
        print(f"reactorkit {__version__}" if version else context.get_help())
        raise typer.Exit


@app.command("list")
def list_systems(as_json: Json = False) -> None:
    """List the built-in models and studies."""
    listed = {
        "models": {name: entry.model_description for name, entry in MODELS.items()},
        "studies": {name: entry.study_description for name, entry in SYSTEMS.items()}
        | {name: description for name, (_, description) in FURTHER_STUDIES.items()},
    }
    if as_json:
        print(json.dumps(listed, indent=2))
        return
    for kind, entries in listed.items():
        print(
            f"{kind.capitalize()}:",
            *(f"  {name:{max(map(len, entries))}}  {text}" for name, text in entries.items()),
            sep="\n",
        )


@app.command()
def new(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path("my-reactor"),
    as_json: Json = False,
) -> None:
    """Write a small model, a study file and synthetic data to start from."""
    from reactorkit.studies.own.starter import write_starter

    files = write_starter(folder)
    study = shlex.quote(str(folder / "study.yaml"))
    steps = [f"  reactorkit {command} {study}" for command in ("check", "run", "compare")]
    text = "\n".join([f"Wrote {', '.join(map(str, files))}. Now try:", *steps])
    print(json.dumps({"files": list(map(str, files))}, indent=2) if as_json else text)


@app.command()
def check(
    model: ModelName,
    input_names: Inputs = None,
    output_names: Outputs = None,
    settings: Set = None,
    out: Out = None,
    solver: Solver = "default",
    solvers: Solvers = None,
    as_json: Json = False,
) -> None:
    """Check a model's degrees of freedom, structure, units, values and scaling."""

    def job(progress: "Reporter") -> "Report":
        from reactorkit.studies.own.jobs import check_own

        opener = partial(open_workspace, model, (input_names, output_names), key_values(settings))
        return check_own(model, opener, solver, progress)

    carry_out(job, out, solver, solvers, as_json)


@app.command()
def run(
    study: Study,
    data: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Your own table, for a study that reads one.")
    ] = None,
    read: Read = None,
    tags: Tags = None,
    steady: Steady = None,
    input_names: Inputs = None,
    output_names: Outputs = None,
    settings: Set = None,
    out: Out = None,
    solver: Solver = "default",
    solvers: Solvers = None,
    as_json: Json = False,
) -> None:
    """Run a study, and write its report (by default to results/STUDY).

    A model without a study file gets an assumed one, which is written beside the report.
    """
    chosen = Choice(study, (input_names, output_names), key_values(settings), solver)
    job = chosen.run_job([data] if data else [], read, tags, steady)
    carry_out(job, out or chosen.folder(""), solver, solvers, as_json)


@app.command()
def compare(
    study: Study,
    runs: Annotated[int, typer.Option(metavar="N", help="Random draws, each run by every controller.")] = 20,
    seed: Annotated[int | None, typer.Option(metavar="S", help="Of the draws; by default the study's, or 0.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    input_names: Inputs = None,
    output_names: Outputs = None,
    settings: Set = None,
    out: Out = None,
    solver: Solver = "default",
    solvers: Solvers = None,
    as_json: Json = False,
) -> None:
    """Compare controllers by paired Monte Carlo runs (report by default in results/STUDY-compare).

    Each run is saved as it ends. The same command takes up an interrupted campaign.
    """
    chosen = Choice(study, (input_names, output_names), key_values(settings), solver)
    folder = out or chosen.folder("-compare")
    job = chosen.compare_job({"runs": runs, "seed": seed, "workers": workers, "scheduler": scheduler}, folder)
    carry_out(job, folder, solver, solvers, as_json)


@app.command()
def simulate(
    model: ModelName,
    inputs: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Steps over a 'time' column, or else one steady case a row."),
    ] = None,
    duration: Annotated[float | None, typer.Option(help="In the model's unit of time.")] = None,
    start_up: Annotated[
        bool, typer.Option("--start-up", help="Start from the declared state, not the steady one.")
    ] = False,
    show: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="The names to show; by default outputs and inputs.")
    ] = None,
    read: Read = None,
    tags: Tags = None,
    input_names: Inputs = None,
    output_names: Outputs = None,
    settings: Set = None,
    out: Out = None,
    solver: Solver = "default",
    solvers: Solvers = None,
    as_json: Json = False,
) -> None:
    """Compute a steady state or, with a duration or a time column, an open-loop response."""

    def job(progress: "Reporter") -> "Report":
        from reactorkit.studies.open_loop import open_loop

        workspace = open_workspace(model, (input_names, output_names), key_values(settings), [], read, tags)
        options: dict[str, Any] = {
            "table": workspace.read(str(inputs)) if inputs else None,
            "duration": duration,
            "start_up": start_up,
            "show": names_in(show),
        }
        return open_loop(workspace.model, name=model, solver=solver, progress=progress, **options)

    carry_out(job, out, solver, solvers, as_json)


@app.command()
def fit(
    model: ModelName,
    data: Files = None,
    estimate: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="The parameters; by default the model's choice.")
    ] = None,
    noise: Annotated[
        list[str] | None, typer.Option(metavar="NAME=SD", help="A standard deviation; may be repeated.")
    ] = None,
    robust: Annotated[bool, typer.Option("--robust", help="Find outliers, list them and leave them out.")] = False,
    starts: Annotated[int | None, typer.Option(metavar="N", help="Search from so many starts.")] = None,
    hold_out: Annotated[float | None, typer.Option(metavar="SHARE", help="Of the runs, to validate on.")] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Add profile-likelihood intervals.")] = False,
    bootstrap: Annotated[int | None, typer.Option(metavar="N", help="Add intervals from so many refits.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", help="Of the starts, the share and the refits.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    read: Read = None,
    tags: Tags = None,
    input_names: Inputs = None,
    output_names: Outputs = None,
    steady: Steady = None,
    settings: Set = None,
    out: Out = None,
    solver: Solver = "default",
    solvers: Solvers = None,
    as_json: Json = False,
) -> None:
    """Estimate parameters from plant data, with standard errors and 95% intervals.

    Bounds, priors, values for each run and the choice of the next runs go in a study file.
    """

    def job(progress: "Reporter") -> "Report":
        from reactorkit.studies.fit_job import fitted_and_reported

        given = {"robust": robust or None, "starts": starts, "hold_out": hold_out, "seed": seed}
        given |= {"profile": profile or None, "bootstrap": bootstrap}
        workspace = open_workspace(
            model, (input_names, output_names), key_values(settings), data or [], read, tags, steady
        )
        workspace = workspace.with_fitting(names_in(estimate), key_values(names_in(noise)), given)
        return fitted_and_reported(workspace, solver, progress, workers, scheduler)[1]

    carry_out(job, out, solver, solvers, as_json)


@app.command()
def table(
    model: ModelName,
    data: Files = None,
    read: Read = None,
    tags: Tags = None,
    input_names: Inputs = None,
    output_names: Outputs = None,
    steady: Steady = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Show how a plant file is read, and what is skipped; with --steady, its steady stretches."""

    def job(progress: "Reporter") -> "Report":
        from reactorkit.studies.table_job import show_table

        return show_table(
            open_workspace(model, (input_names, output_names), {}, data or [], read, tags, steady), progress
        )

    carry_out(job, out, "default", None, as_json)


@app.command()
def reproduce(
    name: Annotated[str | None, typer.Argument(metavar="[SYSTEM]", help="By default, every system.")] = None,
    out: Out = None,
    solver: Solver = "default",
    solvers: Solvers = None,
    as_json: Json = False,
) -> None:
    """Recompute the published and reference values of a system. This takes minutes."""
    chosen = {name: system(name, "system")} if name else SYSTEMS

    def job(progress: "Reporter") -> "Report":
        from reactorkit.cases.checks import check_results

        lacking = {key: s.extra[1] for key, s in chosen.items() if not name and s.extra and not find_spec(s.extra[0])}
        notes = [f'{key} is left out. To include it: pip install ".[{extra}]"' for key, extra in lacking.items()]
        modules = {key: entry.module("reproduction") for key, entry in chosen.items() if key not in lacking}
        return check_results({key: module.reproduce(solver, progress) for key, module in modules.items()}, notes)

    carry_out(job, out, solver, solvers, as_json)
