"""Tables, arrays and states as JSON values. NaN is null."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
from reactorkit.utils.ramp import Ramp

LATER = "version_2"


def since_version_1(**parts: Any) -> dict[str, Any]:
    """What version 1 cannot hold, if there is any. A file with this key has version 2."""
    return {LATER: used} if (used := {key: part for key, part in parts.items() if part}) else {}


def from_schedules(schedules: Mapping[str, Mapping[float, float]]) -> dict[str, Any]:
    return {name: {"ramp": isinstance(steps, Ramp), "points": list(steps.items())} for name, steps in schedules.items()}


def to_schedules(saved: Mapping[str, Any]) -> dict[str, dict[float, float]]:
    return {name: (Ramp if steps["ramp"] else dict)(map(tuple, steps["points"])) for name, steps in saved.items()}


def from_table(table: pd.DataFrame) -> dict[str, Any]:
    levels, index, dates = [name for name in table.index.names if name], table.index, {}
    if isinstance(index, pd.DatetimeIndex):
        dates = {"timezone": index.tz and str(index.tz)}
        index = index.map(pd.Timestamp.isoformat)
    return {"levels": levels, "index": index.tolist(), **dates, "columns": table.to_dict("list")}


def to_table(saved: dict[str, Any]) -> pd.DataFrame:
    levels, entries = saved["levels"], saved["index"]
    if levels[1:]:
        index = pd.MultiIndex.from_tuples(list(map(tuple, entries)), names=levels)
    elif "timezone" in saved:
        index = pd.to_datetime(entries, format="ISO8601", utc=True).tz_convert(saved["timezone"]).rename(levels[0])
    else:
        index = pd.Index(entries, name=(levels or [None])[0])
    columns = {name: [math.nan if v is None else v for v in values] for name, values in saved["columns"].items()}
    return pd.DataFrame(columns, index)


def to_array(saved: Any, *shape: int) -> np.ndarray:
    return np.array(saved, dtype=float).reshape(shape)


def from_state(state: State) -> dict[str, Any]:
    parts = {"states": state.x.tolist(), "algebraics": state.z.tolist(), "values": state.known.tolist()}
    return parts | {"since_jump": state.since_jump}


def sizes_of(model: Model) -> dict[str, int]:
    equations = model.equations
    return {
        "states": len(equations.states),
        "algebraics": len(equations.algebraics),
        "values": len(equations.parameters),
    }


def to_state(saved: dict[str, Any], model: Model) -> State:
    state = State(model, *(to_array(saved[key], size) for key, size in sizes_of(model).items()))
    state.since_jump = float(saved["since_jump"])
    return state


def from_tables(result: Any) -> dict[str, Any]:
    """For a dataclass of tables and plain values. Its fields with a default have come after version 1."""
    parts = {field.name: getattr(result, field.name) for field in fields(result)}
    parts = {key: from_table(part) if isinstance(part, pd.DataFrame) else part for key, part in parts.items()}
    later = [field.name for field in fields(result) if (field.default, field.default_factory) != (MISSING, MISSING)]
    return {key: part for key, part in parts.items() if key not in later} | since_version_1(
        **{key: parts[key] for key in later}
    )


def to_tables(kind: Any, saved: dict[str, Any]) -> Any:
    parts = {key: part for key, part in saved.items() if key != LATER} | saved.get(LATER, {})
    return kind(**{key: to_table(part) if isinstance(part, dict) else part for key, part in parts.items()})
