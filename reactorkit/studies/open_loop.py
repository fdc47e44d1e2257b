"""The job of `reactorkit simulate`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, SolveError
from reactorkit.reports.figures.states import draw_steady_profiles
from reactorkit.reports.figures.trajectories import draw_trajectory
from reactorkit.reports.report import Figure, Item, Report, Table
from reactorkit.reports.terminal import Reporter
from reactorkit.tables.schedules import given_columns, only_dynamic_run, steady_cases, steps_of
from reactorkit.tables.table import PlantTable
from reactorkit.utils.units import with_unit


def open_loop(
    model: Model,
    *,
    name: str,
    table: PlantTable | None,
    duration: float | None,
    start_up: bool,
    show: Sequence[str],
    solver: str,
    progress: Reporter,
) -> Report:
    """Dynamic if there is a duration or a time column. Else a steady state, for each row if there is a table."""
    names = list(dict.fromkeys(show or [*model.outputs, *model.inputs])) or model.states
    for shown in names:
        model.equations.quantity(shown)
    given, notes = _conditions(table) if table else ({}, [])
    schedules: dict[str, Any] = {}
    if table and table.clock:
        rows = only_dynamic_run(table)
        times = table.clock.times[rows]
        schedules = {key: steps for key, values in given.items() if (steps := steps_of(times, values[rows]))}
        duration = float(times[-1]) if duration is None else duration
    elif table and duration is not None:
        raise InputError(f"{table.where} has no 'time' column. Add one, or leave out --duration for steady states.")
    if duration is not None:
        progress("Simulating", 0.5)
        results = _dynamic(model, name, duration, schedules, start_up, names, solver)
    elif start_up:
        raise InputError("--start-up needs a --duration.")
    else:
        results = _steady(
            model, name, steady_cases(table, given) if table else {"nominal": {}}, names, solver, progress
        )
    if model.equations.jump and duration is None:
        notes.append("The model has a jump, so this is its cyclic steady state, just after one.")
    return replace(results, summary=results.summary | {"notes": notes}, brief=[*results.brief, *notes])


def _conditions(table: PlantTable) -> tuple[dict[str, Any], list[str]]:
    """A plant's log has measurements too, which a simulation cannot take."""
    given = {name: values for name, values in given_columns(table).items() if name in table.model.values}
    others = [name for name in table.columns if name not in given]
    if not given:
        raise InputError(f"{table.where}: {others[0]} is computed by the model, so it cannot be given. Give inputs.")
    return given, [*table.notes, *([f"Columns skipped, since they are no inputs: {', '.join(others)}."] * bool(others))]


def with_units(frame: pd.DataFrame, model: Model) -> pd.DataFrame:
    """The index as a first column, and the unit in each header."""
    units = {name: model.unit(name.removesuffix("_set_point")) for name in frame} | {"time": model.time_unit}
    return frame.reset_index().rename(columns=lambda name: with_unit(name, units.get(name, "")))


def _scalars(model: Model, names: Sequence[str]) -> list[str]:
    """A profile counts with its two ends."""
    spaces = {name: model.equations.quantity(name).space for name in names}
    ends = {name: [f"{name}@{s.positions[n]:.12g}" for n in (0, -1)] if s else [name] for name, s in spaces.items()}
    return list(dict.fromkeys(end for pair in ends.values() for end in pair))


def _steady(
    model: Model,
    name: str,
    cases: Mapping[str, dict[str, float]],
    names: list[str],
    solver: str,
    progress: Reporter,
) -> Report:
    states = {}
    for n, (label, conditions) in enumerate(cases.items()):
        progress(f"Steady state {n + 1} of {len(cases)}", n / len(cases))
        try:
            states[label] = steady_state(model.with_values(conditions), solver=solver)
        except SolveError as error:
            raise SolveError(f"Case {label!r}: {error}") from None
    columns = list(dict.fromkeys([*next(iter(cases.values())), *_scalars(model, names)]))
    values = {label: {column: state[column] for column in columns} for label, state in states.items()}
    frame = pd.DataFrame.from_dict(values, orient="index").rename_axis("run")
    profiles = [n for n in dict.fromkeys([*names, *model.states]) if model.equations.quantity(n).space]
    items: list[Item] = (
        [Figure("Steady profiles.", partial(draw_steady_profiles, states=states, names=profiles))] if profiles else []
    )
    return Report(
        f"Steady state of {name}",
        {"model": name, "units": {column: model.unit(column) for column in columns}, "steady": values},
        [Table("steady", "Steady state", with_units(frame, model))],
        {"Profiles": items} if items else {},
    )


def _dynamic(
    model: Model,
    name: str,
    duration: float,
    schedules: dict[str, Any],
    start_up: bool,
    names: list[str],
    solver: str,
) -> Report:
    declared = start_up or model.equations.start
    initial: Any = "declared" if declared else steady_state(model, solver=solver)
    trajectory = simulate(model, duration=duration, inputs=schedules, initial=initial)
    names = list(dict.fromkeys([*names, *schedules]))
    frame = trajectory.to_frame(_scalars(model, names))
    overview = pd.DataFrame(
        {
            "unit": [model.unit(column) for column in frame],
            "start": [trajectory.initial[column] for column in frame],
            "end": frame.iloc[-1],
        }
        | {"lowest": frame.min(), "highest": frame.max()}
    )

    draw = partial(draw_trajectory, trajectory=trajectory, names=names)
    origin = "its declared initial state" if declared else "its steady state"
    caption = f"{duration:g} {model.time_unit}".strip() + f" from {origin}"
    summary = {"model": name, "units": {"time": model.time_unit} | overview.unit.to_dict()}
    return Report(
        f"Simulation of {name}",
        summary | {"final": overview.end.to_dict(), "trajectory": frame.reset_index().to_dict("list")},
        [Table("overview", caption, overview.rename_axis("name").reset_index())],
        {
            "Course": [
                Figure(f"{caption}.", draw),
                Table("trajectory", "All instants:", with_units(frame, model), False),
            ]
        },
    )
