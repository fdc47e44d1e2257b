"""Decides which tables describe the same runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from reactorkit.errors import InputError, listed
from reactorkit.tables.joining import is_row_for_each_run, joined, kind_of_times, run_labels
from reactorkit.tables.table import PlantTable
from reactorkit.utils.labels import INITIAL

_IF_ONE = "read them together, with read_table(model, [first, second]) or, for a command, the option join=true"
_IF_SEPARATE = "give them different labels in a column 'run', or pass them as a dict, or give a command join=false"


class _Part:
    def __init__(self, table: PlantTable, number: int) -> None:
        self.table, self.name = table, f"table {number}" if table.where == "the table" else table.where
        filled = {name for name, column in table.columns.items() if (np.isfinite(column.values) | column.below).any()}
        self.given = {name for name in filled if table.is_given(name)}
        self.measured = filled - self.given
        self.labels = set() if table.labels is None else set(table.labels) - {""}
        self.kind = kind_of_times(table)
        self.is_stamped = table.clock is not None and table.clock.origin is not None

    @cached_property
    def span(self) -> tuple[pd.Timestamp, pd.Timestamp, float]:
        """The first and the last timestamp, and the usual seconds between two."""
        assert self.table.clock is not None
        moments = self.table.moments(self.table.clock.times).dropna().unique().sort_values()
        steps = (moments[1:] - moments[:-1]).total_seconds()
        return moments[0], moments[-1], float(np.median(steps)) if len(steps) else 0.0

    def is_disjoint(self, other: "_Part") -> bool:
        return not (self.given | self.measured) & (other.given | other.measured)

    def ends(self, name: str) -> np.ndarray:
        values = self.table.columns[name].values
        return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])

    def sets(self, other: "_Part") -> list[str]:
        """The conditions that the other lacks, and that would not be the same at the model's values."""
        nominal = self.table.model.values
        return sorted(name for name in self.given - other.given if (self.ends(name) != nominal.get(name)).any())


def _gap(first: _Part, second: _Part) -> float:
    """Between the timestamps of the two, in their usual steps. It is negative if they overlap."""
    (begins, ends, step), (other_begins, other_ends, other_step) = first.span, second.span
    gap = max(begins - other_ends, other_begins - ends).total_seconds()
    return gap / max(step, other_step, 1e-9)


def _continues(first: _Part, second: _Part) -> bool:
    """As the files of a log that is saved day by day."""
    if not (first.is_stamped and first.kind == second.kind) or first.labels or second.labels:
        return False
    names = first.table.columns.keys()
    is_alike = names == second.table.columns.keys() and not any(name.endswith(INITIAL) for name in names)
    return is_alike and min(len(first.table), len(second.table)) > 1 and 0 <= _gap(first, second) < 1.5


def _belong_together(first: _Part, second: _Part) -> bool:
    if _continues(first, second):
        return not first.table.model.equations.start
    if not first.is_disjoint(second):
        return False
    if first.table.clock is None or second.table.clock is None:
        untimed = [part for part in (first, second) if part.table.clock is None]
        is_matched = bool(untimed[1:]) or not untimed[0].measured
        return is_matched and bool(first.labels & second.labels) and all(is_row_for_each_run(p.table) for p in untimed)
    if first.kind != second.kind:
        return False
    if first.is_stamped:
        return bool(first.labels & second.labels) or _gap(first, second) <= 0
    return bool(set(run_labels(first.table)) & set(run_labels(second.table)) - {""})


def _are_one_run(parts: Sequence[_Part]) -> bool:
    """A log without a measurement is no run by itself, and the others can be of only one run."""
    return (
        all(part.kind == "times as numbers" for part in parts)
        and len(set().union(*(part.labels for part in parts))) <= 1
        and any(part.measured for part in parts)
        and not all(part.measured for part in parts)
        and all(first.is_disjoint(second) for first, second in combinations(parts, 2))
    )


def _may_be_one(first: _Part, second: _Part) -> bool:
    """Unless their times, their labels or the values of their conditions keep them apart."""
    if first.table.clock is None or second.table.clock is None:
        return False
    if first.labels and second.labels and not first.labels & second.labels:
        return False
    if first.is_stamped and first.kind == second.kind and _gap(first, second) > 0:
        return not (first.measured and second.measured)
    return all(np.allclose(first.ends(name), second.ends(name), atol=0) for name in first.given & second.given)


def _doubt(first: _Part, second: _Part) -> str:
    """Why the two may be one run, if taking them for two would then be wrong."""
    if _continues(first, second):
        return f"The times of {first.name} and {second.name} follow each other without a gap"
    for log, lab in ((first, second), (second, first)) if _may_be_one(first, second) else ():
        if not log.measured and lab.measured and log.given - lab.given:
            return f"{log.name} has no measurement, and {lab.name} lacks its {listed(sorted(log.given - lab.given))}"
        if (lacking := log.sets(lab)) and lab.measured and not log.measured & lab.measured:
            return f"{lab.name} has other measurements than {log.name}, and lacks its {listed(lacking)}"
    return ""


def join_related(tables: Sequence[PlantTable]) -> list[PlantTable]:
    """Joins those that evidently belong together, and asks about those that may."""
    if len(tables) < 2 or all(table.stands_alone for table in tables):
        return list(tables)
    groups: list[list[_Part]] = []
    for part in (_Part(table, n) for n, table in enumerate(tables, 1)):
        related = [group for group in groups if any(_belong_together(member, part) for member in group)]
        groups = [group for group in groups if not any(group is other for other in related)]
        groups.append([*(member for group in related for member in group), part])
    wholes = [_whole(group) for group in groups]
    if _are_one_run(wholes):
        wholes = [_whole(wholes)]
    alike: dict[str, None] = {}
    for first, second in combinations(wholes, 2):
        if first.given == second.given and first.measured == second.measured and not first.is_stamped:
            continue
        if doubt := _doubt(first, second):
            kinds = f" One has {first.kind} and the other {second.kind}, and one run needs one kind."
            raise InputError(
                f"{doubt}. Are they one run?{kinds * (first.kind != second.kind)} If so, {_IF_ONE}. "
                f"If they are separate runs, {_IF_SEPARATE}."
            )
        if first.measured != second.measured and _may_be_one(first, second):
            alike |= dict.fromkeys([first.name, second.name])
    notes = [f"Taken as separate runs: {listed(list(alike))}. If they are one run, {_IF_ONE}."] * bool(alike)
    return [replace(part.table, notes=[*part.table.notes, *notes * (part.name in alike)]) for part in wholes]


def _whole(group: Sequence[_Part]) -> _Part:
    if not group[1:]:
        return group[0]
    table, names = joined([part.table for part in group]), " and ".join(part.name for part in group)
    return _Part(replace(table, notes=[*table.notes, f"{names} describe the same runs, and are read as one table."]), 0)
