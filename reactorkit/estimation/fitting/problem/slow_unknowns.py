"""What the argument `slow` of a fit asks for: slow states with a law, and values that are tracked without one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from reactorkit.core.analysis.slow import RATE, rate_slots
from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, unknown_name
from reactorkit.estimation.fitting.problem.calendar import Calendar
from reactorkit.estimation.unknowns import Unknown, completed
from reactorkit.utils.labels import INITIAL
from reactorkit.utils.validation import count, of_type

Slow = Sequence[str] | Mapping[str, str | int | None] | None
MAX_PIECES = 200


def laws_and_pieces(model: Model, slow: Slow) -> tuple[dict[str, str], dict[str, int]]:
    of_type("slow", slow, str | Sequence | Mapping | None, "a list of names, or {name: its rate or a number of pieces}")
    entries = slow if isinstance(slow, Mapping) else dict.fromkeys([slow] if isinstance(slow, str) else slow or ())
    choices, laws, pieces = [*model.states, *model.parameters, *model.disturbances], {}, {}
    for short, entry in entries.items():
        if (name := model.equations.full_name(short)) not in choices:
            raise unknown_name("state or parameter", name, choices, "slow")
        if name in model.equations.in_bounds:
            raise InputError(f"{model.equations.why_frozen(name)}, so it cannot be slow.")
        if entry is None and name not in model.states and name + RATE not in model.equations.quantities:
            raise InputError(
                f"{name} has no law, since the model has no {name}{RATE}. Give slow={{{name!r}: NAME}} with the "
                f"Expression that is its rate of change; or slow={{{name!r}: 12}} to track it in 12 linear pieces."
            )
        if entry is None or isinstance(entry, str):
            laws[name] = entry or name + RATE
        elif model.equations.quantity(name).space:
            raise InputError(f"{name} is a profile, and only one number can be tracked. Give it a law.")
        else:
            pieces[name] = count(f"The number of pieces of {name}", entry, MAX_PIECES)
    return laws, pieces


def with_slow(
    model: Model, unknowns: Sequence[Unknown], calendar: Calendar | None, laws: dict[str, str], pieces: dict[str, int]
) -> tuple[list[Unknown], Calendar]:
    """For a model whose slow states are parameters. A tracked name among the `unknowns` is the pattern of its knots."""
    if calendar is None or calendar.dates[0] == calendar.dates[-1]:
        raise InputError(
            "slow= needs steady runs with different dates. Give each row a timestamp or a time, or take the "
            "steady_runs of a log; and give all tables one kind of times."
        )
    calendar, slow = replace(calendar, laws=laws, pieces=pieces), {*laws, *pieces}
    for name, rate in laws.items():
        rate_slots(model, name, rate)
    for name in slow & calendar.conditions.keys():
        raise InputError(f"{name} has a column in the table, so it cannot be slow too. Remove one.")
    listed = {u.quantity if u.quantity in slow else u.name: u for u in unknowns}
    for name in slow & listed.keys():
        if listed[name].per_run or name not in model.values:
            raise InputError(f"{name} is slow, so only one value of it at the start can be estimated.")
        if listed[name].name.endswith(INITIAL):
            listed[name] = replace(listed[name], name=name)
    patterns = {name: completed(model, listed.pop(name, Unknown(name))) for name in pieces}
    knots = [replace(pattern, name=knot) for name, pattern in patterns.items() for knot in calendar.knots(name)]
    return [*listed.values(), *knots], calendar
